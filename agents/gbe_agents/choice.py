"""The methods by name, and the choice among them for each candidate when none is given."""

from dataclasses import replace
from importlib.util import find_spec

from gbe_agents.checks.independence import check_independence
from gbe_agents.core.dataset import Dataset
from gbe_agents.core.failures import described
from gbe_agents.core.method import Method
from gbe_agents.core.question import Question
from gbe_agents.decisions import answering
from gbe_agents.inference.answers import Answers
from gbe_agents.inference.estimate import Estimate
from gbe_agents.inference.findings import from_remarks, from_text, note, warning
from gbe_agents.linear.behavior import behavior_value
from gbe_agents.linear.gradient.methods import TD, TDRC, GTDa, GTDb
from gbe_agents.linear.learned.limits import beyond_the_limits, has_cells
from gbe_agents.linear.learned.method import TableMethod, is_table_like
from gbe_agents.linear.learned.one_step import is_one_step
from gbe_agents.linear.lstd.method import LSTD
from gbe_agents.neural.critic.method import FQE
from gbe_agents.neural.model.learned import LearnedModel
from gbe_agents.neural.model.method import ModelBased
from gbe_agents.neural.plant.columns import exogenous_places
from gbe_agents.neural.plant.method import is_plant
from gbe_agents.seam.estimate import Estimates
from gbe_agents.verification import verified

METHODS: dict[str, type[Method]] = {
    kind._name: kind for kind in (LSTD, GTDa, GTDb, TDRC, TD, TableMethod, FQE, ModelBased)
}
METHODS["counts"] = LSTD  # which counts where it can
METHODS["bandit"] = TableMethod  # of which one step is the simplest case
TABLE = TableMethod()
FIRST = LSTD()
TAKING_OVER = (ModelBased(), FQE())
ONE_START = note(
    "one_start",
    "The log is a single stream, so the value starts from its first row alone.",
    'For the mean reward of a step over the whole stream, pass average=True; or start="visited".',
)
FEWEST_STEPS = 2000  # for another method to do better than a shaky first one
DISAGREEMENT = 0.999  # the level at which two methods must differ, since each has only its own allowances


def answer(
    data: Dataset, question: Question, method: Method | None, tested: bool = True, rough: bool = False
) -> Answers:
    """An estimate for each target.

    Unless time is short, it is `tested` against the log, and set beside the behavior, whose value may be `rough`.
    """
    if method is not None and not isinstance(method, Method):
        raise ValueError(f"method must be one such as LSTD() or FQE(); got {method!r}.")
    if method is not None and (reason := _refusal(method, data, question)):
        raise ValueError(reason)
    if data.has_missing_rewards:
        from gbe_agents.linear.learned.missing import with_rewards_filled

        data.replace(with_rewards_filled(data.whole(), question.seed or 0))
    if question.asks_for_details or question.average:
        data.whole()
    data.keep_copy()
    data.shared.clear()
    found = Answers(_chosen(data, question, tested)) if method is None else _run(method, data, question, tested)
    verdicts = [check_independence(data.again())] if tested else []
    estimates = {}
    for name, policy in question.targets.items():
        about_policy = [] if policy is None else [(policy.doubts, "policy_in_doubt"), (policy.notes, "policy_read_as")]
        own = [from_text(code, text, code == "policy_in_doubt") for texts, code in about_policy for text in texts]
        own += [ONE_START] * (tested and _starts_once(data.again(), question))
        one = found.estimates[name].judged(*verdicts)
        before = from_remarks(data.remarks) + own
        if any(verdict.failure for verdict in verdicts):  # clusters that follow one another look like a change too
            one = replace(one, findings=[finding for finding in one.findings if finding.code != "world_changed"])
        warnings = [finding for finding in before if finding.severity == "warning"]
        estimates[name] = replace(one, findings=warnings).finding(*one.findings, *own, *before)
    found = found._replace(estimates=estimates)
    if not tested:
        return found
    return answering.with_details(
        found._replace(behavior=behavior_value(data.again(), question, rough)), data.again(), question
    )


def answer_survivors(data: Dataset, question: Question, method: Method | None) -> tuple[Answers, dict[str, str]]:
    """A candidate whose own code fails in the course of the work is dropped, and the others are still answered.

    Also returns what went wrong with each that was dropped. A learned model is not fitted again.
    """
    failures: dict[str, str] = {}
    while True:
        try:
            return answer(data, question, method), failures
        except Exception as error:
            errors = {name: one.failure for name, one in question.policies.items() if one.failure is not None}
            if not errors:
                raise
            failures |= {name: described(failure) for name, failure in errors.items()}
            question = question.about(*(name for name in question.targets if name not in errors))
            if not question.targets:
                causes = " ".join(f"{name!r}: {cause}" for name, cause in failures.items())
                raise ValueError(f"Every candidate failed. {causes}") from error


def _starts_once(data: Dataset, question: Question) -> bool:
    return question.is_about_episode_starts and not question.average and data.grouping.episodes == 1


