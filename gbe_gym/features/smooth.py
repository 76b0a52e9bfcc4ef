"""Features of continuous observations, fitted to a sample so that their units do not matter."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gbe_gym.data import batches, checks

MOST_CATEGORIES = 16
ROWS_PER_CENTRE = 16
MOST_SLOPES = 128
SLOPE_SIZE = 0.3
NEIGHBOURS = 4


@dataclass(frozen=True, eq=False)
class Standardizer:
    """Maps observations to points of mean 0 and mean square length 1.

    A coordinate with a few whole values may be a label, whose order means nothing, so each of its values
    adds an indicator. `categories` has a row of (coordinate, value) for each.
    """

    categories: np.ndarray
    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def fit(cls, observations: Any) -> "Standardizer":
        rows = batches.flatten(batches.as_batch(observations))
        labels = [(d, np.unique(rows[:, d])) for d in np.flatnonzero((rows % 1 == 0).all(axis=0))]
        pairs = [(d, value) for d, values in labels if 2 < len(values) <= MOST_CATEGORIES for value in values]
        categories = np.array(pairs, dtype=np.float64).reshape(-1, 2)
        inputs = cls(categories, np.zeros(1), np.ones(1))(rows)
        centre = inputs.mean(axis=0)
        deviation = inputs.std(axis=0)
        scale = np.where(deviation > 1e-12 * np.abs(centre), deviation, np.maximum(np.abs(centre), 1))
        scale[rows.shape[1] :] = 1
        return cls(categories, centre, scale * max(float(np.linalg.norm(deviation / scale)), 1))

    def __call__(self, observations: Any) -> np.ndarray:
        rows = batches.flatten(batches.as_batch(observations))
        indicators = rows[:, self.categories[:, 0].astype(np.int64)] == self.categories[:, 1]
        return (np.hstack([rows, indicators]) - self.centre) / self.scale


@dataclass(frozen=True, eq=False)
class RadialBasis:
    """Gaussian bumps that sum to 1, centred where the data lie, and a slope for each coordinate.

    Build it with `fit`. The bumps interpolate and never overshoot, which keeps LSTD's bias small.

    Examples:
        >>> points = np.random.default_rng(0).normal(size=(500, 2))
        >>> RadialBasis.fit(points, n=10)(points).shape
        (500, 12)
    """

    standardizer: Standardizer
    centres: np.ndarray
    width: float

    @classmethod
    def fit(cls, observations: Any, n: int = 192, width: float = 0.9, seed: int | None = 0) -> "RadialBasis":
        """Place the centres by k-means.

        Args:
            observations: A sample of them.
            n: The most bumps.
            width: Of a bump, relative to the distance between neighbouring centres.
            seed: For k-means.
        """
        checks.setting(n, "n", 1)
        checks.setting(width, "width", 1e-12)
        standardizer = Standardizer.fit(observations)
        points = standardizer(observations)
        centres = _k_means(points, min(n, len(points) // ROWS_PER_CENTRE + 1), np.random.default_rng(seed))
        nearest = np.sort(((centres[:, None] - centres) ** 2).sum(axis=-1), axis=1)[:, 1:4]
        return cls(standardizer, centres, width * float(np.sqrt(nearest.mean())) if nearest.size else 1.0)

    def _distances(self, observations: Any) -> np.ndarray:
        """From each observation to its nearest centre, in widths."""
        points = self.standardizer(observations)
        nearest = self.centres[_closeness(points, self.centres).argmax(axis=1)]
        return np.linalg.norm(points - nearest, axis=1) / self.width

    def _roughness(self) -> np.ndarray:
        """The quadratic form of how far each bump's weight is from those of its nearest neighbours."""
        count = len(self.centres)
        nearest = np.argsort(-_closeness(self.centres, self.centres), axis=1)[:, 1 : NEIGHBOURS + 1]
        links = np.zeros((count, count))
        links[np.arange(count)[:, None], nearest] = 0.5 / NEIGHBOURS
        links += links.T
        return np.pad(
            np.diag(links.sum(axis=1)) - links, (0, self.centres.shape[1] * (self.centres.shape[1] <= MOST_SLOPES))
        )

    def _newly_varying(self, observations: Any) -> np.ndarray:
        """The coordinates that were constant where the bumps were fitted, and are not so in these observations."""
        points = self.standardizer(observations)
        count = len(self.standardizer.categories)
        moved = (np.ptp(self.centres, axis=0) < 1e-9) & (np.abs(points - self.centres[0]) > 1e-9).any(axis=0)
        return np.flatnonzero(moved[: len(moved) - count] & (len(self.centres) > 1))

    def __call__(self, observations: Any) -> np.ndarray:
        points = self.standardizer(observations)
        bumps = _closeness(points, self.centres)
        bumps -= bumps.max(axis=1, keepdims=True)
        bumps /= self.width**2
        np.exp(np.maximum(bumps, -100, out=bumps), out=bumps)  # far smaller numbers slow the products down
        bumps /= bumps.sum(axis=1, keepdims=True)
        return np.hstack([bumps, SLOPE_SIZE * np.arcsinh(points)]) if points.shape[1] <= MOST_SLOPES else bumps


@dataclass(frozen=True, eq=False)
class RandomFourier:
    """A constant, and cosines of random projections (Rahimi and Recht 2007). Build it with `fit`.

    Examples:
        >>> points = np.random.default_rng(0).normal(size=(500, 2))
        >>> RandomFourier.fit(points, n=10)(points).shape
        (500, 10)
    """

    standardizer: Standardizer
    frequencies: np.ndarray
    phases: np.ndarray

    @classmethod
    def fit(cls, observations: Any, n: int = 256, width: float = 0.7, seed: int | None = 0) -> "RandomFourier":
        """Draw the projections, on the scale of a sample.

        Args:
            observations: A sample of them.
            n: How many features.
            width: The kernel is `width * sqrt(d)` standard deviations of the d coordinates wide.
            seed: For the projections.
        """
        checks.setting(n, "n", 2)
        checks.setting(width, "width", 1e-12)
        standardizer = Standardizer.fit(observations)
        rng = np.random.default_rng(seed)
        frequencies = rng.standard_normal((len(standardizer.centre), n)) / width
        return cls(standardizer, frequencies, rng.uniform(0, 2 * np.pi, n))

    def __call__(self, observations: Any) -> np.ndarray:
        waves = np.cos(self.standardizer(observations) @ self.frequencies + self.phases)
        waves *= np.sqrt(2 / len(self.phases))
        waves[:, 0] = 1
        return waves


def _closeness(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Minus half the squared distances, up to a constant for each point."""
    return points @ centres.T - 0.5 * (centres**2).sum(axis=1)


def _k_means(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """k-means++ and a few rounds of Lloyd's method. Unlike SciPy's, it stops at the number of distinct points."""
    chosen: list[np.ndarray] = []
    gaps = np.ones(len(points))
    while len(chosen) < count and gaps.sum() > 1e-12:
        chosen.append(points[rng.choice(len(points), p=gaps / gaps.sum())])
        squares = ((points - chosen[-1]) ** 2).sum(axis=1)
        gaps = np.minimum(gaps, squares) if len(chosen) > 1 else squares
    centres = np.array(chosen)
    for _ in range(5):
        members = _closeness(points, centres).argmax(axis=1) == np.arange(len(centres))[:, None]
        members = members[members.any(axis=1)]
        centres = (members @ points) / members.sum(axis=1, keepdims=True)
    return centres
