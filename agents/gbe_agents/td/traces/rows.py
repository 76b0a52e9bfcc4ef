"""Tables of feature rows, dense or sparse, and the compiled operations that serve both layouts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from gbe_gym.data import batches, checks
from gbe_gym.features.binary import Binary

FAST = {"reassoc", "contract"}  # lets sums vectorize, and keeps NaN and infinity meaningful


class Sparse(NamedTuple):
    """Compressed rows. The indices are unsigned, which spares compiled code its checks for negative ones."""

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray
    width: int


Table = np.ndarray | Sparse


def width(table: Table) -> int:
    return table.width if isinstance(table, Sparse) else table.shape[1]


def as_matrix(table: Table) -> Any:
    """A NumPy or SciPy matrix with the same entries."""
    if not isinstance(table, Sparse):
        return table
    from scipy import sparse

    shape = (len(table.indptr) - 1, table.width)
    return sparse.csr_array((table.data, table.indices.astype(np.int64), table.indptr.astype(np.int64)), shape)


def as_dense(table: Table) -> np.ndarray:
    return as_matrix(table).toarray() if isinstance(table, Sparse) else table


def as_sparse(matrix: Any) -> Sparse:
    """From a NumPy or SciPy matrix."""
    if isinstance(matrix, np.ndarray):
        row, column = np.nonzero(matrix)
        indptr = np.searchsorted(row, np.arange(len(matrix) + 1))
        indices = column
        data = matrix[row, column]
    else:
        matrix = matrix.tocsr()
        indptr, indices, data = matrix.indptr, matrix.indices, matrix.data
    return Sparse(indptr.astype(np.uint32), indices.astype(np.uint32), data.astype(np.float64), matrix.shape[1])


def times(table: Table, weights: np.ndarray) -> np.ndarray:
    """table @ weights, for a vector of weights."""
    if not isinstance(table, Sparse):
        return table @ weights
    rows = len(table.indptr) - 1
    return np.bincount(owners(table), table.data * weights[table.indices], rows).astype(np.float64)


def column_sums(table: Table, power: int = 1) -> np.ndarray:
    if isinstance(table, Sparse):
        return np.bincount(table.indices, table.data**power, table.width).astype(np.float64)
    return (table**power).sum(axis=0)


def owners(table: Sparse) -> np.ndarray:
    """The row of each stored entry."""
    return np.repeat(np.arange(len(table.indptr) - 1), np.diff(table.indptr))


def feature_table(features: Any, observations: batches.Batch, where: checks.Where) -> Table:
    """Call a feature function and check what it returns."""
    rows = batches.length(observations)
    if hasattr(features, "active") and hasattr(features, "n_features"):
        active = np.asarray(features.active(observations))
        size = int(features.n_features)
        if not isinstance(features, Binary):  # compiled code trusts these indices
            _check_shape(active.shape, rows)
            checks.within(active, "an active feature", 0, size - 1, where)
        indptr = np.arange(0, active.size + 1, active.shape[1], dtype=np.uint32)
        return Sparse(indptr, checks.plain(active, np.uint32).ravel(), np.ones(active.size), size)
    values = features(observations)
    if hasattr(values, "tocsr"):
        _check_shape(values.shape, rows)
        table = as_sparse(values)
        checks.finite(table.data, "features", lambda entry: where(int(owners(table)[entry])))
        return table
    values = checks.numeric(values, "features")
    _check_shape(values.shape, rows)
    values = checks.plain(values, np.float64)
    if not getattr(features, "_finite", False):
        checks.finite(values, "features", where)
    return values


def _check_shape(shape: tuple[int, ...], rows: int) -> None:
    if len(shape) != 2 or shape[0] != rows or shape[1] == 0:
        raise ValueError(f"features must map a batch of {rows} observations to shape ({rows}, n); got {shape}.")


def by_action(table: Table, weights: np.ndarray) -> Table:
    """Features of (state, action), mixed over actions by `weights`. Column j * n_actions + a is for action a."""
    actions = weights.shape[1]
    if not isinstance(table, Sparse):
        return (table[:, :, None] * weights[:, None, :]).reshape(len(table), -1)
    rows = owners(table)
    data = table.data[:, None] * weights[rows]
    entry, action = np.nonzero(data)
    indptr = np.searchsorted(rows[entry], np.arange(len(weights) + 1)).astype(np.uint32)
    indices = (table.indices[entry] * actions + action).astype(np.uint32)
    return Sparse(indptr, indices, data[entry, action], table.width * actions)


def first_rows(table: Table, rows: int) -> Table:
    if not isinstance(table, Sparse):
        return table[:rows]
    end = table.indptr[rows]
    return Sparse(table.indptr[: rows + 1], table.indices[:end], table.data[:end], table.width)


def one_row(table: Table, row: int) -> tuple[np.ndarray, np.ndarray]:
    """Return copies of its features' numbers and of their values."""
    if not isinstance(table, Sparse):
        return np.arange(table.shape[1], dtype=np.uint32), table[row].copy()
    entries = slice(table.indptr[row], table.indptr[row + 1])
    return table.indices[entries].copy(), table.data[entries].copy()


def with_row(table: Table, indices: np.ndarray, data: np.ndarray) -> Table:
    """Return it with a last row more, in the form that `one_row` gives."""
    row = Sparse(np.array([0, len(data)], np.uint32), indices, data, width(table))
    return stacked(table, row if isinstance(table, Sparse) else as_dense(row))


def height(table: Table) -> int:
    return len(table.indptr) - 1 if isinstance(table, Sparse) else len(table)


def stacked(top: Any, bottom: Any) -> Table:
    if not isinstance(top, Sparse):
        return np.concatenate([top, bottom])
    indptr = np.concatenate([top.indptr[:-1], bottom.indptr + top.indptr[-1]])
    return Sparse(indptr, np.append(top.indices, bottom.indices), np.append(top.data, bottom.data), top.width)


def widened(array: np.ndarray, size: int) -> np.ndarray:
    """Pad the last axis with zeros, for features that have grown."""
    extra = size - array.shape[-1]
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, extra)]) if extra else array


def by_layout(dense: Callable[..., Any], sparse: Callable[..., Any]) -> Callable[..., Any]:
    """A function for compiled code that is `dense` or `sparse`, by the type of its first argument."""

    def either(table: Table, *arguments: Any) -> Any:
        return (sparse if isinstance(table, Sparse) else dense)(table, *arguments)

    @overload(
        either, strict=False, jit_options={"fastmath": FAST, "forceinline": True, "error_model": "numpy", "_nrt": False}
    )
    def choose(*arguments: Any) -> Callable[..., Any]:
        return dense if isinstance(arguments[0], types.Array) else sparse

    return either


def _add_dense_row(table: Any, row: int, scale: float, out: np.ndarray) -> None:
    for j in range(table.shape[1]):
        out[j] += scale * table[row, j]


def _add_sparse_row(table: Any, row: int, scale: float, out: np.ndarray) -> None:
    for entry in range(table.indptr[row], table.indptr[row + 1]):
        out[table.indices[entry]] += scale * table.data[entry]


add_row = by_layout(_add_dense_row, _add_sparse_row)