def _refusal(method: Method, data: Dataset, question: Question) -> str | None:
    is_model = isinstance(method, ModelBased | LearnedModel)
    if exogenous_places(data.first.source) and not is_model:
        return "Only the learned model replays exogenous columns. Leave out the method, or exogenous."
    if question.average and not is_model:
        return _why_no_average(method, data, question)
    return answering.refusal(method, data, question) or method._refusal(data, question)


def _why_no_average(method: Method, data: Dataset, question: Question) -> str | None:
    if not isinstance(method, LSTD | TableMethod) or question.trace is not None:
        return "average=True is for counts, LSTD() and ModelBased(), with no trace."
    if question.asks_for_details:
        return "average=True gives no outcomes, segments or quantiles. For another outcome, name it as the rewards."
    if any(policy.has_memory for policy in question.policies.values()):
        return "Only the learned model can run a recurrent policy."
    return beyond_the_limits(data.first_rows(), question)


def _run(method: Method, data: Dataset, question: Question, tested: bool) -> Answers:
    if question.average and isinstance(method, LSTD | TableMethod):
        from gbe_agents.linear.learned.average import averages

        return Answers(averages(data, question))
    found = method._estimate(data, question)
    if is_plant(data, question) and isinstance(found, dict):  # it replays the log, and makes its own checks
        return Answers(found)
    if isinstance(found, Estimates):
        return Answers({name: one.converted() for name, one in found.by_name.items()}, None, found.difference)
    return Answers(verified(found, data.again(), question, method) if tested and method._is_tested else found)


def _chosen(data: Dataset, question: Question, tested: bool) -> dict[str, Estimate]:
    """Each candidate goes to the first method that can answer for it, together with the others that do."""
    methods: list[Method] = [FIRST, *TAKING_OVER]
    if is_plant(data, question):
        can_count = has_cells(data.first_rows()) and not exogenous_places(data.first.source)
        model = TAKING_OVER[0]
        methods = [FIRST, model] if can_count or not find_spec("torch") else [model, FIRST]
    elif is_table_like(data, question):
        methods.insert(0, TABLE)
    elif is_one_step(data, question):
        methods.insert(1, TABLE)
    elif question.asks_for_details:
        methods.append(TABLE)
    groups: dict[int, list[str]] = {}
    for name in question.targets:
        groups.setdefault(_first_to_answer(methods, data, question.about(name)), []).append(name)
    estimates: dict[str, Estimate] = {}
    for place, names in groups.items():
        try:
            found = _run(methods[place], data, question.about(*names), tested).estimates
        except (ImportError, ArithmeticError) as error:
            if (refusal := _refusal(FIRST, data, question.about(*names))) is None:
                raise
            raise type(error)(f"{error} The linear method cannot answer. {refusal}") from None
        estimates |= found
        if methods[place] is FIRST and _may_ask_another(data, question):
            shaky = {name: one for name, one in found.items() if one.shaky and one.steps >= FEWEST_STEPS}
            estimates |= _second_opinions(shaky, data, question, tested)
    return estimates


def _first_to_answer(methods: list[Method], data: Dataset, question: Question) -> int:
    reasons = []
    for place, method in enumerate(methods):
        if (reason := _refusal(method, data, question)) is None:
            return place
        reasons.append(reason)
    raise ValueError(" ".join(dict.fromkeys([reasons[methods.index(FIRST)], reasons[-1], reasons[0]])))


def _may_ask_another(data: Dataset, question: Question) -> bool:
    """Someone who sets the features or the trace is asking for the linear answer."""
    is_free = question.features is None and question.trace is None and question.values == "state"
    return is_free and data.repeatable and not (question.asks_for_details or question.average)


def _second_opinions(
    shaky: dict[str, Estimate], data: Dataset, question: Question, tested: bool
) -> dict[str, Estimate]:
    """A network answers for each candidate whose own first answer is shaky."""
    found: dict[str, Estimate] = {}
    for method in TAKING_OVER:
        names = [name for name in shaky if name not in found and method._refusal(data, question.about(name)) is None]
        if not names:
            continue
        try:
            second = _run(method, data, question.about(*names), tested).estimates
        except Exception as error:  # whatever it is, the linear answer must not be lost
            for policy in question.about(*names).policies.values():
                policy.failure = None  # each did serve on the logged states
            message = f"This estimate is rough, and {type(method).__name__}() could not replace it."
            found |= {
                name: shaky[name].finding(warning("no_second_opinion", message, described(error))) for name in names
            }
        else:
            found |= {name: _better_of(shaky[name], second[name]) for name in names}
    return found


def _better_of(first: Estimate, second: Estimate) -> Estimate:
    """The second, unless it alone has a warning. The other stays as a baseline, and as a check if it has no warning."""
    taken, other = (first, second) if second.is_warned and not first.is_warned else (second, first)
    taken = replace(taken, baselines=taken.baselines | {other.method: other.value})
    low, high = (taken - other).interval(DISAGREEMENT)
    if other.is_warned or low <= 0 <= high:
        return taken
    message = f"The methods disagree: {other.method} gives {other.value:.4g}, and {taken.method} {taken.value:.4g}."
    cure = "Collect more data, or check that the observations show the whole state."
    return taken.finding(warning("methods_disagree", message, cure))
