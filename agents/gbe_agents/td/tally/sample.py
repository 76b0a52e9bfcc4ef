"""A bounded, evenly spread sample of the observations."""

from dataclasses import dataclass

import numpy as np

from gbe_gym.data import batches

MOST_ROWS = 4096
MOST_NUMBERS = 2**20
# Fibonacci hashing. Saved agents hold these keys, and resume exactly only under the same hash.
GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows with the smallest keys. A key depends on the row's number alone, so splits make no difference."""

    keys: np.ndarray
    observations: batches.Batch

    @classmethod
    def like(cls, observations: batches.Batch) -> "Sample":
        return cls(np.zeros(0, np.uint64), batches.take(observations, np.arange(0)))

    def offer(self, observations: batches.Batch, position: int) -> "Sample":
        keys = np.arange(position, position + batches.length(observations), dtype=np.uint64) * GOLDEN
        chosen = np.flatnonzero(keys < self.keys[-1]) if len(self.keys) >= self._room() else np.arange(len(keys))
        return self + Sample(keys[chosen], batches.take(observations, chosen)) if len(chosen) else self

    def __add__(self, other: "Sample") -> "Sample":
        keys = np.concatenate([self.keys, other.keys])
        order = np.argsort(keys, kind="stable")[: self._room()]
        return Sample(keys[order], batches.take(batches.concatenate([self.observations, other.observations]), order))

    def _room(self) -> int:
        numbers = sum(batches.as_matrix(leaf).shape[1] for leaf in batches.leaves(self.observations))
        return min(MOST_ROWS, max(16, MOST_NUMBERS // max(numbers, 1)))
