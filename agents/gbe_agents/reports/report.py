"""An estimate, with what is known of how far to trust it."""

import math
import numbers
import warnings
from dataclasses import dataclass, fields, replace
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, cast

from gbe_agents.inference.allowances import Allowance, Reason, Z
from gbe_agents.inference.answers import Answer
from gbe_agents.inference.contributions import ROUNDING, Estimate
from gbe_agents.inference.evidence import Rung
from gbe_agents.inference.findings import texts, warning
from gbe_agents.inference.solution import Solution
from gbe_agents.inference.task import Task
from gbe_agents.reports import details
from gbe_agents.reports.contents import Contents
from gbe_agents.reports.details import quantity
from gbe_agents.reports.wording import BASELINE_NAMES, counted, number, plain, span, table, with_interval, wrapped
from gbe_gym.data.files import PathLike
from gbe_gym.data.source import Source

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.figure import Figure

CLOSER = "Collect more data, or with a behavior closer to the target."
UNBOUNDED_LIFT = warning(
    "wide_interval",
    "The lift's interval has no end, so it is too wide to say whether the policy is any better than the behavior.",
    "Collect more whole episodes.",
)
SURE_OF_BEHAVIOR = 0.9999
MOST_WIDTH = 1.5  # of an interval, over the size of the values
MOST_OF_POSSIBLE = 0.6  # of all that the rewards and the discount allow


