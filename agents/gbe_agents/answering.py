"""From a question to its answers: choose a method, fit, solve, test, and compare with the behavior."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

from gbe_agents.behavior import Behavior
from gbe_agents.checks.drift import unless_out_of_time_order
from gbe_agents.checks.hidden_state import TESTED_ROWS
from gbe_agents.checks.independence import check_independence
from gbe_agents.checks.leaks import about_leaks
from gbe_agents.choice import Choice, Toolbox, choose
from gbe_agents.core.dataset import Dataset
from gbe_agents.core.failures import described
from gbe_agents.core.fit import Decisions, Fit
from gbe_agents.core.method import Method
from gbe_agents.core.question import Question
from gbe_agents.inference.answers import Answer, Answers
from gbe_agents.inference.contributions import Estimate
from gbe_agents.inference.evidence import Verdict
from gbe_agents.inference.findings import Finding, from_remarks, from_text, note, warning
from gbe_agents.inference.solution import Solution
from gbe_agents.linear.method import as_method
from gbe_agents.needs import why_not
from gbe_agents.questions.asking import Asker, as_logged
from gbe_agents.td.method import LinearMethod
from gbe_agents.verification import Verifier

if TYPE_CHECKING:
    from gbe_agents.nuisance.memorizing import MemorizingTest

ONE_START = note(
    "one_start",
    "The log is a single stream, so the value starts from its first row alone.",
    'For the mean reward of a step over the whole stream, pass average=True; or start="visited".',
)
PARTLY_COPIED = note(
    "partly_checked",
    "The stream is too long to keep. All its rows gave the value, and its first part the checks and the behavior's.",
    "Pass files, which can be read again.",
)
FEWEST_STEPS = 2000  # for another method to do better than a rough first one
DISAGREEMENT = 0.999  # the level at which two methods must differ, since each has only its own allowances


class Answerer:
    """Answers with a given method, or with a choice from a toolbox. A later answer's fits go on from its `fits`."""

    def __init__(self, method: Method | LinearMethod | None, toolbox: Toolbox | None = None) -> None:
        self.method = None if method is None else as_method(method)
        self.toolbox = toolbox or Toolbox()
        self.fits: dict[type[Method], Fit] = {}

    def answer(self, data: Dataset, question: Question, tested: bool = True, rough: bool = False) -> Answers:
        """Where time is short, the answers are not `tested` against the log, and the behavior's value is `rough`."""
        choices = {name: self._choice(data, question.about(name)) for name in question.targets}
        if data.has_missing_rewards:
            from gbe_agents.nuisance.missing import with_rewards_filled  # scikit-learn is slow to import

            data.replace(with_rewards_filled(data.whole(), question.seed or 0))
        if question.asks_for_details:
            data.whole()
        data.keep_copy()
        return _Round(self.fits, data, question, tested, rough).answers(choices)

    def answer_survivors(self, data: Dataset, question: Question) -> tuple[Answers, dict[str, str]]:
        """Drop each candidate whose own code fails. Return the others' answers, and what went wrong with those."""
        failures: dict[str, str] = {}
        while True:
            try:
                return self.answer(data, question), failures
            except Exception as error:
                errors = {name: one.failure for name, one in question.policies.items() if one.failure is not None}
                if not errors:
                    raise
                failures |= {name: described(failure) for name, failure in errors.items()}
                question = question.about(*(name for name in question.targets if name not in errors))
                if not question.targets:
                    causes = " ".join(f"{name!r}: {cause}" for name, cause in failures.items())
                    raise ValueError(f"Every candidate failed. {causes}") from error

    def _choice(self, data: Dataset, question: Question) -> Choice | None:
        """Return None for a copy of the log, which needs no method."""
        if question.target is not None and question.target._copies_log and isinstance(question.start, str):
            return None
        if self.method is None:
            return choose(data, question, self.toolbox)
        if refusal := why_not(self.method, data, question):
            raise ValueError(refusal)
        return Choice(self.method, "It was asked for.")


