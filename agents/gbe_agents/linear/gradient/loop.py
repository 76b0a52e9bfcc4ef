"""The compiled loop of the gradient methods.

Nothing here touches all the weights at every step, so sparse features cost only their trace's support:

- theta and x are each a scale times a stored vector. Projection and TDRC's decay change the scale alone.
- The weighted sum of past thetas is `MASS * stored theta - LAG`, where LAG gathers each change of the stored
  vector times the MASS before it.

GTDb's correction needs the next step's carry. A step uses the carry that it expects (0 for action values,
where the next action decides) and leaves in `pending` what the next step needs to make up any difference.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numba.extending import register_jitable

from gbe_agents.traces.recursion import dense_step
from gbe_agents.traces.rows import FAST, Sparse, Table, by_layout

TD, GTDA, GTDB, TDRC = range(4)
NAMES = ("TD", "GTDa", "GTDb", "TDRC")
THETA, X, LAG, RESIDUAL = range(4)  # rows of `vectors`; the last sums e delta
THETA_SCALE, X_SCALE, SQUARE, MASS, TOTAL, TYPICAL = range(6)  # entries of `scalars`
EXPECTED, OWED, TRACED_VALUE = range(3)  # rows of `pending`
SMALLEST_SCALE = 1e-3
BLOW_UP = 1e6  # times the largest reward or first value


class Span(NamedTuple):
    """Which steps of a stretch to learn from."""

    first: int
    stop: int
    base: int  # the step at which the traces start
    before: int  # the table's row for the state that the step before step 0 led to
    position: int  # how many steps earlier stretches held


class PerStep(NamedTuple):
    """The interest and the step sizes may be one number for all steps."""

    following: np.ndarray
    ratios: np.ndarray
    discounts: np.ndarray
    rewards: np.ndarray
    interest: np.ndarray
    alphas: np.ndarray
    etas: np.ndarray


class Settings(NamedTuple):
    kind: int
    radius: float
    averaged: bool
    looks_ahead: bool  # whether the next step's carry is known before its action
    alpha_factor: float
    eta_factor: float


class State(NamedTuple):
    """The arrays that the loop changes."""

    vectors: np.ndarray
    scalars: np.ndarray
    pending: np.ndarray
    moments: np.ndarray
    e_x: np.ndarray  # each trace's product with x


def first_scalars(theta: np.ndarray) -> np.ndarray:
    return np.array([1.0, 1.0, theta @ theta, 0.0, 0.0, np.abs(theta).sum()])


def weights(vectors: np.ndarray, scalars: np.ndarray, averaged: bool) -> np.ndarray:
    if averaged and scalars[TOTAL]:
        return (scalars[MASS] * vectors[THETA] - vectors[LAG]) / scalars[TOTAL]
    return scalars[THETA_SCALE] * vectors[THETA]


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
def _shift(theta: np.ndarray, lag: np.ndarray, j: int, change: float, mass: float) -> float:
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
        growth += _shift(theta, lag, j, theta_e * e + theta_phi * phi + theta_after * table[after, j], mass)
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
            growth += _shift(theta, lag, traces.indices[entry], theta_e * e, mass)
            x[traces.indices[entry]] += x_e * e
            residual[traces.indices[entry]] += delta * e
    for entry in range(table.indptr[t], table.indptr[t + 1]):
        growth += _shift(theta, lag, table.indices[entry], theta_phi * table.data[entry], mass)
        x[table.indices[entry]] += x_phi * table.data[entry]
    for entry in range(table.indptr[after], table.indptr[after + 1]):
        growth += _shift(theta, lag, table.indices[entry], theta_after * table.data[entry], mass)
    return growth


@register_jitable(inline="always")
def _of(values: np.ndarray, t: int) -> float:
    return values[np.uint32(min(t, len(values) - 1))]


@register_jitable(inline="always")
def _count(moments: np.ndarray, delta: float, value: float, stiffness: float, earned: float, starts: bool) -> None:
    """In the order of `history.Moments`."""
    moments[0] += 1.0
    moments[1] += delta * delta
    moments[2] += value
    moments[3] += value * value
    moments[4] += stiffness
    moments[5] += earned
    if starts:
        moments[6] += 1.0
        moments[7] += value
        moments[8] += value * value


_row = by_layout(_dense_row, _sparse_row)
_products = by_layout(_dense_products, _sparse_products)
_move = by_layout(_dense_move, _sparse_move)


@njit(cache=True, fastmath=FAST, error_model="numpy", _nrt=False)  # with no counting of references to arrays
def run(
    slots: tuple[int, ...],
    table: Table,
    traces: Table,
    coefficients: Any,
    span: Span,
    per_step: PerStep,
    settings: Settings,
    state: State,
) -> int:
    """Learn from a span of steps. Returns the step at which the weights blew up, or -1."""
    first, stop, base, before, position = span
    following, ratios, discounts, rewards, interest, alphas, etas = per_step
    _, _, _, cuts, carries, _ = coefficients
    kind, radius, averaged, looks_ahead, alpha_factor, eta_factor = settings
    vectors, scalars, pending, moments, e_x = state
    arrays = theta, x, lag, _ = vectors[THETA], vectors[X], vectors[LAG], vectors[RESIDUAL]
    scale = scalars[THETA_SCALE]
    x_scale = scalars[X_SCALE]
    square = scalars[SQUARE]
    mass = scalars[MASS]
    total = scalars[TOTAL]
    typical = scalars[TYPICAL]
    for t in range(first, stop):
        at = (_row(table, slots, traces, coefficients, t, base), t, following[t])
        owed = 0.0
        for k in range(len(slots)):
            owed += ((0.0 if cuts[t] else carries[t, k]) - pending[EXPECTED, k]) * pending[OWED, k]
        if owed != 0:
            expected = (np.int64(following[t - 1]) if t else before) if looks_ahead else t
            square += _move(
                table, slots, traces, (at[0], expected, at[2]), arrays, (0.0, owed / scale, 0.0, 0.0, 0.0, 0.0), mass
            )

        value, next_value, phi_x = _products(table, slots, traces, at, vectors, e_x)
        value = scale * value
        next_value = scale * next_value
        phi_x = x_scale * phi_x
        typical = max(typical, abs(rewards[t]))
        if not abs(value) + abs(phi_x) <= BLOW_UP * typical:
            return t
        rho = ratios[t]
        discount = discounts[t]
        alpha = alpha_factor * _of(alphas, t)
        eta = 0.0 if kind == TD else eta_factor * _of(etas, t)
        delta = rho * (rewards[t] + discount * next_value - value)
        pending[TRACED_VALUE, 0] = value + (0.0 if cuts[t] else carries[t, 0] * pending[TRACED_VALUE, 0])
        traced = pending[TRACED_VALUE, 0] * rho
        _count(moments, delta, value, traced * (value - discount * next_value), traced * rewards[t], cuts[t])

        theta_e, theta_phi, theta_after = (0.0 if kind == GTDA else alpha * delta), 0.0, 0.0
        for k in range(len(slots)):
            correction = alpha * x_scale * e_x[k]
            theta_after -= rho * discount * correction
            if kind == GTDA:
                theta_phi += rho * correction
            else:
                pending[EXPECTED, k], pending[OWED, k] = (
                    (carries[t + 1, k] if looks_ahead else 0.0),
                    correction,
                )
                theta_after += pending[EXPECTED, k] * correction
        if kind == TDRC:
            x_scale *= 1 - eta
            if not SMALLEST_SCALE < abs(x_scale) <= 1:
                for j in range(len(x)):
                    x[j] *= x_scale
                x_scale = 1.0
        per_theta = 1 / scale
        per_x = eta / x_scale
        by = (theta_e * per_theta, theta_phi * per_theta, theta_after * per_theta)
        x_by = (per_x * delta, -per_x * _of(interest, t) * phi_x, delta)
        square += _move(table, slots, traces, at, arrays, by + x_by, mass)

        if scale * scale * square > radius * radius:
            scale = radius / math.sqrt(square)
            if scale < SMALLEST_SCALE:
                square = 0.0
                for j in range(len(theta)):
                    lag[j] -= mass * theta[j]
                    theta[j] *= scale
                    square += theta[j] * theta[j]
                scale, mass = 1.0, 0.0
        if averaged:
            number = position + t + 1.0
            mass += number * number * scale
            total += number * number
    scalars[THETA_SCALE], scalars[X_SCALE], scalars[SQUARE] = scale, x_scale, square
    scalars[MASS], scalars[TOTAL], scalars[TYPICAL] = mass, total, typical
    return -1
