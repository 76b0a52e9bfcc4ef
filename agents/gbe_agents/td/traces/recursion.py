"""The trace recursion for those who need the traces themselves, as LSTD does, on dense and on sparse features.

    carry_t = min(gain_t, limit_t / |e_{t-1}|)          e_t = carry_t * e_{t-1} + feed_t * phi_t

Several traces advance side by side. Their number is the length of the tuple `slots`, which makes it a
constant to the compiler. `gain`, `limit` and `feed` are indexed [trace, step], with size 1 along an axis on
which they do not vary. Each kernel records |e_{t-1}| in `norms[t]` and the carry into step t, before any
cut, in `carries[t]`. It goes one step past its last row.
"""

import math
from typing import Any

import numpy as np
from numba import njit
from numba.extending import register_jitable

from gbe_agents.td.traces.rows import FAST, add_row

NEGLIGIBLE = 1e-17  # of a trace's norm: smaller entries leave a sparse trace, or its support would only grow


@register_jitable(inline="always")
def _at(values: np.ndarray, k: int, t: int) -> float:
    return values[min(k, values.shape[0] - 1), min(t, values.shape[1] - 1)]


@register_jitable(error_model="numpy", forceinline=True, _nrt=False)
def _carry(gain: np.ndarray, limit: np.ndarray, k: int, t: int, norm: float) -> float:
    carry = _at(gain, k, t)
    most = _at(limit, k, t)
    return most / norm if carry * norm > most else carry


@njit(cache=True, fastmath=FAST)
def step_trace(trace: np.ndarray, carry: float, table: Any, row: int, feed: float) -> np.ndarray:
    """One step of one trace, for rules that run in Python."""
    trace = carry * trace
    add_row(table, row, feed, trace)
    return trace


@njit(cache=True, fastmath=FAST, error_model="numpy", _nrt=False)
def dense_traces(slots: Any, table: np.ndarray, coefficients: Any, last: np.ndarray, out: np.ndarray) -> None:
    """Move the traces in `last[k]` along, and copy each step's into `out[t, k]`."""
    gain, limit, feed, cuts, carries, norms = coefficients
    for k in range(len(slots)):
        carries[0, k] = _carry(gain, limit, k, 0, norms[0, k])
    for t in range(len(out)):
        for k in range(len(slots)):
            carry = 0.0 if cuts[t] else carries[t, k]
            weight = _at(feed, k, t)
            square = 0.0
            for j in range(table.shape[1]):
                value = out[t, k, j] = last[k, j] = carry * last[k, j] + weight * table[t, j]
                square += value * value
            norm = norms[t + 1, k] = math.sqrt(square)
            carries[t + 1, k] = _carry(gain, limit, k, t + 1, norm)


@njit(cache=True, fastmath=FAST, error_model="numpy")
def sparse_traces(
    slots: Any, table: Any, coefficients: Any, unused: np.ndarray, first: int, out: Any, places: np.ndarray
) -> int:
    """Write compressed rows from step `first` on, until the data end or `out` is full. Returns the next step.

    Row 0 of `out` holds the traces so far. The traces share one support, and `values[entry, k]` is trace k's.
    `places[j]` remembers where column j was last written. Steps marked `unused` get an empty trace.
    """
    gain, limit, feed, cuts, carries, norms = coefficients
    indptr, indices, values = out
    one = np.uint64(1)
    before = np.uint64(0)
    end = np.uint64(indptr[1])
    t = first
    while True:
        alive = False
        for k in range(len(slots)):
            carries[t, k] = _carry(gain, limit, k, t, norms[t, k])
            alive |= carries[t, k] != 0
        if t == len(cuts):
            return t
        if unused[t]:
            t += 1
            for k in range(len(slots)):
                norms[t, k] = 0.0
            before = indptr[t - first + 1] = end
            continue
        low = table.indptr[t]
        high = table.indptr[t + 1]
        if end + (end - before) + (high - low) > len(indices):
            return t
        begin = end
        if alive and not cuts[t]:
            for entry in range(before, begin):
                keep = False
                for k in range(len(slots)):
                    values[end, k] = carries[t, k] * values[entry, k]
                    keep |= abs(values[end, k]) > NEGLIGIBLE * norms[t, k]
                indices[end] = indices[entry]
                places[indices[entry]] = end
                end += np.uint64(keep)
        for entry in range(low, high):
            column = table.indices[entry]
            place = places[column]
            if not (begin <= place < end and indices[place] == column):
                place, end = end, end + one
                indices[place], places[column] = column, place
                for k in range(len(slots)):
                    values[place, k] = 0.0
            for k in range(len(slots)):
                values[place, k] += _at(feed, k, t) * table.data[entry]
        t += 1
        for k in range(len(slots)):
            square = 0.0
            for entry in range(begin, end):
                square += values[entry, k] * values[entry, k]
            norms[t, k] = math.sqrt(square)
        before = begin
        indptr[t - first + 1] = end
