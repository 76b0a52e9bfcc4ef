"""A TD step that is large while a feature is new, and fades as it is met. The default step sizes add it to their own.

    alpha_j = gain / (sum so far of n rho |e_j phi_j|)          theta += alpha e delta / (1 + sum of alpha rho |e phi|)

Here n is the number of features that are on at once, so the sum is about the diagonal of LSTD's matrix. The division is
that of implicit TD, which never steps past the target.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from gbe_agents.td.gradient.vectors import EXPERIENCE, LAG, SCRATCH, THETA, shift, trace_entries, trace_entry
from gbe_agents.td.traces.rows import FAST, Table, add_row, by_layout


@register_jitable(fastmath=FAST, error_model="numpy", forceinline=True, _nrt=False)
def quick_step(table: Table, slots: tuple[int, ...], traces: Table, at: Any, vectors: np.ndarray, by: Any) -> float:
    """Move the stored weights, and return the change in their squared norm."""
    row, t, _ = at
    gain, rho, delta, mass = by
    total, square = sizes(table, t)
    if square == 0:
        return 0.0
    active = total * total / square
    least = gain * square  # of the experience, so that no step size exceeds 1 / |phi|^2
    reach = add_experience(table, slots, traces, at, vectors, (rho * active, least)) * gain * rho
    factor = gain * delta / (1 + reach)
    growth = 0.0
    first, stop = trace_entries(table, traces, row)
    for entry in range(first, stop):
        feature, e = trace_entry(table, slots, traces, row, entry)
        growth += shift(
            vectors[THETA], vectors[LAG], feature, factor * e / (vectors[EXPERIENCE, feature] + least), mass
        )
    return growth


def _dense_sizes(table: Any, t: int) -> tuple[float, float]:
    total = square = 0.0
    for j in range(table.shape[1]):
        total += abs(table[t, j])
        square += table[t, j] * table[t, j]
    return total, square


def _sparse_sizes(table: Any, t: int) -> tuple[float, float]:
    total = square = 0.0
    for entry in range(table.indptr[t], table.indptr[t + 1]):
        total += abs(table.data[entry])
        square += table.data[entry] * table.data[entry]
    return total, square


def _dense_add_experience(table: Any, slots: Any, traces: Any, at: Any, vectors: np.ndarray, by: Any) -> float:
    row, t, _ = at
    weight, least = by
    reach = 0.0
    for j in range(table.shape[1]):
        overlap = abs(trace_entry(table, slots, traces, row, j)[1] * table[t, j])
        vectors[EXPERIENCE, j] += weight * overlap
        reach += overlap / (vectors[EXPERIENCE, j] + least)
    return reach


def _sparse_add_experience(table: Any, slots: Any, traces: Any, at: Any, vectors: np.ndarray, by: Any) -> float:
    row, t, _ = at
    weight, least = by
    scratch = vectors[SCRATCH]
    add_row(table, t, 1.0, scratch)
    reach = 0.0
    first, stop = trace_entries(table, traces, row)
    for entry in range(first, stop):
        feature, e = trace_entry(table, slots, traces, row, entry)
        if scratch[feature] != 0:
            overlap = abs(e * scratch[feature])
            vectors[EXPERIENCE, feature] += weight * overlap
            reach += overlap / (vectors[EXPERIENCE, feature] + least)
    add_row(table, t, -1.0, scratch)
    return reach


sizes = by_layout(_dense_sizes, _sparse_sizes)
"""Gives the sum of a row's absolute values, and of its squares."""
add_experience = by_layout(_dense_add_experience, _sparse_add_experience)
"""Counts a step in, and gives the sum of |e phi| over the experience."""
