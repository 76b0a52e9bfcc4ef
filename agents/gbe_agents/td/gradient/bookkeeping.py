"""What the compiled loop keeps up besides the moves: the weights' scales, their mean, and the sums for a report."""

import math
from typing import Any

import numpy as np

from gbe_agents.td.gradient.lanes import add, anywhere, get, inlined, put
from gbe_agents.td.gradient.layout import (
    LAG,
    MASS,
    MOMENTS,
    SQUARE,
    THETA,
    THETA_SCALE,
    TOTAL,
    TYPICAL,
    VALUE_TRACE,
    X_SCALE,
    Records,
    State,
    X,
)

SMALLEST_SCALE = 1e-3  # below which a scale is multiplied into the stored vector
BLOW_UP = 1e6  # times the largest reward or first value


@inlined
def mean_theta(theta: Any, lag: Any, mass: Any, total: Any) -> Any:
    return (mass * theta - lag) / total


@inlined
def record_weights(state: State, averages: bool, records: Records, done: int, steps: int) -> int:
    """Write down the weights for each time up to so many `steps`. Return for how many times that has been `done`."""
    vectors, scalars = state.vectors, state.scalars
    while done < len(records.times) and records.times[done] <= steps:
        for j in range(vectors.shape[1]):
            theta = get(scalars, THETA_SCALE) * get(vectors, (THETA, j))
            if averages:
                theta = mean_theta(
                    get(vectors, (THETA, j)), get(vectors, (LAG, j)), get(scalars, MASS), get(scalars, TOTAL)
                )
            put(records.thetas, (done, j), theta)
        done += 1
    return done


@inlined
def has_blown_up(scalars: np.ndarray, size: Any, reward: Any) -> bool:
    typical = max(get(scalars, TYPICAL), abs(reward))
    put(scalars, TYPICAL, typical)
    return anywhere(size > BLOW_UP * typical)


@inlined
def count_moments(state: State, carry: Any, is_start: bool, numbers: Any) -> None:
    """In the order of `history.Moments`."""
    delta, rho, reward, value, onward_value = numbers
    scalars = state.scalars
    traced = value + carry * get(state.links, (0, VALUE_TRACE))
    put(state.links, (0, VALUE_TRACE), traced)
    add(scalars, MOMENTS, 1.0)
    add(scalars, MOMENTS + 2, value)
    add(scalars, MOMENTS + 3, value * value)
    if anywhere(rho != 0):
        add(scalars, MOMENTS + 1, delta * delta)
        add(scalars, MOMENTS + 4, traced * rho * (value - onward_value))
        add(scalars, MOMENTS + 5, traced * rho * reward)
    if is_start:
        add(scalars, MOMENTS + 6, 1.0)
        add(scalars, MOMENTS + 7, value)
        add(scalars, MOMENTS + 8, value * value)


@inlined
def decay_x(state: State, kept: Any) -> Any:
    """Multiply x by a number, which as a rule changes its scale alone. Return that scale."""
    scale = get(state.scalars, X_SCALE) * kept
    if anywhere(abs(scale) <= SMALLEST_SCALE) or anywhere(abs(scale) > 1):
        for j in range(state.vectors.shape[1]):
            put(state.vectors, (X, j), scale * get(state.vectors, (X, j)))
        scale = 1.0
    put(state.scalars, X_SCALE, scale)
    return scale


@inlined
def project(state: State, growth: Any, radius: Any) -> None:
    """Bring theta within the radius, which as a rule changes its scale alone."""
    vectors, scalars = state.vectors, state.scalars
    square = get(scalars, SQUARE) + growth
    scale = np.fmin(get(scalars, THETA_SCALE), radius / math.sqrt(square))
    if anywhere(scale <= SMALLEST_SCALE):
        square = 0.0
        for j in range(vectors.shape[1]):
            stored = get(vectors, (THETA, j))
            add(vectors, (LAG, j), -get(scalars, MASS) * stored)
            put(vectors, (THETA, j), scale * stored)
            square += scale * stored * scale * stored
        scale = 1.0
        put(scalars, MASS, 0.0)
    put(scalars, SQUARE, square)
    put(scalars, THETA_SCALE, scale)


@inlined
def count_in_mean(scalars: np.ndarray, number: float) -> None:
    """Step number t counts t^2 times."""
    add(scalars, MASS, number * number * get(scalars, THETA_SCALE))
    add(scalars, TOTAL, number * number)
