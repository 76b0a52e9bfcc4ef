"""Random Fourier features (Rahimi and Recht 2007)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gbe_gym import _batches as batches
from gbe_gym import _checks as checks

MOST_CATEGORIES = 16


@dataclass(frozen=True, eq=False)
class RandomFourier:
    """A constant, and cosines of random projections of the standardised observation. Build it with `fit`."""

    categories: np.ndarray  # rows of (coordinate, value), each of which adds an indicator to the input
    centre: np.ndarray
    frequencies: np.ndarray
    phases: np.ndarray

    @classmethod
    def fit(cls, observations: Any, n: int = 256, width: float = 0.7, seed: int | None = 0) -> "RandomFourier":
        """`n` features whose kernel is `width * sqrt(d)` standard deviations of `observations` wide."""
        checks.setting(n, "n", 2)
        checks.setting(width, "width", 1e-12)
        rows = batches.flatten(batches.as_batch(observations))
        categories = _categories(rows)
        inputs = _with_indicators(rows, categories)
        centre, scale = inputs.mean(axis=0), inputs.std(axis=0)
        varies = scale > 1e-12 * np.abs(centre)
        scale[~varies] = np.maximum(np.abs(centre[~varies]), 1)
        scale[rows.shape[1] :] = 1
        spread = np.sqrt(max(np.sum((inputs.std(axis=0) / scale) ** 2), 1))
        rng = np.random.default_rng(seed)
        frequencies = rng.standard_normal((len(centre), n)) / (width * spread * scale[:, None])
        return cls(categories, centre, frequencies, rng.uniform(0, 2 * np.pi, n))

    def __call__(self, observations: Any) -> np.ndarray:
        inputs = _with_indicators(batches.flatten(batches.as_batch(observations)), self.categories)
        features = (inputs - self.centre) @ self.frequencies
        features += self.phases
        np.cos(features, out=features)
        features *= np.sqrt(2 / len(self.phases))
        features[:, 0] = 1
        return features


def _categories(rows: np.ndarray) -> np.ndarray:
    """Coordinates with a few whole values are labels, whose order may mean nothing."""
    found = []
    for coordinate in np.flatnonzero((rows % 1 == 0).all(axis=0)):
        values = np.unique(rows[:, coordinate])
        if 2 < len(values) <= MOST_CATEGORIES:
            found += [(coordinate, value) for value in values]
    return np.array(found, dtype=np.float64).reshape(-1, 2)


def _with_indicators(rows: np.ndarray, categories: np.ndarray) -> np.ndarray:
    return np.hstack([rows, rows[:, categories[:, 0].astype(np.int64)] == categories[:, 1]])
