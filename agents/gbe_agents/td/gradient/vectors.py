"""What a gradient step does with features, traces and weights, for dense and for sparse features.

`at` holds the row of the traces, that of the step's features, and that of the next state's.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from gbe_agents.td.traces.recursion import dense_step
from gbe_agents.td.traces.rows import Sparse, by_layout

# The rows of `vectors`. The residual sums e delta, the experience is the quick start's, and the last is 0 between uses.
THETA, X, LAG, RESIDUAL, EXPERIENCE, SCRATCH = range(6)


def _dense_row(
    table: np.ndarray, slots: tuple[int, ...], traces: np.ndarray, coefficients: Any, t: int, base: int
) -> int:
    """The row of `traces` that holds step t's.

    Dense ones are worked out here, and never leave the processor's cache.
    """
    dense_step(slots, table, coefficients, t, traces, None)
    return 0


def _sparse_row(table: Sparse, slots: tuple[int, ...], traces: Sparse, coefficients: Any, t: int, base: int) -> int:
    return t - base


def _dense_products(
    table: np.ndarray,
    slots: tuple[int, ...],
    traces: np.ndarray,
    at: tuple[int, int, int],
    vectors: np.ndarray,
    e_x: np.ndarray,
) -> tuple[float, float, float]:
    row, t, after = at
    value = following = phi_x = first = 0.0
    for j in range(table.shape[1]):
        value += table[t, j] * vectors[THETA, j]
        following += table[after, j] * vectors[THETA, j]
        phi_x += table[t, j] * vectors[X, j]
        first += traces[row, 0, j] * vectors[X, j]
    e_x[0] = first
    for k in range(1, len(slots)):
        other = 0.0
        for j in range(table.shape[1]):
            other += traces[row, k, j] * vectors[X, j]
        e_x[k] = other
    return value, following, phi_x


def _sparse_products(
    table: Sparse,
    slots: tuple[int, ...],
    traces: Sparse,
    at: tuple[int, int, int],
    vectors: np.ndarray,
    e_x: np.ndarray,
) -> tuple[float, float, float]:
    row, t, after = at
    value = following = phi_x = 0.0
    for entry in range(table.indptr[t], table.indptr[t + 1]):
        value += table.data[entry] * vectors[THETA, table.indices[entry]]
        phi_x += table.data[entry] * vectors[X, table.indices[entry]]
    for entry in range(table.indptr[after], table.indptr[after + 1]):
        following += table.data[entry] * vectors[THETA, table.indices[entry]]
    for k in range(len(slots)):
        total = 0.0
        for entry in range(traces.indptr[row], traces.indptr[row + 1]):
            total += traces.data[entry, k] * vectors[X, traces.indices[entry]]
        e_x[k] = total
    return value, following, phi_x


@register_jitable(inline="always")
def shift(theta: np.ndarray, lag: np.ndarray, j: int, change: float, mass: float) -> float:
    """Change one stored weight. Returns the change in their squared norm."""
    growth = change * (2 * theta[j] + change)
    theta[j] += change
    if mass != 0:
        lag[j] += mass * change
    return growth


def _dense_move(
    table: np.ndarray,
    slots: tuple[int, ...],
    traces: np.ndarray,
    at: tuple[int, int, int],
    arrays: tuple[np.ndarray, ...],
    by: tuple[float, ...],
    mass: float,
) -> float:
    (row, t, after), (theta, x, lag, residual) = at, arrays
    theta_e, theta_phi, theta_after, x_e, x_phi, delta = by
    growth = 0.0
    for j in range(table.shape[1]):
        e = traces[row, 0, j]
        phi = table[t, j]
        for k in range(1, len(slots)):
            e += traces[row, k, j]
        growth += shift(theta, lag, j, theta_e * e + theta_phi * phi + theta_after * table[after, j], mass)
        x[j] += x_e * e + x_phi * phi
        residual[j] += delta * e
    return growth


def _sparse_move(
    table: Sparse,
    slots: tuple[int, ...],
    traces: Sparse,
    at: tuple[int, int, int],
    arrays: tuple[np.ndarray, ...],
    by: tuple[float, ...],
    mass: float,
) -> float:
    (row, t, after), (theta, x, lag, residual) = at, arrays
    theta_e, theta_phi, theta_after, x_e, x_phi, delta = by
    growth = 0.0
    if delta != 0:
        for entry in range(traces.indptr[row], traces.indptr[row + 1]):
            e = 0.0
            for k in range(len(slots)):
                e += traces.data[entry, k]
            growth += shift(theta, lag, traces.indices[entry], theta_e * e, mass)
            x[traces.indices[entry]] += x_e * e
            residual[traces.indices[entry]] += delta * e
    for entry in range(table.indptr[t], table.indptr[t + 1]):
        growth += shift(theta, lag, table.indices[entry], theta_phi * table.data[entry], mass)
        x[table.indices[entry]] += x_phi * table.data[entry]
    for entry in range(table.indptr[after], table.indptr[after + 1]):
        growth += shift(theta, lag, table.indices[entry], theta_after * table.data[entry], mass)
    return growth


def _dense_trace_entries(table: np.ndarray, traces: np.ndarray, row: int) -> tuple[int, int]:
    return 0, table.shape[1]


def _sparse_trace_entries(table: Sparse, traces: Sparse, row: int) -> tuple[int, int]:
    return np.int64(traces.indptr[row]), np.int64(traces.indptr[row + 1])  # type: ignore[return-value]


def _dense_trace_entry(
    table: np.ndarray, slots: tuple[int, ...], traces: np.ndarray, row: int, entry: int
) -> tuple[Any, float]:
    value = 0.0
    for k in range(len(slots)):
        value += traces[row, k, np.uint32(entry)]
    return np.uint32(entry), value


def _sparse_trace_entry(
    table: Sparse, slots: tuple[int, ...], traces: Sparse, row: int, entry: int
) -> tuple[Any, float]:
    value = 0.0
    for k in range(len(slots)):
        value += traces.data[np.uint32(entry), k]
    return traces.indices[np.uint32(entry)], value


trace_row = by_layout(_dense_row, _sparse_row)
products = by_layout(_dense_products, _sparse_products)
move = by_layout(_dense_move, _sparse_move)
trace_entries = by_layout(_dense_trace_entries, _sparse_trace_entries)
"""Gives the first entry of a trace, and the one after its last."""
trace_entry = by_layout(_dense_trace_entry, _sparse_trace_entry)
"""Gives an entry's feature, and the sum of the traces there."""
