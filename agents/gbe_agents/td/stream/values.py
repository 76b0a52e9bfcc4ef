"""What the solutions of all linear methods share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from gbe_agents.inference.contributions import Estimate
from gbe_agents.inference.evidence import Evidence
from gbe_agents.inference.findings import Finding
from gbe_agents.inference.solution import Solution
from gbe_agents.inference.task import Start, Task, check_start
from gbe_agents.td.stream.preparation import value_table
from gbe_agents.td.stream.run import Run, true_values
from gbe_agents.td.tally import data_warnings, fit_warnings
from gbe_agents.td.tally.statistics import STARTS, VISITS
from gbe_agents.td.traces import rows
from gbe_agents.td.traces.rules import fixed_bound
from gbe_gym.data import batches
from gbe_gym.features.binary import Binary
from gbe_gym.features.tabular import Catalogue, OneHot

ROWS_AT_ONCE = 4096
STEPS_PER_FEATURE = 10


@dataclass(frozen=True)
class Truth:
    """The true values are the task's. `weights` gives observations and their weights; None uses the data's."""

    weights: Callable[[], tuple[batches.Batch, np.ndarray]] | None = None


@dataclass(frozen=True, eq=False)
class StartFeatures:
    """The mean features of the states that a value is about: a row of the statistics, or given observations."""

    features: np.ndarray
    row: int | None = None
    observations: batches.Batch = None


class LinearValues(ABC):
    """Valid until the run learns more."""

    checks_ratios_by_feature = True
    knows_the_unseen = False  # whether it can tell for itself how much of the target's path the log lacks

    def __init__(self, run: Run, task: Task, truth: Truth | None) -> None:
        self.run, self.task, self.truth = run, task, truth

    @property
    @abstractmethod
    def theta(self) -> np.ndarray: ...

    @abstractmethod
    def _finish(self, solution: Solution, start: StartFeatures) -> Solution:
        """Add the method's own contributions, allowances, findings and baselines."""

    @property
    def thetas(self) -> np.ndarray:
        """With a row for each prediction."""
        return self.theta[None]

    @property
    def rung(self) -> int | None:
        """Which of a ladder's traces is reported."""
        return None

    @property
    def has_value(self) -> bool:
        return self.task.reward_steps is not None or self.run.statistics.has_value

    def theta_of(self, later: Run) -> np.ndarray | None:
        """Return the weights of this run at a later time, under the choices made here, if that saves work."""
        return None

    def value(self, observations: batches.Batch, theta: np.ndarray | None = None) -> np.ndarray:
        theta = self.theta if theta is None else theta
        return np.concatenate([np.zeros(0), *(rows.times(table, theta) for table in self._tables(observations))])

    def of_each(self, observations: batches.Batch) -> np.ndarray:
        """Return the values of each of a horde's predictions, shape (predictions, T)."""
        return self._under(self.thetas, observations).T

    def action_values(self, observations: batches.Batch) -> np.ndarray:
        if self.task.values != "action":
            raise ValueError('This agent learns state values. Build it with values="action".')
        batch = batches.conform(observations, self.run.sample.observations)
        table = rows.feature_table(self.run.features, batch, self.run.source.where)
        return np.column_stack([rows.times(table, part) for part in self.theta.reshape(rows.width(table), -1).T])

    def start(self, start: Start) -> StartFeatures:
        statistics = self.run.statistics
        if not isinstance(start, str):
            batch = batches.conform(start, self.run.sample.observations)
            if not batches.length(batch):
                raise ValueError("start holds no observations.")
            total = np.sum([rows.column_sums(table) for table in self._tables(batch)], axis=0)
            return StartFeatures(total / batches.length(batch), observations=batch)
        check_start(start)
        if start == "episodes" and statistics.starts:
            return StartFeatures(statistics.vectors[STARTS] / statistics.starts, STARTS)
        return StartFeatures(statistics.vectors[VISITS] / statistics.steps, VISITS)

    def error(self) -> float | None:
        """The root of the weighted mean squared error of the value function."""
        if self.truth is None:
            return None
        points, weights = self.truth.weights() if self.truth.weights else (self.run.sample.observations, None)
        if weights is not None:
            points = batches.take(points, np.flatnonzero(weights))
            weights = weights[weights > 0]
        squares = (self.value(points) - true_values(self.task, points)) ** 2
        return float(np.sqrt(np.average(squares, weights=weights)))

    def read(self, start: Start = "episodes") -> Solution:
        """Return the value of some starts."""
        statistics = self.run.statistics
        task = replace(self.task, start=start)
        over = self.start(start)
        findings = [] if task.follows_log else self._findings(task, over)
        estimate = Estimate(
            value=float(over.features @ self.theta),
            possible=statistics.limits.possible(task.reward_steps),
            size=max(self._typical_value(), statistics.limits.least_size),
        )
        evidence = Evidence(
            steps=statistics.steps,
            episodes=statistics.starts,
            baselines=self._baselines() if over.row == STARTS and not task.average else {},
            bound=fixed_bound(self.run.rule),
            true_value=self._true_value(over),
            error=self.error(),
        )
        solution = Solution(estimate=estimate, method="lstd", evidence=evidence).finding(*findings)
        if not self.knows_the_unseen:
            solution = data_warnings.allowing_for_missing_ratio(solution, statistics, task.horizon)
        return self._finish(solution, over)

    def _findings(self, task: Task, start: StartFeatures) -> list[Finding]:
        run = self.run
        statistics = run.statistics
        used = int(np.count_nonzero(statistics.vectors[VISITS]))
        needed = STEPS_PER_FEATURE * used
        by_feature = self.checks_ratios_by_feature and run.learner.detailed and isinstance(run.features, Binary)
        is_estimated = task.behavior_is_estimated
        findings = data_warnings.about_the_log(statistics, run.log_checks, task, needed, f"{used:,} features")
        findings += data_warnings.about_the_ratios(
            statistics, run.log_checks, by_feature, is_estimated, task.reward_steps
        )
        findings += fit_warnings.about_early_features(run.features, run.fitted_rows, statistics.steps)
        findings += fit_warnings.about_the_features(run.features, run.sample.observations, start.observations)
        if is_estimated:
            findings.append(data_warnings.ESTIMATED)
        return findings

    def _typical_value(self) -> float:
        """Return the median size of the values over the data."""
        if isinstance(self.run.features, OneHot | Catalogue) and self.task.values == "state":
            order = np.argsort(np.abs(self.theta))
            visits = self.run.statistics.vectors[VISITS, order].cumsum()
            return float(abs(self.theta[order[visits.searchsorted(visits[-1] / 2)]]))
        order = batches.flatten(self.run.sample.observations).sum(axis=1).argsort()  # saving shuffles the sample
        some = batches.take(self.run.sample.observations, order[:: -(-len(order) // 512)])
        return float(np.median(np.abs(self.value(some))))

    def _baselines(self) -> dict[str, float]:
        has_doubly_robust = self.run.learner.detailed and self.task.horizon is None
        return self.run.statistics.baselines(self.theta if has_doubly_robust else None)

    def _true_value(self, start: StartFeatures) -> float | None:
        statistics = self.run.statistics
        if self.truth is None:
            return None
        if start.row == STARTS:
            return statistics.true_sum / statistics.true_starts if statistics.true_starts else None
        points = start.observations if start.row is None else self.run.sample.observations
        return float(true_values(self.task, points).mean())

    def _sampled(self, weights: np.ndarray) -> np.ndarray:
        """The values of the sampled observations under each row of weights."""
        return self._under(weights, self.run.sample.observations)

    def _under(self, weights: np.ndarray, observations: batches.Batch) -> np.ndarray:
        parts = (rows.as_matrix(table) @ weights.T for table in self._tables(observations))
        return np.concatenate([np.zeros((0, len(weights))), *parts])

    def _tables(self, observations: batches.Batch) -> Iterator[rows.Table]:
        if isinstance(observations, list) and not observations:
            return
        batch = batches.conform(observations, self.run.sample.observations)
        for first in range(0, batches.length(batch), ROWS_AT_ONCE):
            part = batches.take(batch, slice(first, first + ROWS_AT_ONCE))
            yield value_table(part, self.task, self.run.features, self.run.source.from_row(first))
