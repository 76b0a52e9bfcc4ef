"""Observations and actions as rows of numbers for a network, and back again."""

from dataclasses import dataclass

import numpy as np

from gbe_gym.data import batches
from gbe_gym.data.sampling import sample_of

MOST_LEVELS = 12  # distinct values of a coordinate that is treated as a label
MOST_STATES = 1024  # of an observation that is one whole number
SAMPLE = 50_000


def as_rows(batch: batches.Batch) -> np.ndarray:
    parts = [batches.as_matrix(leaf) for leaf in batches.leaves(batch)]
    return parts[0] if len(parts) == 1 else batches.flatten(batch)


@dataclass(frozen=True, eq=False)
class Encoding:
    """Smooth coordinates, standardized, followed by an indicator for each level of each label.

    A label is a coordinate with a few distinct values, such as a leg's contact with the ground.
    """

    smooth: np.ndarray  # column numbers
    centre: np.ndarray
    scale: np.ndarray
    levels: dict[int, np.ndarray]

    @classmethod
    def fit(cls, *parts: np.ndarray, labels: bool = True) -> "Encoding":
        rows = np.concatenate([sample_of(part, SAMPLE) for part in parts]).astype(np.float64)
        most = MOST_STATES if rows.shape[1] == 1 and not (rows % 1).any() else MOST_LEVELS
        levels = {}
        for column in range(rows.shape[1]) if labels else ():
            if len(np.unique(rows[:, column])) <= most:
                found = np.unique(np.concatenate([np.unique(part[:, column]) for part in parts]))
                if len(found) <= most:
                    levels[column] = found.astype(np.float64)
        smooth = np.array([column for column in range(rows.shape[1]) if column not in levels], dtype=np.int64)
        return cls(smooth, rows[:, smooth].mean(axis=0), deviation(rows[:, smooth]), levels)

    @property
    def width(self) -> int:
        return len(self.smooth) + sum(map(len, self.levels.values()))

    def serves(self, newer: "Encoding") -> bool:
        """Whether this still suits the data that `newer` was fitted to."""
        if self.width != newer.width or self.levels.keys() != newer.levels.keys():
            return False
        same_levels = all(np.array_equal(levels, newer.levels[column]) for column, levels in self.levels.items())
        return same_levels and bool((newer.scale < 10 * self.scale).all())

    def encode(self, rows: np.ndarray) -> np.ndarray:
        out = np.zeros((len(rows), self.width), np.float32)
        for first in range(0, len(rows), SAMPLE):
            part = rows[first : first + SAMPLE]
            into = out[first : first + SAMPLE]
            into[:, : len(self.smooth)] = (part[:, self.smooth] - self.centre) / self.scale
            offset = len(self.smooth)
            for column, levels in self.levels.items():
                nearest = np.searchsorted((levels[1:] + levels[:-1]) / 2, part[:, column])
                into[np.arange(len(part)), offset + nearest] = 1
                offset += len(levels)
        return out

    def decode(self, codes: np.ndarray) -> np.ndarray:
        rows = np.empty((len(codes), len(self.smooth) + len(self.levels)))
        offset = len(self.smooth)
        rows[:, self.smooth] = codes[:, :offset] * self.scale + self.centre
        for column, levels in self.levels.items():
            rows[:, column] = levels[codes[:, offset : offset + len(levels)].argmax(axis=1)]
            offset += len(levels)
        return rows


def deviation(values: np.ndarray) -> np.ndarray:
    """Of each column; 1 where it does not vary."""
    spread = values.std(axis=0, dtype=np.float64)
    return np.where(spread > 1e-12 * np.abs(values.mean(axis=0, dtype=np.float64)), spread, 1.0)
