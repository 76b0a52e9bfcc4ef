"""The entry points: from data in any form to a report on one policy, or a ranking of several."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from gbe_agents.answering import Answerer
from gbe_agents.core.action_kinds import ActionKind
from gbe_agents.core.formula import RewardFunction
from gbe_agents.core.method import Method
from gbe_agents.core.question import Question, checked_details
from gbe_agents.inference.task import TARGET, Start, untried
from gbe_agents.inputs import Data, open_data, try_policies, with_asked, with_formula
from gbe_agents.questions.cross_fitting import Learner, with_folds_merged, with_learned
from gbe_agents.reports import progress
from gbe_agents.reports.events import TensorBoardWriter
from gbe_agents.reports.ranking import Ranking, make_ranking
from gbe_agents.reports.report import Report, make_report
from gbe_agents.reports.tensorboard import report_scalars
from gbe_agents.reports.wording import printable
from gbe_agents.td.method import LinearMethod
from gbe_agents.td.traces.rules import Rule
from gbe_gym.data.files import PathLike
from gbe_gym.data.types import Columns, Discount, Ends, FeatureMap
from gbe_gym.policies.base import PolicyLike


def evaluate(
    transitions: Data,
    *,
    gamma: Discount | None = None,
    features: FeatureMap | None = None,
    trace: Rule | None = None,
    target: PolicyLike | Learner | None = None,
    values: str = "state",
    start: Start = "episodes",
    seed: int | None = 0,
    horizon: int | None = None,
    average: bool = False,
    reward_function: RewardFunction | None = None,
    level: float = 0.95,
    sequential: bool = False,
    outcomes: Sequence[str] | None = None,
    by: str | None = None,
    quantiles: Sequence[float] | None = None,
    method: Method | LinearMethod | None = None,
    columns: Columns | None = None,
    ends: Ends | None = None,
    actions: ActionKind | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    device: str = "cpu",
    tensorboard_log: PathLike | None = None,
    tensorboard_step: int | None = None,
    progress_bar: bool | None = None,
) -> Report:
    """Estimate a policy's value from data that another policy produced, with an interval and warnings.

    Args:
        transitions: The data: the path of a log or a list of paths, a frame of any kind, a dict of arrays,
            `Transitions`, or consecutive pieces of those, which are read one at a time.
        gamma: The discount, unless the data have `discounts`. Under a horizon it is 1 by default.
        features: A function from a batch of observations to a (T, n) array. By default one is chosen from the data.
        trace: The rule that sets lambda. The default is `Auto()`.
        target: The policy to evaluate, in any form that `gbe_gym.policies.as_policy` takes. By default it is the
            one of the data's own column `target_actions` or `target_probs`.
        values: "state" or "action": which value function a linear method learns.
        start: The states to average over: "episodes" for their starts, "visited", or a batch of observations.
        seed: For the default features and the networks.
        horizon: Count only an episode's first so many steps, which gives its return.
        average: Give the mean reward for a step, over the whole log's conditions, in place of a discount or a horizon.
        reward_function: A known formula of observations, actions and next observations. It replaces the logged rewards,
            and a model's learned ones.
        level: Of every interval.
        sequential: Widen the intervals so that they hold at every look at a growing log at once.
        outcomes: Other columns, whose expected sums are given beside the value.
        by: A column whose value at an episode's start puts it in a segment. Numbers are cut into bands.
        quantiles: Shares such as 0.1, for those quantiles of an episode's return and the mean below each.
        method: `LSTD()`, a gradient method, `FQE()`, `ModelBased()` or a `LearnedModel`. By default one is chosen.
        columns: The log's own name for each field that is not recognized, such as `{"rewards": "profit"}`. The
            field `cluster` ties episodes that belong together, and `weights` says how many each stands for.
            `exogenous` lists observations that no action moves, which are then replayed from the log. `shown` lists
            more columns for a policy alone.
        ends: How episodes end in a log with no end flags: "step", "terminal" or "limit".
        actions: "discrete" or "continuous", for actions in whole numbers that could be labels or amounts.
        workers: How many processes sum several files. By default there is one for each core.
        scheduler: The address of a Dask cluster to sum them on.
        device: Where networks are fitted.
        tensorboard_log: A folder for the estimate and the networks' losses.
        tensorboard_step: Add a point at this step to that folder's curves, in place of a new run.
        progress_bar: Whether to show progress. By default it is shown on a terminal.

    Examples:
        >>> log = {"state": [0, 1] * 200, "action": [0, 0, 1, 1] * 100, "reward": [0, 3, 1, 0] * 100}
        >>> evaluate(log, target=lambda states: 1 - states, gamma=1, ends="step").value
        2.0
    """
    question = Question(
        targets={} if isinstance(target, Learner) else {TARGET: untried(target, "target")},
        gamma=gamma,
        horizon=horizon,
        average=average,
        level=level,
        sequential=sequential,
        **checked_details(outcomes, by, quantiles),
        features=features,
        trace=trace,
        values=values,
        start=start,
        seed=seed,
        device=device,
        tensorboard_log=tensorboard_log,
        tensorboard_step=tensorboard_step,
        progress_bar=progress.wanted(progress_bar),
    )
    columns = with_asked(columns, question.outcomes, question.by, [target])
    data = open_data(transitions, columns, ends, workers, scheduler, question.progress_bar, average)
    question = with_learned(data, question, {TARGET: target})
    question = with_formula(data, try_policies(data, question, actions, method), reward_function)
    found = with_folds_merged(Answerer(method).answer(data, question), question, data)
    report = make_report(found.by_name[TARGET], question, data.first.source)
    _log_reports(question, {TARGET: report}, named=False)
    return report


def evaluate_logs(paths: PathLike | Iterable[PathLike], **settings: Any) -> Report:
    """Another name for `evaluate`, for log files.

    Args:
        paths: A log file, or several that make one log in the order given.
        **settings: The keywords of `evaluate`.

    Examples:
        >>> import gymnasium as gym
        >>> from gbe_gym import collect, logs
        >>> logs.write(collect(gym.make("GBEToy-v0"), 1000, seed=0), "run.csv")
        >>> evaluate_logs("run.csv").steps
        1000
    """
    return evaluate(paths, **settings)


def rank(
    transitions: Data,
    targets: Mapping[str, PolicyLike | Learner | None],
    *,
    baseline: str | None = None,
    gamma: Discount | None = None,
    features: FeatureMap | None = None,
    trace: Rule | None = None,
    values: str = "state",
    start: Start = "episodes",
    seed: int | None = 0,
    horizon: int | None = None,
    average: bool = False,
    reward_function: RewardFunction | None = None,
    level: float = 0.95,
    sequential: bool = False,
    outcomes: Sequence[str] | None = None,
    by: str | None = None,
    quantiles: Sequence[float] | None = None,
    method: Method | LinearMethod | None = None,
    columns: Columns | None = None,
    ends: Ends | None = None,
    actions: ActionKind | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    device: str = "cpu",
    tensorboard_log: PathLike | None = None,
    tensorboard_step: int | None = None,
    progress_bar: bool | None = None,
) -> Ranking:
    """Evaluate several candidate policies on the same data, best first, with an interval on each difference.

    Noise that two estimates share cancels in their difference, so a lead can be clear where the intervals overlap.
    Each candidate is tried on a few rows before any fit. One that fails later is named in `Ranking.failures`, and the
    others are still answered.

    Args:
        transitions: The data, in any form that `evaluate` takes.
        targets: The candidates by name. None stands for the data's own column `target_actions` or `target_probs`.
        baseline: The name of one of them. Lifts and the verdict are then against it, in place of the behavior.
        gamma: As for `evaluate`.
        features: As for `evaluate`.
        trace: As for `evaluate`.
        values: As for `evaluate`.
        start: As for `evaluate`.
        seed: As for `evaluate`.
        horizon: As for `evaluate`.
        average: As for `evaluate`.
        reward_function: As for `evaluate`.
        level: As for `evaluate`.
        sequential: As for `evaluate`.
        outcomes: As for `evaluate`.
        by: As for `evaluate`.
        quantiles: As for `evaluate`.
        method: As for `evaluate`.
        columns: As for `evaluate`.
        ends: As for `evaluate`.
        actions: As for `evaluate`.
        workers: As for `evaluate`.
        scheduler: As for `evaluate`.
        device: As for `evaluate`.
        tensorboard_log: As for `evaluate`.
        tensorboard_step: As for `evaluate`.
        progress_bar: As for `evaluate`.

    Examples:
        >>> log = {"state": [0, 1] * 200, "action": [0, 0, 1, 1] * 100, "reward": [0, 3, 1, 0] * 100}
        >>> rank(log, {"copy": lambda states: states, "flip": lambda states: 1 - states}, gamma=1, ends="step").order
        ['flip', 'copy']
    """
    if not isinstance(targets, Mapping) or not targets:
        raise ValueError("targets must be a dict from names to policies, with at least one entry.")
    if baseline is not None and baseline not in targets:
        raise ValueError(f"baseline must name one of the candidates: {', '.join(map(str, targets))}; got {baseline!r}.")
    question = Question(
        baseline=baseline,
        targets={
            name: untried(policy, f"candidate {name!r}")
            for name, policy in targets.items()
            if not isinstance(policy, Learner)
        },
        gamma=gamma,
        horizon=horizon,
        average=average,
        level=level,
        sequential=sequential,
        **checked_details(outcomes, by, quantiles),
        features=features,
        trace=trace,
        values=values,
        start=start,
        seed=seed,
        device=device,
        tensorboard_log=tensorboard_log,
        tensorboard_step=tensorboard_step,
        progress_bar=progress.wanted(progress_bar),
    )
    columns = with_asked(columns, question.outcomes, question.by, targets.values())
    data = open_data(transitions, columns, ends, workers, scheduler, question.progress_bar, average)
    if not data.repeatable:
        data.whole()
    question = with_learned(data, question, targets)
    question = with_formula(data, try_policies(data, question, actions, method), reward_function)
    found, failures = Answerer(method).answer_survivors(data, question)
    ranking = make_ranking(with_folds_merged(found, question, data), failures, question, data.first.source)
    _log_reports(question, ranking.reports, named=True)
    return ranking


def _log_reports(question: Question, reports: dict[str, Report], named: bool) -> None:
    if (writer := question.writer) is None:
        return
    if question.tensorboard_step is not None:  # the losses of each fit stay in a run of their own
        writer.close()
        writer = TensorBoardWriter(writer.root.parent, continues=True)
    for name, report in reports.items():
        step = report.steps if question.tensorboard_step is None else int(question.tensorboard_step)
        between = f"/{printable(name)}/" if named else "/"
        writer.scalars({tag.replace("/", between): value for tag, value in report_scalars(report).items()}, step)
        if not named:
            writer.figure("estimate/ladder", report.plot(), step)
    writer.close()
