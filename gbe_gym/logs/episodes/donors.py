"""A stand-in for a next observation that the log lacks, taken from the most similar row that went on.

Dropping such a row would keep the episodes that ended there and lose those that did not, which biases every estimate.
"""

from functools import cached_property
from typing import Any

import numpy as np

from gbe_gym.data import batches
from gbe_gym.data.sampling import sample_of
from gbe_gym.logs.fields import Fields

MOST_DONORS, MOST_NUMBERS = 20_000, 2**20
MOST_COORDINATES = 32  # that are compared
MOST_LABELS = 16  # whole numbers in one of several coordinates. More are a count, such as of months.
ACTION_WEIGHT = 3.0  # in deviations of an observation: a row with the same action beats a closer one without


class Donors:
    """Some rows whose next observation is known."""

    def __init__(self, rows: Fields) -> None:
        width = batches.flatten(batches.take(rows["observations"], slice(1))).size
        known = np.flatnonzero(~(rows["broken_off"] | rows["terminated"]))
        known = sample_of(known, min(MOST_DONORS, MOST_NUMBERS // width + 1))
        self.now, self.after, self.actions = (
            batches.flatten(batches.take(rows[name], known))
            for name in ("observations", "next_observations", "actions")
        )

    def next_observations(self, rows: Fields) -> batches.Batch:
        """A coordinate that the donor kept is kept, an amount changes as the donor's did, and a label is copied."""
        if not len(self.now):
            return rows["observations"]
        now = batches.flatten(rows["observations"])
        donors = self._nearest(now, batches.flatten(rows["actions"]), rows["row"])
        change = self.after[donors] - self.now[donors]
        moved = np.clip(now + change, self.after.min(axis=0), self.after.max(axis=0))
        is_count = np.array([len(np.unique(one)) > MOST_LABELS for one in self.after[:2000].T]) & (now.shape[1] > 1)
        is_amount = (self.after % 1).any(axis=0) | is_count
        guess = np.where(change == 0, now, np.where(is_amount, moved, self.after[donors]))
        return batches.from_rows(guess, rows["observations"])

    def _nearest(self, now: np.ndarray, actions: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """A tie is settled by the row's number, so that the way a log is split makes no difference."""
        tree, rows, firsts, counts = self._index
        nearest = tree.query(self._points(now, actions))[1]
        return np.asarray(rows[firsts[nearest] + (numbers.astype(np.int64) * 2654435761 >> 8) % counts[nearest]])

    @cached_property
    def _index(self) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray]:
        """A tree of the distinct points; the donors in the order of those; and each point's first donor and count."""
        from scipy.spatial import KDTree

        points = self._points(self.now, self.actions)
        distinct, places, counts = np.unique(points, axis=0, return_inverse=True, return_counts=True)
        return KDTree(distinct), np.argsort(places.reshape(-1), kind="stable"), np.cumsum(counts) - counts, counts

    def _points(self, now: np.ndarray, actions: np.ndarray) -> np.ndarray:
        compared = slice(None, None, now.shape[1] // (MOST_COORDINATES + 1) + 1)
        states = now[:, compared] / _spread(self.now[:, compared])
        return np.nan_to_num(np.hstack([states, ACTION_WEIGHT * actions / _spread(self.actions)]))


def _spread(values: np.ndarray) -> np.ndarray:
    spread = values.std(axis=0)
    return np.where(spread > 0, spread, 1.0)
