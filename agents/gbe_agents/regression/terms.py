"""Functions of a table's columns, in small sets that are kept or dropped together."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.special import ndtri

from gbe_gym.data.sampling import sample_of

MOST_INDICATORS = 40  # of one column, that may be multiplied by the action. More labels are left to `cells.py`.
FEWEST_REPEATS = 4  # of whole numbers, on average, for them to be tried as labels too
KNOTS = np.array([-2.0, -1.1, -0.35, 0.35, 1.1, 2.0])  # of the natural cubic spline, as normal scores
BINS = 48
FARTHEST = 6.0  # deviations of a straight line, so that one wild value cannot decide a slope


class Column:
    """The functions of one column: indicators of its labels; or a line, and then ever finer curves."""

    def __init__(self, values: np.ndarray, is_label: bool) -> None:
        distinct, counts = np.unique(values, return_counts=True)
        self.is_label = is_label
        self.has_indicators = len(distinct) <= MOST_INDICATORS
        self.may_be_label = is_label or (not (distinct % 1).any() and len(distinct) * FEWEST_REPEATS <= len(values))
        self.labels = distinct[np.argsort(-counts, kind="stable")] if self.has_indicators else distinct[:0]
        middles = (np.cumsum(counts) - counts / 2) / len(values)
        some = np.unique(np.searchsorted(middles, np.linspace(0, middles[-1], 200)))
        self.points = distinct[some]
        self.scores = ndtri(middles[some])
        self.centre = values.mean()
        self.spread = values.std() or 1.0
        self.edges = np.unique(np.quantile(values, np.arange(1, BINS) / BINS, method="lower"))
        raw = self._raw(values)
        self.means = raw.mean(axis=0)
        self.mapping = np.eye(raw.shape[1]) if is_label else _orthonormal(raw - self.means)

    def functions(self, values: np.ndarray) -> np.ndarray:
        centred = self._raw(values) - self.means
        return (centred if self.is_label else centred @ self.mapping).astype(np.float32)

    def score(self, values: np.ndarray) -> np.ndarray:
        """Where each value stands among the column's, on the scale of a normal distribution."""
        return np.interp(values, self.points, self.scores)

    def _raw(self, values: np.ndarray) -> np.ndarray:
        if self.is_label:
            return (values[:, None] == self.labels).astype(np.float32)
        line = np.clip((values - self.centre) / self.spread, -FARTHEST, FARTHEST)
        score = self.score(values)
        return np.column_stack([line, natural_spline(score), score])


def natural_spline(scores: np.ndarray) -> np.ndarray:
    """The curved part of a basis that is straight beyond the outer knots."""
    past = np.maximum(scores[:, None] - KNOTS, 0)
    cubes = past * past * past
    slopes = (cubes[:, :-1] - cubes[:, -1:]) / (KNOTS[-1] - KNOTS[:-1])
    return np.asarray(slopes[:, :-1] - slopes[:, -1:])


def _orthonormal(centred: np.ndarray) -> np.ndarray:
    """A map to columns that each add something to those before. Later ones are smaller, and so are shrunk more."""
    added = np.abs(np.diag(np.linalg.qr(centred, "r"))) if len(centred) >= centred.shape[1] else np.zeros(1)
    kept = np.flatnonzero(added > 1e-3 * np.sqrt(len(centred)))
    mapping = np.zeros((centred.shape[1], len(kept)))
    if len(kept):
        mapping[kept] = np.linalg.inv(np.linalg.qr(centred[:, kept], "r")) * np.sqrt(len(centred))
    return mapping / np.sqrt(np.maximum(np.arange(len(kept)), 1))


class States:
    """Some rows, whose columns' functions are worked out once. Trees that have not seen a row's fold predict it."""

    def __init__(self, values: np.ndarray, columns: list[Column], folds: np.ndarray | None = None) -> None:
        self.values = values
        self.columns = columns
        self.folds = folds
        self._functions: dict[int, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self.values)

    def functions(self, place: int) -> np.ndarray:
        if place not in self._functions:
            self._functions[place] = self.columns[place].functions(self.values[:, place])
        return self._functions[place]

    def points(self, places: tuple[int, ...]) -> np.ndarray:
        """Coordinates in which distance means likeness."""
        return np.column_stack(
            [
                1.5 * self.functions(place) if self.columns[place].is_label else self.columns[place].score(column)
                for place, column in zip(places, self.values.T[list(places)], strict=True)
            ]
        ).astype(np.float32)


class Term(Protocol):
    @property
    def places(self) -> tuple[int, ...]:
        """The columns that it reads."""

    def __call__(self, states: States) -> np.ndarray: ...


@dataclass(frozen=True)
class Constant:
    places: tuple[int, ...] = ()

    def __call__(self, states: States) -> np.ndarray:
        return np.ones((len(states), 1), np.float32)


@dataclass(frozen=True)
class Main:
    """A column's indicators, or its line."""

    places: tuple[int]

    def __call__(self, states: States) -> np.ndarray:
        functions = states.functions(*self.places)
        return functions if states.columns[self.places[0]].is_label else functions[:, :1]


@dataclass(frozen=True)
class Curve:
    places: tuple[int]

    def __call__(self, states: States) -> np.ndarray:
        return states.functions(*self.places)[:, 1:]


@dataclass(frozen=True)
class Bins:
    """Indicators of narrow bands, which follow a jump where no spline can."""

    places: tuple[int]

    def __call__(self, states: States) -> np.ndarray:
        edges = states.columns[self.places[0]].edges
        return np.eye(len(edges) + 1, dtype=np.float32)[np.searchsorted(edges, states.values[:, self.places[0]])]


@dataclass(frozen=True)
class Pair:
    """Products of the first few functions of two columns."""

    places: tuple[int, int]
    each: int

    def __call__(self, states: States) -> np.ndarray:
        one, other = (states.functions(p)[:, : 8 if states.columns[p].is_label else self.each] for p in self.places)
        return (one[:, :, None] * other[:, None]).reshape(len(states), -1)


@dataclass(frozen=True, eq=False)
class Radial:
    """Gaussian radial basis functions of a few columns, which sum to 1."""

    places: tuple[int, ...]
    centres: np.ndarray

    @classmethod
    def fit(cls, states: States, places: tuple[int, ...], count: int, rng: np.random.Generator) -> "Radial":
        from scipy.cluster.vq import kmeans2

        points = sample_of(states.points(places), 4000)
        distinct = rng.permutation(np.unique(points, axis=0))[:count]
        with warnings.catch_warnings(action="ignore"):  # a centre that loses its points stays where it is
            return cls(places, kmeans2(points, distinct, iter=4, minit="matrix")[0])

    @cached_property
    def squared_width(self) -> float:
        squares = np.sort(((self.centres[:, None] - self.centres) ** 2).sum(axis=-1), axis=1)[:, 1:4]
        return 1.5 * float(squares.mean()) if squares.size else 1.0

    def __call__(self, states: States) -> np.ndarray:
        scaled = self.centres / np.float32(self.squared_width)
        closeness = states.points(self.places) @ scaled.T - (scaled * self.centres).sum(axis=1) / 2
        closeness -= closeness.max(axis=1, keepdims=True)
        np.exp(np.maximum(closeness, -20, out=closeness), out=closeness)  # smaller numbers slow the products down
        return np.asarray(closeness / closeness.sum(axis=1, keepdims=True))
