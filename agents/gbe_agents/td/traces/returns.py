"""Discounted sums along a log, backwards and forwards."""

import numpy as np
from numba import njit


@njit(cache=True)
def sums_ahead(terms: np.ndarray, onward: np.ndarray) -> np.ndarray:
    """sums[:, t] = terms[:, t] + onward[t] * sums[:, t + 1]"""
    sums = terms.astype(np.float64)
    for row in sums:
        for t in range(len(row) - 2, -1, -1):
            row[t] += onward[t] * row[t + 1]
    return sums


@njit(cache=True)
def sums_behind(terms: np.ndarray, inward: np.ndarray, before: float) -> np.ndarray:
    """sums[t] = terms[t] + inward[t] * sums[t - 1], from the sum `before` the first row."""
    sums = np.empty(len(terms))
    for t in range(len(terms)):
        before = sums[t] = terms[t] + inward[t] * before
    return sums
