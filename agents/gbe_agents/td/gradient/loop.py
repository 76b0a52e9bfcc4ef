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

from gbe_agents.td.gradient.quick_start import quick_step
from gbe_agents.td.gradient.vectors import (
    LAG,
    RESIDUAL,
    SCRATCH,
    THETA,
    X,
    move,
    products,
    trace_entries,
    trace_entry,
    trace_row,
)
from gbe_agents.td.traces.rows import FAST, Table, add_row, row_times

TD, GTDA, GTDB, TDRC, HTD, PROXIMAL = range(6)
# The entries of `scalars`. The last three are the quick start's gain, and the largest reward and discount so far.
THETA_SCALE, X_SCALE, SQUARE, MASS, TOTAL, TYPICAL, QUICK, MOST_REWARD, MOST_DISCOUNT = range(9)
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
    regularization: float  # TDRC's beta


class State(NamedTuple):
    """The arrays that the loop changes."""

    vectors: np.ndarray
    scalars: np.ndarray
    pending: np.ndarray
    moments: np.ndarray
    e_x: np.ndarray  # each trace's product with x


def first_scalars(theta: np.ndarray, quick_gain: float) -> np.ndarray:
    return np.array([1.0, 1.0, theta @ theta, 0.0, 0.0, np.abs(theta).sum(), quick_gain, 0.0, 0.0])


def weights(vectors: np.ndarray, scalars: np.ndarray, averaged: bool) -> np.ndarray:
    if averaged and scalars[TOTAL]:
        return (scalars[MASS] * vectors[THETA] - vectors[LAG]) / scalars[TOTAL]
    return scalars[THETA_SCALE] * vectors[THETA]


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


@register_jitable(inline="always")
def _restrain(scalars: np.ndarray, value: float, reward: float, discount: float) -> bool:
    """Return whether a value is far beyond what the rewards allow. That halves the quick start, which is plain TD."""
    scalars[MOST_REWARD] = max(scalars[MOST_REWARD], abs(reward))
    scalars[MOST_DISCOUNT] = max(scalars[MOST_DISCOUNT], discount)
    is_beyond = abs(value) * (1 - scalars[MOST_DISCOUNT]) > 2 * scalars[MOST_REWARD]
    if is_beyond:
        scalars[QUICK] = scalars[QUICK] / 2 if scalars[QUICK] > 1e-3 else 0.0
    return is_beyond


@register_jitable(fastmath=FAST, error_model="numpy", forceinline=True, _nrt=False)
def _overlaps(
    table: Table, slots: tuple[int, ...], traces: Table, at: Any, discount: float, scratch: np.ndarray
) -> Any:
    """Return e.e, e.phi, phi.phi and |phi - g phi'|^2, from which the half step of Proximal GTD2 follows."""
    row, t, after = at
    add_row(table, t, 1.0, scratch)
    phi_phi = row_times(table, t, scratch)
    phi_after = row_times(table, after, scratch)
    e_e = e_phi = 0.0
    first, stop = trace_entries(table, traces, row)
    for entry in range(first, stop):
        feature, e = trace_entry(table, slots, traces, row, entry)
        e_e += e * e
        e_phi += e * scratch[feature]
    add_row(table, t, -1.0, scratch)
    add_row(table, after, 1.0, scratch)
    after_after = row_times(table, after, scratch)
    add_row(table, after, -1.0, scratch)
    return e_e, e_phi, phi_phi, phi_phi - 2 * discount * phi_after + discount**2 * after_after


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
    kind, radius, averaged, looks_ahead, alpha_factor, eta_factor, regularization = settings
    vectors, scalars, pending, moments, e_x = state
    arrays = theta, x, lag, _ = vectors[THETA], vectors[X], vectors[LAG], vectors[RESIDUAL]
    scale = scalars[THETA_SCALE]
    x_scale = scalars[X_SCALE]
    square = scalars[SQUARE]
    mass = scalars[MASS]
    total = scalars[TOTAL]
    typical = scalars[TYPICAL]
    for t in range(first, stop):
        at = (trace_row(table, slots, traces, coefficients, t, base), t, following[t])
        owed = 0.0
        for k in range(len(slots)):
            owed += ((0.0 if cuts[t] else carries[t, k]) - pending[EXPECTED, k]) * pending[OWED, k]
        if owed != 0:
            expected = (np.int64(following[t - 1]) if t else before) if looks_ahead else t
            square += move(
                table, slots, traces, (at[0], expected, at[2]), arrays, (0.0, owed / scale, 0.0, 0.0, 0.0, 0.0), mass
            )

        value, next_value, phi_x = products(table, slots, traces, at, vectors, e_x)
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

        if scalars[QUICK] != 0:
            is_beyond = _restrain(scalars, value, rewards[t], discount)
            if rho != 0 and not is_beyond:
                steps = scalars[QUICK], rho, delta / scale, mass
                if kind == HTD:
                    square += quick_step(table, slots[:1], traces, at, vectors, steps)
                else:
                    square += quick_step(table, slots, traces, at, vectors, steps)
        if kind == PROXIMAL:
            e_e, e_phi, phi_phi, squared_difference = _overlaps(table, slots, traces, at, discount, vectors[SCRATCH])
            pull = _of(interest, t) * phi_x
            whole_e_x = e_x.sum()
            e_x[:] = 0.0
            e_x[0] = whole_e_x + eta * (delta * e_e - pull * e_phi)
            phi_x += eta * (delta * e_phi - pull * phi_phi)
            delta -= alpha * rho * rho * whole_e_x * squared_difference
        follows_x = kind in (GTDA, PROXIMAL)
        theta_e = 0.0 if follows_x else alpha * delta
        theta_phi = theta_after = 0.0
        for k in range(0 if kind == HTD else len(slots)):
            correction = alpha * x_scale * e_x[k]
            theta_after -= rho * discount * correction
            if follows_x:
                theta_phi += rho * correction
            else:
                pending[EXPECTED, k], pending[OWED, k] = (
                    (carries[t + 1, k] if looks_ahead else 0.0),
                    correction,
                )
                theta_after += pending[EXPECTED, k] * correction
        if kind == TDRC:
            x_scale *= 1 - eta * regularization
            if not SMALLEST_SCALE < abs(x_scale) <= 1:
                for j in range(len(x)):
                    x[j] *= x_scale
                x_scale = 1.0
        per_theta = 1 / scale
        per_x = eta / x_scale
        by = (theta_e * per_theta, theta_phi * per_theta, theta_after * per_theta)
        x_by = (per_x * delta, -per_x * _of(interest, t) * phi_x, delta)
        if kind == HTD:
            on_policy = e_x[len(slots) - 1]
            correction = alpha * (rho * e_x[0] - on_policy) * per_theta
            hybrid = (by[0], correction, -discount * correction, x_by[0], -eta * on_policy, delta)
            square += move(table, slots[:1], traces, at, arrays, hybrid, mass)
            add_row(table, at[2], eta * discount * on_policy, x)
        else:
            square += move(table, slots, traces, at, arrays, by + x_by, mass)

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
