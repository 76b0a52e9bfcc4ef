"""The value of every action in every state of some rows, by counts or by the regression of the method for tables."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from gbe_agents.core.question import Question
from gbe_agents.inference.groups import Grouping, Rows
from gbe_agents.nuisance.propensity import Propensity
from gbe_agents.regression.actions import Amounts
from gbe_agents.regression.features import Features, Sample
from gbe_agents.regression.least_squares import LeastSquares
from gbe_agents.regression.terms import States
from gbe_agents.tables.rows import Continuation, EncodedRows, continuation_of, further_rows
from gbe_agents.td.traces.returns import sums_ahead
from gbe_gym.data import batches
from gbe_gym.data.regression import cells_of
from gbe_gym.data.transitions import is_discrete, weights_of

AMOUNTS = 21  # that are tried, evenly over the logged ones
FARTHEST = 2.9  # deviations from the usual amount, that count as covered
FEWEST_VISITS = 5  # of a state and action, for them to count as covered
MOST_SWEEPS, SETTLED = 2000, 1e-6


class Regression(Protocol):
    """Its tables are by state and option. The states are the rows' own, and then any further next states.

    Attributes:
        habits: The behavior's usual option in each state.
        doubts: The standard error of an option's gain over that, for noise of size 1.
    """

    covered: np.ndarray
    habits: np.ndarray
    doubts: np.ndarray

    def predicted(self, targets: np.ndarray, with_broken: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the table, and what it gives each logged row. Rows that broke off may be left out of the fit."""


def options_of(actions: np.ndarray) -> np.ndarray:
    if is_discrete(actions):
        return np.unique(actions)
    if actions[0].size != 1:
        raise ValueError("improve takes labels or a single amount as the action, and this one has several coordinates.")
    low, high = np.quantile(actions, [0.005, 0.995])
    grid = np.linspace(low, high, AMOUNTS)
    return np.unique(np.round(grid, 1 - int(np.floor(np.log10(grid[1] - grid[0] or 1)))))


class Counted:
    def __init__(self, rows: Rows, states: batches.Batch, options: np.ndarray, continuation: Continuation) -> None:
        self._states = cells_of(batches.flatten(states))
        self._shape = int(self._states.max()) + 1, len(options)
        self._cells = self._states[: len(rows.data)] * len(options) + np.searchsorted(options, rows.data.actions)
        self._weights = weights_of(rows.data)
        self._broken = continuation.broken
        visits = self._sums(np.ones(len(rows.data)))[self._states]
        self.habits = visits.argmax(axis=1)
        is_habit = self.habits[:, None] == np.arange(len(options))
        self.covered = (visits >= FEWEST_VISITS) | is_habit
        variances = 1 / np.maximum(visits, 1)
        self.doubts = np.sqrt(variances + variances[is_habit][:, None]) * ~is_habit

    def predicted(self, targets: np.ndarray, with_broken: bool) -> tuple[np.ndarray, np.ndarray]:
        weights = self._weights * (with_broken | ~self._broken)
        sizes = self._sums(weights)
        means = np.where(sizes > 0, self._sums(weights * targets) / np.maximum(sizes, 1e-300), targets.mean())
        return means[self._states], means.ravel()[self._cells]

    def _sums(self, terms: np.ndarray) -> np.ndarray:
        return np.bincount(self._cells, terms, self._shape[0] * self._shape[1]).reshape(self._shape)


class Regressed:
    """`signals` are the rewards, and any outcomes that have a budget."""

    def __init__(
        self,
        rows: Rows,
        states: batches.Batch,
        options: np.ndarray,
        continuation: Continuation,
        signals: np.ndarray,
        grouping: Grouping,
        propensity: Callable[[], Propensity],
    ) -> None:
        data = rows.data
        targets = signals.T
        if continuation.discounts.any():
            ahead = sums_ahead(signals, continuation.discounts * rows.goes_on)
            targets = np.column_stack([targets, data.terminated, ahead.T])
        features = Features(Sample.of(data, grouping.folds(*rows)), data.actions, targets, 0, relaxed=False)
        encoded = EncodedRows(rows, features, grouping)
        self._all = LeastSquares(encoded.logged, weights_of(data))
        self._went_on = self._all.among(~continuation.broken) if continuation.broken.any() else self._all

        count = batches.length(states)
        points = States(batches.flatten(states), features.columns)
        everywhere = [np.full((count, *data.actions.shape[1:]), option) for option in options]
        codes = np.stack([features.coding.codes(points, actions) for actions in everywhere])
        self._matrices = [features.matrix(encoded.basis, one) for one in codes]
        if isinstance(features.coding, Amounts):
            distances = np.abs(np.hstack([features.coding.departures(points, actions) for actions in everywhere]))
            self.habits = distances.argmin(axis=1)
            self.covered = distances <= FARTHEST
        else:
            chances = propensity().coded(options) @ propensity().expected(states).T
            self.habits = chances.argmax(axis=0)
            self.covered = 2 * propensity().rare <= chances.T
        self.covered[np.arange(count), self.habits] = True

        usual = codes[self.habits, np.arange(count)]
        no_cells = encoded.basis.cells[:, :0]
        gains = (features.design.matrix(encoded.basis.functions, one - usual) for one in codes)
        self.doubts = np.sqrt(
            np.column_stack([one.leverage(self._all.root, self._all.means, no_cells) for one in gains])
        )

    def predicted(self, targets: np.ndarray, with_broken: bool) -> tuple[np.ndarray, np.ndarray]:
        coefficients = (self._all if with_broken else self._went_on).regress(targets)
        level, coefficients[0] = coefficients[0], 0  # single precision would blur the gains beside it
        table = np.column_stack([matrix.times(coefficients) for matrix in self._matrices])
        return level + table, level + self._all.matrix.times(coefficients)


