"""Reading weights, values and a report off a run."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gbe_agents.inference import doubts
from gbe_agents.inference.fit import Fit, Reading
from gbe_agents.inference.interval import interval, noise_intervals
from gbe_agents.inference.tally import STARTS, VISITS
from gbe_agents.methods.gradient import Weights
from gbe_agents.methods.lstd import Sums
from gbe_agents.report import Report, Rung
from gbe_agents.steps import rows
from gbe_agents.steps.steps import value_table
from gbe_agents.steps.task import Task
from gbe_agents.stream.run import Run, true_values
from gbe_agents.traces.rules import Ladder, fixed_bound
from gbe_gym import _batches as batches
from gbe_gym.features._binary import Binary
from gbe_gym.features.smooth import RadialBasis
from gbe_gym.features.tabular import Catalogue, OneHot

NOISE_ONLY = "With a fixed trace rule the interval covers noise alone, not bias. Auto() allows for both."
NO_INTERVAL = (
    "A gradient method gives no interval, and may be far from converged. Check that the value has stopped "
    "moving, or use LSTD."
)
NO_VALUE = (
    "The value does not exist, or cannot be told from these data: the discount is 1 and no episode "
    "terminates. Use a discount below 1, such as 0.99."
)
NO_STARTS = "No episode starts in the data, so the value is the mean over the visited states."
ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class Truth:
    """The true values are the task's. `weights` gives observations and their weights; None uses the data's."""

    weights: Callable[[], tuple[Any, np.ndarray]] | None = None


@dataclass(frozen=True, eq=False)
class Start:
    """The mean features of the states that a value is about: a row of the tally, or given observations."""

    features: np.ndarray
    row: int | None = None
    observations: batches.Batch = None


class Answer:
    """Valid until the run learns more."""

    def __init__(self, run: Run, task: Task, truth: Truth | None = None) -> None:
        self.run, self.task, self.truth = run, task, truth

    @cached_property
    def fit(self) -> Fit:
        run = self.run
        assert isinstance(run.learner, Sums)
        return Fit(run.learner, self._feature_scales(), self.tabular)

    @cached_property
    def theta(self) -> np.ndarray:
        learner = self.run.learner
        return learner.theta if isinstance(learner, Weights) else self.fit.thetas[self.fit.rung]

    @property
    def tabular(self) -> bool:
        return isinstance(self.run.features, OneHot | Catalogue)

    @property
    def has_value(self) -> bool:
        return bool(self.run.tally.lows[1] < 1)

    def value(self, observations: Any) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(rows.times(table, self.theta) for table in self._tables(observations))])

    def action_values(self, observations: Any) -> np.ndarray:
        if self.task.values != "action":
            raise ValueError('This agent learns state values. Build it with values="action".')
        batch = batches.conform(observations, self.run.sample.observations)
        table = rows.feature_table(self.run.features, batch, self.run.source.where)
        return np.column_stack([rows.times(table, part) for part in self.theta.reshape(rows.width(table), -1).T])

    def start(self, start: Any) -> Start:
        tally = self.run.tally
        if not isinstance(start, str):
            batch = batches.conform(start, self.run.sample.observations)
            if not batches.length(batch):
                raise ValueError("start holds no observations.")
            total = np.sum([rows.column_sums(table) for table in self._tables(batch)], axis=0)
            return Start(total / batches.length(batch), observations=batch)
        check_start(start)
        if start == "episodes" and tally.starts:
            return Start(tally.vectors[STARTS] / tally.starts, STARTS)
        return Start(tally.vectors[VISITS] / tally.steps, VISITS)

    def reading(self, start: Start) -> Reading:
        return self.fit.read(start.features, start.row)

    def error(self) -> float | None:
        """The root of the weighted mean squared error of the value function."""
        if self.truth is None:
            return None
        points, weights = self.truth.weights() if self.truth.weights else (self.run.sample.observations, None)
        if weights is not None:
            points, weights = batches.take(points, np.flatnonzero(weights)), weights[weights > 0]
        squares = (self.value(points) - true_values(self.task, points)) ** 2
        return float(np.sqrt(np.average(squares, weights=weights)))

    def report(self, start: Any = "episodes") -> Report:
        run, tally, over = self.run, self.run.tally, self.start(start)
        if not self.has_value:
            raise ValueError(NO_VALUE)
        value, by_lstd = float(over.features @ self.theta), isinstance(run.learner, Sums)
        warnings = [
            *doubts.about_the_amount(tally, run.audit, over.row == STARTS),
            *doubts.about_the_order(tally, run.audit),
            *doubts.about_the_ratios(tally, run.audit, by_lstd and isinstance(run.features, Binary)),
            *(doubts.about_the_fit(self.fit, over.features) if by_lstd else [NO_INTERVAL]),
            *doubts.about_the_range(tally, value),
        ]
        if isinstance(run.features, RadialBasis):
            warnings += doubts.about_the_features(run.features, run.sample.observations)
        if over.row == VISITS and start == "episodes":
            warnings.append(NO_STARTS)
        if over.row is None and not self.tabular:
            warnings += doubts.about_the_start(over.observations, run.sample.observations)
        baselines = tally.baselines(self.theta if by_lstd else None) if over.row == STARTS else {}
        reading, bound, ladder = self.reading(over) if by_lstd else None, fixed_bound(run.rule), []
        if reading and isinstance(run.rule, Ladder):
            table = np.column_stack([run.rule.bounds, reading.values, noise_intervals(reading)])
            ladder = [Rung(*row) for row in table.tolist()]
            bound, baselines["lstd0"] = ladder[self.fit.rung].bound, ladder[0].value
        return Report(
            value=value,
            interval=interval(self.fit, reading) if reading else None,
            bound=bound,
            warnings=warnings,
            notes=[NOISE_ONLY] if by_lstd and not ladder else [],
            baselines=baselines,
            true_value=self._true_value(over),
            error=self.error(),
            steps=tally.steps,
            episodes=tally.starts,
            ladder=ladder,
        )

    def _true_value(self, start: Start) -> float | None:
        tally = self.run.tally
        if self.truth is None:
            return None
        if start.row == STARTS:
            return tally.true_sum / tally.true_starts if tally.true_starts else None
        points = start.observations if start.row is None else self.run.sample.observations
        return float(true_values(self.task, points).mean())

    def _tables(self, observations: Any) -> Any:
        if isinstance(observations, list) and not observations:
            return
        batch = batches.conform(observations, self.run.sample.observations)
        for first in range(0, batches.length(batch), ROWS_AT_ONCE):
            part = batches.take(batch, slice(first, first + ROWS_AT_ONCE))
            yield value_table(part, self.task, self.run.features, self.run.source.from_row(first))

    def _feature_scales(self) -> np.ndarray:
        """The relative sizes of features whose units are the user's choice."""
        if isinstance(self.run.features, Binary | RadialBasis):
            return np.ones(self.run.width)
        table = rows.feature_table(self.run.features, self.run.sample.observations, self.run.source.where)
        sizes = np.sqrt(rows.column_sums(table, power=2))
        sizes = np.where(sizes > 0, sizes / (sizes.max() or 1), 1.0)
        return np.repeat(sizes, self.run.width // len(sizes))


def check_start(start: Any) -> None:
    if isinstance(start, str) and start not in ("episodes", "visited"):
        raise ValueError(f'start must be "episodes", "visited" or a batch of observations; got {start!r}.')