@dataclass(frozen=True, kw_only=True, repr=False)
class Report(Contents):
    """What a policy is worth. It prints as a short table, and shows in Jupyter as a table with a picture.

    Attributes:
        value: The mean estimated value over the start states.
        interval: Low and high. A fixed rule's covers noise alone. A gradient method may have none.
        behavior: The `value` and the `interval` of the policy that wrote the log, for the same question.
        lift: The same for this policy's value less the behavior's. Noise that the two share cancels. For that, LSTD
            takes the behavior's value from its own fit, which is among the baselines.
        level: That of the intervals.
        sequential: Whether they hold at every look at a growing log at once.
        outcomes: For each column that was asked for, its expected sum: a `value`, an `interval`, a `lift` and the
            `behavior`'s own.
        by: The column that makes the segments.
        segments: The same for the value in each segment, by label, with its `episodes` and whether it is `too_small`.
        segments_differ: Whether their lifts differ by more than noise, allowing for their number. None for under two.
        quantiles: The same for each quantile of an episode's return.
        worst: The same for the mean return below each of those quantiles, which is the conditional value at risk.
        sensitivity: How strong a hidden factor would have to be to undo the lift. None where probabilities were
            logged, or the method cannot say.
        allowances: What the interval allows for besides the noise, by name: about how far each widens it on a side.
        findings: Each has a `code` that stays the same, a `severity`, a `message` and a `cure`.
        warnings: The words of the findings that are reasons not to believe the value or the interval.
        notes: The words of the others, which say how the estimate was made.
        method: What gave the value, such as "counts", "lstd", "bandit", "model" or "fqe".
        reason: Why that method was chosen.
        correction: What importance weights added to the method's own value; None if they were not used.
        checks: Each assumption, with the outcome "passed", "failed" or "untested", and the evidence.
        bound: The bound on the trace, or None.
        ladder: The estimate under each bound that was tried.
        baselines: Other estimates from the same data, by name.
        true_value: The truth, where the environment knows it.
        error: The weighted error of the value function, where the environment knows the truth.
        steps: How many transitions the data hold.
        episodes: How many episodes start in them.
        source: The name of the log's first file, if it came from files.
        gamma: The discount that was asked for; None if it was a function, or was left to the data.
        horizon: How many steps of an episode count; None for all.
        average: Whether the value is the mean reward for a step.
        start: The states that the value is a mean over: "episodes", "visited" or "given".
        seed: That of the features and the networks.
        version: That of gbe-gym.

    Examples:
        >>> from gbe_agents import evaluate
        >>> log = {"state": [0, 1] * 200, "action": [0, 0, 1, 1] * 100, "reward": [0, 3, 1, 0] * 100}
        >>> report = evaluate(log, target=lambda states: 1 - states, gamma=1, ends="step")
        >>> report.to_frame().select("value", "method", "gamma").row(0)
        (2.0, 'counts', 1.0)
    """

    def episodes_needed(self, lift: float | None = None) -> float:
        """How many episodes like these, in all, would make a lift clear four times in five.

        Where more of the same data cannot help, it is `math.inf`, and a `UserWarning` says what to log instead.

        Args:
            lift: In the units of the value. By default it is the estimated one.
        """
        if lift is not None and not (isinstance(lift, numbers.Real) and math.isfinite(lift)):
            raise ValueError(f"lift must be a number, in the units of the value; got {lift!r}.")
        needed = self._needed(lift)
        if isinstance(needed, str):
            warnings.warn(needed, stacklevel=2)
            return math.inf
        return needed

    def to_dict(self) -> dict[str, Any]:
        """Plain values, fit for JSON. An unbounded end of an interval is None."""
        values = {one.name: getattr(self, one.name) for one in fields(self) if not one.name.startswith("_")}
        needed = self._needed()
        values |= {"episodes_needed": None if isinstance(needed, str) else needed}
        return cast(dict[str, Any], plain(values))

    def to_frame(self) -> "pl.DataFrame":
        """A polars frame with one row: the value, its interval, the warnings and the question."""
        from gbe_agents.reports.frames import frame_of

        return frame_of([self])

    def to_html(self, path: PathLike) -> None:
        """Write one page that needs no network: the verdict, pictures of the lifts, and then the method.

        Args:
            path: The file, whose folder is made if need be.
        """
        from gbe_agents.reports.page import Page

        Page.of_one(self).save(path)

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the estimate beside the baselines, and any learned model beside held-out episodes.

        For a plant, draw a logged week beside the candidate's.

        Args:
            path: A file to save the figure to as well.
        """
        from gbe_agents.reports.plots import report_figure, saved, week_figure

        return saved(week_figure(self._week) if self._week else report_figure(self, self._replay), path)

    def _repr_html_(self) -> str:
        from gbe_agents.reports.page import Page

        return Page.of_one(self).rendered(whole=False)

    def __repr__(self) -> str:
        rows = [("value", number(self.value, 5))]
        if self.interval is not None:
            rows.append((f"{self._percent} interval", span(self.interval, 5)))
        if self.lift is not None:
            rows.append(("lift over the behavior", with_interval(*self.lift)))
        if self.sensitivity is not None:
            rows.append(("robustness to a hidden factor", f"{self.sensitivity.robustness:.0%}"))
        rounding = self.true_value is not None and abs(self.true_value) < 1e-12 * abs(self.value)
        optional = {
            "true value": 0 if rounding else self.true_value,
            "approximation error": self.error,
            "bound": self.bound,
        }
        rows += [(name, number(value, 5)) for name, value in optional.items() if value is not None]
        rows.append(("method", self._how))
        rows.append(("data", f"{counted(self.steps, 'step')}, {counted(self.episodes, 'episode')}"))
        if self.baselines:
            rows.append(("baselines", ""))
            rows += [(f"  {BASELINE_NAMES.get(name, name)}", number(one, 5)) for name, one in self.baselines.items()]
        checks = [("checks", ""), *((f"  {one.outcome}", one.assumption) for one in self.checks)]
        remarks = [f"Why {self.method}: {self.reason}"] if self.reason else []
        remarks += [f"Note: {note}" for note in self.notes] + [f"Warning: {text}" for text in self.warnings]
        tables = [table(rows), *details.as_text(self), *[table(checks)] * bool(self.checks)]
        return "\n".join(tables + [wrapped(remark) for remark in remarks])


def within_reach(solution: Solution) -> Solution:
    """Return it with its value cut to what is possible, and a warning if that lay far outside, or says little."""
    estimate = solution.estimate
    value = estimate.value
    low, high = estimate.possible
    slack = 0.01 * max((abs(end) for end in (low, high) if math.isfinite(end)), default=0) + 1e-12
    if not low - slack <= value <= high + slack:
        message = (
            f"The estimate, {value:.4g}, lies outside [{low:.4g}, {high:.4g}], which is all that the rewards and the "
            "discount allow."
        )
        solution = solution.allowing({Reason.MISFIT: Allowance(own=math.inf)})
        solution = solution.finding(
            warning("impossible", message, "Collect more data, or pass better features or a smaller bound.")
        )
    elif estimate.has_interval:
        least, most = estimate.interval()
        size = max(estimate.size, abs(value))
        if most - least > min(MOST_WIDTH * size, MOST_OF_POSSIBLE * (high - low)) + 4 * ROUNDING * size or math.isinf(
            most - least
        ):
            message = f"The 95% interval, {least:.4g} to {most:.4g}, is too wide to say much of the value."
            solution = solution.finding(warning("wide_interval", message, CLOSER))
    if low <= value <= high or not estimate.has_interval:
        return solution
    return solution.revised(value=min(max(value, low), high))


def lift_of(answer: Answer) -> Estimate | None:
    """It reaches no further than from the ends of the behavior's interval to those of what is possible."""
    if answer.reference is None:
        return None
    estimate = within_reach(answer.solution).estimate
    least, most = estimate.possible
    low, high = answer.reference.interval(SURE_OF_BEHAVIOR)
    return replace(details.gap(estimate, answer.reference), possible=(least - high, most - low))