class Planner:
    """Dynamic programming on a regression."""

    # Standard errors by which an action must beat the behavior's usual one. The mean true lift on five simulated tables
    # was 8.2% with 0, 8.4% with 0.5, and 8.2% with 1.
    CAUTION = 0.5

    def __init__(
        self,
        rows: Rows,
        question: Question,
        options: np.ndarray,
        signals: np.ndarray,
        grouping: Grouping,
        propensity: Callable[[], Propensity] | None,
    ) -> None:
        """With no `propensity`, the states are counted."""
        self.rows = rows
        self.continuation = continuation_of(rows, question)
        self.horizon = question.horizon if self.continuation.went_on.any() else 1
        further = batches.take(rows.data.next_observations, further_rows(rows))
        self.states = batches.concatenate([rows.data.observations, further])
        self.regression: Regression
        if propensity is None:
            self.regression = Counted(rows, self.states, options, self.continuation)
        else:
            self.regression = Regressed(rows, self.states, options, self.continuation, signals, grouping, propensity)

    def scores(self, rewards: np.ndarray, permitted: np.ndarray) -> np.ndarray:
        """Return each option's value under the best policy, less its doubt. One that is not covered comes last."""
        usable = permitted & self.regression.covered
        usable |= permitted & ~usable.any(axis=1, keepdims=True)
        shares = self._shares_of_stages()
        states = np.arange(len(usable))
        total = np.zeros(usable.shape)
        immediate = self.regression.predicted(rewards, with_broken=True)
        values = np.zeros(len(usable))
        for stage in range(self.horizon or MOST_SWEEPS):
            table, noise = self._backed_up(rewards, immediate, values)
            scores = table - self.CAUTION * noise * self.regression.doubts
            before, values = values, table[states, np.where(usable, scores, -np.inf).argmax(axis=1)]
            total = scores if shares is None else total + shares[:, stage, None] * scores
            if shares is None and np.ptp(values - before) <= SETTLED * np.ptp(table):
                break
        total -= total[states, self.regression.habits, None]
        sizes = np.abs(total[usable])
        # A leaf's one amount cannot be near the usual one for all its rows, so there a few may lie beyond.
        penalty = 10 * sizes.max() if is_discrete(self.rows.data.actions) else sizes.mean()
        return np.where(usable, total, -penalty - 1e-9)

    def value(self, paid: np.ndarray, chosen: np.ndarray) -> float:
        """Return the expected sum from an episode's start, with one option in each state."""
        immediate = self.regression.predicted(paid, with_broken=True)
        values = np.zeros(len(chosen))
        for _ in range(self.horizon or MOST_SWEEPS):
            before, values = values, self._backed_up(paid, immediate, values)[0][np.arange(len(chosen)), chosen]
            if np.abs(values - before).max() <= SETTLED * np.abs(values).max():
                break
        starts = weights_of(self.rows.data) * (self.rows.positions.steps == 0)
        return float(starts @ values[: len(starts)] / starts.sum())

    def _backed_up(
        self, rewards: np.ndarray, immediate: tuple[np.ndarray, np.ndarray], values: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Return the action values with one more step left, and the size of the TD errors."""
        table, fitted = immediate
        if not values.any():
            return table, float(np.std(rewards - fitted))
        discounts, went_on, broken, following = self.continuation
        onward = discounts * went_on * values[following]
        later, fitted_later = self.regression.predicted(onward, with_broken=False)
        return table + later, float(np.std((rewards - fitted + onward - fitted_later)[~broken]))

    def _shares_of_stages(self) -> np.ndarray | None:
        """Return how much the scores with each number of steps left count in each state. With no horizon, None.

        A state that tells the time has its own. Otherwise they count by how often each is met.
        """
        if self.horizon is None:
            return None
        ages = self.rows.positions.ages
        ages = np.append(ages, ages[further_rows(self.rows)] + 1)
        stages = np.maximum(self.horizon - 1 - ages, 0)
        columns = batches.flatten(self.states).T
        if ages.any() and any(np.ptp(one) and abs(np.corrcoef(one, ages)[0, 1]) > 0.99 for one in columns):
            return np.asarray(stages[:, None] == np.arange(self.horizon))
        return np.bincount(stages[ages < self.horizon], minlength=self.horizon)[None] / np.sum(ages < self.horizon)
