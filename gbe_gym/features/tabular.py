"""Features of discrete observations."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gbe_gym.data import batches, checks
from gbe_gym.data.lookup import SortedKeys
from gbe_gym.data.numbering import state_numbers
from gbe_gym.features.binary import Binary


def _rows(observations: Any, size: int, name: str, start: int = 0) -> np.ndarray:
    return state_numbers(np.asarray(observations), size, name, start)


@dataclass(frozen=True)
class OneHot(Binary):
    """One feature for each of the `n` states `start`, `start + 1`, ...

    Args:
        n: How many states there are.
        start: The first state.

    Examples:
        >>> OneHot(3, start=1).active(np.array([1, 3])).tolist()
        [[0], [2]]
    """

    n: int
    start: int = 0

    def __post_init__(self) -> None:
        checks.setting(self.n, "n", 1)

    @property
    def n_features(self) -> int:
        return int(self.n)

    def active(self, observations: Any) -> np.ndarray:
        return _rows(observations, self.n, "the one-hot features", self.start)[:, None]


@dataclass(frozen=True, eq=False)
class Aggregation(Binary):
    """One feature for each group of states.

    Args:
        groups: The group of each state, counted from 0.

    Examples:
        >>> Aggregation([0, 0, 1]).active(np.array([1, 2])).tolist()
        [[0], [1]]
    """

    groups: Any

    def __post_init__(self) -> None:
        groups = np.array(self.groups)
        if groups.ndim != 1 or groups.dtype.kind not in "iu" or groups.min() < 0:
            raise ValueError("groups must list one whole number, 0 or more, for each state.")
        object.__setattr__(self, "groups", groups)

    @property
    def n_features(self) -> int:
        return int(self.groups.max()) + 1

    def active(self, observations: Any) -> np.ndarray:
        return self.groups.take(_rows(observations, len(self.groups), "the aggregation"))[:, None]


@dataclass(frozen=True, eq=False)
class Lookup:
    """Row `s` of a table, for state `s`.

    Args:
        table: The features, with a row for each state.

    Examples:
        >>> Lookup([[1.0, 0.0], [1.0, 2.0]])(np.array([1]))
        array([[1., 2.]])
    """

    table: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "table", checks.numeric(self.table, "table").astype(np.float64))

    def __call__(self, observations: Any) -> np.ndarray:
        return self.table.take(_rows(observations, len(self.table), "the table"), axis=0)

    @cached_property
    def _finite(self) -> bool:
        """Checking the table once spares checking each row that is read from it."""
        return bool(np.isfinite(self.table).all())


@dataclass(frozen=True, eq=False)
class Catalogue(Binary):
    """One feature for each distinct observation met so far, in order of first appearance.

    This is one-hot coding for data whose space is unknown, or far larger than the part that occurs.
    """

    entries: np.ndarray  # flattened observations, shape (n, d)

    @property
    def n_features(self) -> int:
        return len(self.entries)

    def active(self, observations: Any) -> np.ndarray:
        rows = exact_rows(batches.as_batch(observations))
        columns, known = self._find(rows)
        if not known.all():
            row = int(np.argmin(known))
            raise ValueError(
                f"row {row}: observation {rows[row].tolist()} never occurs in the data, so it has no value."
            )
        return columns[:, None]

    def positions(self, observations: batches.Batch) -> np.ndarray:
        """The feature of each observation, or -1 for one that has not been met."""
        columns, known = self._find(exact_rows(observations))
        return np.where(known, columns, -1)

    def including(self, rows: np.ndarray) -> "Catalogue":
        """This catalogue, followed by any new ones among some flattened observations."""
        new = rows[~self._find(rows)[1]] if len(self.entries) else rows
        if not len(new):
            return self
        first = np.sort(np.unique(_keys(new), return_index=True)[1])
        return Catalogue(np.concatenate([self.entries, new[first]]))

    @cached_property
    def _index(self) -> tuple[SortedKeys, np.ndarray]:
        keys = _keys(self.entries)
        order = np.argsort(keys)
        return SortedKeys(keys[order]), order

    def _find(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        index, order = self._index
        wanted = _keys(rows)
        places = index.places(wanted)
        return order[places], index.keys[places] == wanted


def exact_rows(batch: batches.Batch) -> np.ndarray:
    """Flattened observations, refusing integers so large that distinct ones would merge."""
    for leaf in batches.leaves(batch):
        if (
            leaf.dtype.kind in "iu"
            and leaf.dtype.itemsize == 8
            and leaf.size
            and max(leaf.max(), -int(leaf.min())) > 2**53
        ):
            raise ValueError(
                "observations hold integers beyond 2**53, where distinct states cannot be told apart. Number the "
                "states from 0, for example with numpy.unique(..., return_inverse=True)."
            )
    return batches.flatten(batch)


def _keys(rows: np.ndarray) -> np.ndarray:
    """One sortable value for each row. Adding 0.0 turns -0.0 into 0.0."""
    if rows.shape[1] == 1:
        return rows[:, 0]
    return np.ascontiguousarray(rows + 0.0).view(f"V{8 * rows.shape[1]}")[:, 0]