def make_report(answer: Answer, task: Task, source: Source | None = None) -> Report:
    level = task.level_for(answer.solution.evidence.steps, answer.solution.evidence.episodes)
    lift = lift_of(answer)
    solution = within_reach(answer.solution).finding(*details.about_thin_segments(answer.details))
    if lift is not None and not solution.warnings and not all(map(math.isfinite, lift.interval(level))):
        solution = solution.finding(UNBOUNDED_LIFT)
    estimate = solution.estimate
    evidence = solution.evidence
    behavior = answer.behavior
    gamma = 1.0 if task.gamma is None and task.horizon is not None else task.gamma
    baselines = evidence.baselines
    if behavior is not None and task.baseline is None:
        baselines = {"behavior": behavior.value} | baselines | {"behavior": behavior.value}
    return Report(
        value=estimate.value,
        interval=estimate.interval(level) if estimate.has_interval else None,
        behavior=None if behavior is None else quantity(behavior, level),
        lift=None if lift is None else quantity(lift, level),
        level=task.level,
        sequential=task.sequential,
        by=task.by,
        **details.fields_of(answer.details, answer.behavior_details, level),
        sensitivity=answer.sensitivity,
        allowances={str(reason): float(one.size) for reason, one in estimate.allowances.items() if one.size > 0},
        findings=solution.findings,
        warnings=texts(solution.findings, "warning"),
        notes=texts(solution.findings, "note"),
        method=solution.method,
        reason=answer.reason,
        correction=evidence.correction,
        checks=solution.checks,
        bound=evidence.bound,
        ladder=[_at_level(rung, level) for rung in evidence.ladder],
        baselines=baselines,
        true_value=evidence.true_value,
        error=evidence.error,
        steps=evidence.steps,
        episodes=evidence.episodes,
        source=None if source is None else source.name,
        gamma=float(gamma) if isinstance(gamma, numbers.Real) else None,
        horizon=task.horizon,
        average=task.average,
        start=task.start if isinstance(task.start, str) else "given",
        seed=None if task.seed is None else int(task.seed),
        _words=_own_words(source),
        _lift=lift,
        _level_of_look=level,
        _week=evidence.week,
        _replay=evidence.replay,
    )


def _own_words(source: Source | None) -> dict[str, str]:
    """Return the log's own name for each field that the user named."""
    given = {} if source is None else source.given_columns or {}
    names = {field: name.partition("[")[0] for field, name in given.items()}
    return {field: name for field, name in names.items() if name}


def _at_level(rung: Rung, level: float) -> Rung:
    factor = NormalDist().inv_cdf((1 + level) / 2) / Z
    return rung._replace(
        low=rung.value + factor * (rung.low - rung.value), high=rung.value + factor * (rung.high - rung.value)
    )