class _Round:
    """One question, on one state of a log."""

    def __init__(
        self, fits: dict[type[Method], Fit], data: Dataset, question: Question, tested: bool, rough: bool
    ) -> None:
        self.fits = fits
        self.data = data
        self.question = question
        self.tested = tested
        self.behavior = Behavior(data, question, rough)

    def answers(self, choices: dict[str, Choice | None]) -> Answers:
        sharing: dict[type[Method], dict[str, Choice]] = {}
        for name, choice in choices.items():
            if choice is not None:
                sharing.setdefault(type(choice.method), {})[name] = choice
        found: dict[str, Answer] = {}
        for own in sharing.values():
            found |= self._by_choice(own)
        for name in choices.keys() - found.keys():
            found[name] = as_logged(self.behavior, self.question.about(name))
        stated = [self.fits[kind].stated_difference for kind in sharing]
        return Answers({name: self._with_remarks(name, found[name]) for name in choices}, *stated[:1])

    def _by_choice(self, choices: dict[str, Choice]) -> dict[str, Answer]:
        """The candidates share one method."""
        method, _, alternatives = next(iter(choices.values()))
        try:
            found = self._by_method(method, list(choices))
        except (ImportError, ArithmeticError) as error:
            refusal = why_not(Toolbox().linear, self.data, self.question.about(*choices))
            if refusal is None:
                raise
            raise type(error)(f"{error} The linear method cannot answer. {refusal}") from None
        found = {name: replace(one, reason=choices[name].reason) for name, one in found.items()}
        rough = {name: one for name, one in found.items() if _calls_for_another(one)}
        return found | self._second_opinions(rough, alternatives)

    def _by_method(self, method: Method, names: list[str]) -> dict[str, Answer]:
        question = self.question.about(*names)
        fit = self.fits[type(method)] = method._fit(self.data, question, self.fits.get(type(method)))
        self.behavior.offer(fit)
        candidates = [Decisions(name, question.targets[name]) for name in names]
        solutions = fit.solve_each(candidates)
        verifier = Verifier(method, fit, self.behavior, self.data.again())
        asker = Asker(fit, self.behavior, self.tested)
        found = {}
        for decisions, solution in zip(candidates, solutions, strict=True):
            anchored = verifier.anchored(solution)
            answer = verifier.tested(decisions, anchored) if self.tested else Answer(anchored)
            found[decisions.name] = asker.completed(answer, decisions, anchored)
        return found

    def _second_opinions(self, rough: dict[str, Answer], methods: Sequence[Method]) -> dict[str, Answer]:
        """Have a network answer for each candidate whose first answer is rough."""
        found: dict[str, Answer] = {}
        for method in methods:
            waiting = [name for name in rough if name not in found]
            names = [name for name in waiting if why_not(method, self.data, self.question.about(name)) is None]
            if not names:
                continue
            try:
                second = self._by_method(method, names)
            except Exception as error:  # whatever it is, the linear answer must not be lost
                for policy in self.question.about(*names).policies.values():
                    policy.failure = None  # each did serve on the logged states
                message = f"This estimate is rough, and {type(method).__name__}() could not replace it."
                found |= {
                    name: rough[name].finding(warning("no_second_opinion", message, described(error))) for name in names
                }
            else:
                found |= {name: _better_of(rough[name], second[name]) for name in names}
        return found

    @cached_property
    def _independence(self) -> list[Verdict]:
        return [check_independence(self.data.again())] if self.tested else []

    @cached_property
    def _leaks(self) -> list[Finding]:
        return about_leaks(self.data.again().first_rows(TESTED_ROWS)) if self.tested else []

    @cached_property
    def _logger(self) -> list[Finding]:
        """Of a table. The log of a training run changes by design."""
        if self.data.table is None or self.question.baseline is not None or not self.tested:
            return []
        from gbe_agents.nuisance.logger_change import about_the_logger  # scikit-learn is slow to import

        return about_the_logger(self.data)

    def _with_remarks(self, name: str, answer: Answer) -> Answer:
        """Add what there is to say of the log and of the policy. Their warnings come first, and their notes last."""
        solution = answer.solution.judged(*self._independence)
        has_hidden_clusters = any(verdict.failure for verdict in self._independence)
        solution = unless_out_of_time_order(solution, self.data.again(), has_hidden_clusters)
        remarks = (
            from_remarks(self.data.remarks) + self._leaks + self._about_the_policy(name) + self._about_the_stream()
        )
        if solution.method in ("table", "bandit", "counts"):
            remarks += self._logger
            solution = self._allowing_for_luck(name, solution, answer.reference)
        warnings = [finding for finding in remarks if finding.severity == "warning"]
        return replace(answer, solution=replace(solution, findings=warnings).finding(*solution.findings, *remarks))

    def _allowing_for_luck(self, name: str, solution: Solution, reference: Estimate | None) -> Solution:
        """Only a clear gain is tested, of a function of the observations of a table."""
        policy = self.question.targets[name]
        if self.data.table is None or self.data.is_tabular or name in self.question.folds or reference is None:
            return solution
        if policy is None or policy.actions is None or not policy.acts_anywhere:
            return solution
        lift = solution.estimate - reference
        return self._memorizing_test.allowed_for(solution, policy, lift.value) if lift.interval()[0] > 0 else solution

    @cached_property
    def _memorizing_test(self) -> "MemorizingTest":
        from gbe_agents.nuisance.memorizing import MemorizingTest  # scikit-learn is slow to import

        return MemorizingTest(self.data)

    def _about_the_policy(self, name: str) -> list[Finding]:
        policy = self.question.targets[name]
        if policy is None:
            return []
        doubts = [from_text("policy_in_doubt", text, True) for text in policy.doubts]
        return doubts + [from_text("policy_read_as", text, False) for text in policy.notes]

    def _about_the_stream(self) -> list[Finding]:
        if self.data.is_partly_copied:
            return [PARTLY_COPIED]
        if self.tested and self.question.is_return_from_starts and self.data.again().grouping.episodes == 1:
            return [ONE_START]
        return []


def _calls_for_another(answer: Answer) -> bool:
    return answer.solution.is_rough and answer.solution.evidence.steps >= FEWEST_STEPS


def _better_of(first: Answer, second: Answer) -> Answer:
    """Return the second, unless it alone has a warning. The other is a baseline, and a check if it has none."""
    taken = replace(second, reason="LSTD's fit was rough, so a network took over.")
    other = first.solution
    if second.solution.warnings and not first.solution.warnings:
        taken = first
        other = second.solution
    solution = taken.solution.beside({other.method: other.value})
    low, high = (solution.estimate - other.estimate).interval(DISAGREEMENT)
    if not (other.warnings or low <= 0 <= high):
        message = (
            f"The methods disagree: {other.method} gives {other.value:.4g}, and {solution.method} {solution.value:.4g}."
        )
        cure = "Collect more data, or check that the observations show the whole state."
        solution = solution.finding(warning("methods_disagree", message, cure))
    return replace(taken, solution=solution)
