"""Whether one row follows from another, judged from the observations and actions themselves."""

import math

import numpy as np

from gbe_gym.data import batches, regression
from gbe_gym.logs.fields import Fields, any_ending

MOST_PAIRS = 6000
FEWEST_PAIRS = 30
FEWEST_OTHERS = 5
PENALTY = 1e-6  # the dynamics of a simulator can be all but exactly linear
CLEAR = 0.1  # nats

Pairs = tuple[np.ndarray, np.ndarray]


def pairs_by_id(ids: np.ndarray, files: np.ndarray, steps: np.ndarray | None = None) -> Pairs:
    """Each row, and the next one of its id."""
    order = np.lexsort((*([] if steps is None else [steps]), ids, files))
    same = (ids[order][1:] == ids[order][:-1]) & (files[order][1:] == files[order][:-1])
    return order[:-1][same], order[1:][same]


def pairs_by_lag(head: Fields, lag: int) -> Pairs:
    before = np.flatnonzero(head["file"][:-lag] == head["file"][lag:])
    return before, before + lag


def has_next(head: Fields) -> bool:
    """Whether the log gives next observations."""
    return bool(np.mean(head["lacks_next"] & ~any_ending(head)) < 0.5)


def meets(fields: Fields, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Whether each row's next observation is the observation of its partner."""
    return batches.rows_equal(
        batches.take(fields["next_observations"], before), batches.take(fields["observations"], after)
    )


class Trajectory:
    """Observations and actions as plain rows of numbers, or as codes where they are discrete."""

    def __init__(self, fields: Fields) -> None:
        self.states, self.actions = (
            regression.standardized(regression.thinned(fields[name])) for name in ("observations", "actions")
        )
        self.codes, self.action_codes = map(regression.recurring_cells, (self.states, self.actions))

    def dependence(self, before: np.ndarray, after: np.ndarray, with_actions: bool = False) -> float:
        """How much rows tell of their partners' observations, in nats, less what chance could explain."""
        before = before[:MOST_PAIRS]
        after = after[:MOST_PAIRS]
        if len(before) < FEWEST_PAIRS:
            return 0.0
        if self.codes is None:
            inputs = self._inputs(before, with_actions)
            outputs = self.states[after]
            varying = outputs.std(axis=0) > 0
            if len(before) < 3 * inputs.shape[1] or not varying.any():
                return 0.0
            left = (outputs - inputs @ regression.ridge(inputs, outputs, PENALTY)).var(axis=0)[varying] / outputs.var(
                axis=0
            )[varying]
            if np.ptp(after - before) == 0:  # a clock, such as the hour, comes round again whatever the rows' order
                left[(outputs == self.states[before]).all(axis=0)[varying]] = 1
            return float(-0.5 * np.log(left + 1e-4).mean() - 2 * inputs.shape[1] / len(before))
        keys = self._keys(before, with_actions)
        following = self.codes[after]
        same = _coinciding(keys)
        both = _coinciding(keys * len(self.codes) + following)
        expected = same * _coinciding(following) / _coinciding(np.zeros(len(keys)))
        return math.log((both + 1) / (expected + 1)) - 3 / math.sqrt(min(expected, 4 * len(keys)) + 1)

    def foretells(self, flags: np.ndarray) -> bool:
        """Whether a flag depends on the row's observation, beyond all doubt."""
        if min(flags.sum(), (~flags).sum()) < 5:
            return False
        if self.codes is None:
            inputs = np.hstack([self._inputs(np.arange(len(flags)), False), self.states**2])
            fitted = inputs @ regression.ridge(inputs, flags * 1.0, PENALTY)
            freedom = inputs.shape[1]
        else:
            counts = np.bincount(self.codes)
            fitted = (np.bincount(self.codes, flags) / counts)[self.codes]
            freedom = len(counts)
        return bool(len(flags) * fitted.var() / flags.var() > 1.5 * freedom + 8 * math.sqrt(2 * freedom))

    def surprises(self, usual: np.ndarray) -> np.ndarray:
        """For each row but the last, whether the next one is unlike what follows the `usual` rows."""
        rows = np.arange(len(self.states) - 1)
        if usual.sum() < FEWEST_PAIRS:
            return np.zeros(len(rows), bool)
        if self.codes is not None:
            pairs = self._keys(rows, True) * len(self.codes) + self.codes[1:]
            return ~np.isin(pairs, pairs[usual])
        inputs = self._inputs(rows, True)
        outputs = self.states[1:]
        errors = np.abs(outputs - inputs @ regression.ridge(inputs[usual], outputs[usual], PENALTY))
        distances = np.linalg.norm(errors / (np.quantile(errors[usual], 0.9, axis=0) + 0.02), axis=1)
        return distances > 3 * np.quantile(distances[usual], 0.9) + 1e-6

    def lies_among(self, row: int, others: np.ndarray) -> bool:
        """Whether a row's observation is within the range of some others', as far as they can show it."""
        if len(others) < FEWEST_OTHERS:
            return True
        low = self.states[others].min(axis=0)
        high = self.states[others].max(axis=0)
        return bool((np.abs(self.states[row] - (low + high) / 2) <= 2 * (high - low) + 1e-9).all())

    def _inputs(self, rows: np.ndarray, with_actions: bool) -> np.ndarray:
        return np.hstack([np.ones((len(rows), 1)), self.states[rows], *[self.actions[rows]] * with_actions])

    def _keys(self, rows: np.ndarray, with_actions: bool) -> np.ndarray:
        assert self.codes is not None
        if not with_actions or self.action_codes is None:
            return self.codes[rows]
        return self.codes[rows] * (self.action_codes.max() + 1) + self.action_codes[rows]


def _coinciding(keys: np.ndarray) -> float:
    counts = np.unique(keys, return_counts=True)[1]
    return float(counts @ (counts - 1.0)) / 2
