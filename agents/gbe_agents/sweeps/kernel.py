"""The compiled loop of a sweep: one prediction on one run, under many settings at once.

The settings are the innermost axis of every array, so each line here becomes a few vector instructions. They share
each step's features and ratio, and with those the set of features that a trace holds.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numba.extending import register_jitable

LANES = 128  # settings side by side. Their weights and traces then fit the first cache on small problems.
TD, ETD, GTDA, GTDB, HTD, PROXIMAL = range(6)  # TDRC is GTDb with a decay
# The rows of `settings`. A trace is carried by LAMBDA * discount * min(BY_RATIO * rho, BY_TARGET * pi, CAP).
ALPHA, ETA, DECAY = range(3)
LAMBDA, BY_RATIO, BY_TARGET, CAP, BOUND = range(3, 8)
FOLLOW_ON_BETA, FOLLOW_ON_DISCOUNT, FOLLOW_ON_BOUND = range(8, 11)
NONE = 1e30  # in place of a limit that a setting does not have
ZERO, ONE = np.float32(0), np.float32(1)
inlined = register_jitable(fastmath={"contract"}, error_model="numpy", forceinline=True, _nrt=False)


class Stream(NamedTuple):
    """The steps at which one prediction can learn. `numbers` are their places in the run, and rows index features."""

    numbers: np.ndarray
    rows: np.ndarray
    next_rows: np.ndarray
    is_first: np.ndarray  # of a trace
    is_last: np.ndarray  # before a time limit
    ratios: np.ndarray
    target_probs: np.ndarray
    behavior_probs: np.ndarray
    discounts: np.ndarray
    rewards: np.ndarray
    interest: np.ndarray


class Judge(NamedTuple):
    """Before each step of `times`, the squared error is |matrix @ weights - targets|^2 + floor."""

    times: np.ndarray
    matrix: np.ndarray
    targets: np.ndarray
    floor: float


@inlined
def _times_row(table: Any, row: int, weights: np.ndarray, out: np.ndarray) -> None:
    indptr, indices, values = table
    for lane in range(LANES):
        out[lane] = ZERO
    for entry in range(indptr[row], indptr[row + 1]):
        value = values[entry]
        feature = indices[entry]
        for lane in range(LANES):
            out[lane] += value * weights[feature, lane]


@inlined
def _add_row(table: Any, row: int, factors: np.ndarray, weights: np.ndarray) -> None:
    indptr, indices, values = table
    for entry in range(indptr[row], indptr[row + 1]):
        value = values[entry]
        feature = indices[entry]
        for lane in range(LANES):
            weights[feature, lane] += value * factors[lane]


@inlined
def _times_trace(support: np.ndarray, trace: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    for lane in range(LANES):
        out[lane] = ZERO
    for feature in support:
        for lane in range(LANES):
            out[lane] += trace[feature, lane] * weights[feature, lane]


@inlined
def _add_trace(support: np.ndarray, trace: np.ndarray, factors: np.ndarray, weights: np.ndarray) -> None:
    for feature in support:
        for lane in range(LANES):
            weights[feature, lane] += factors[lane] * trace[feature, lane]


@inlined
def _scale(support: np.ndarray, factors: np.ndarray, trace: np.ndarray) -> None:
    for feature in support:
        for lane in range(LANES):
            trace[feature, lane] *= factors[lane]


@inlined
def _next_carry(settings: np.ndarray, discount: float, rho: float, pi: float, scale: float, carry: np.ndarray) -> None:
    for lane in range(LANES):
        ratio = min(settings[BY_RATIO, lane] * rho, settings[BY_TARGET, lane] * pi, settings[CAP, lane] * scale)
        carry[lane] = settings[LAMBDA, lane] * discount * ratio


@inlined
def _bound(
    settings: np.ndarray, support: np.ndarray, trace: np.ndarray, squares: np.ndarray, carry: np.ndarray
) -> None:
    _times_trace(support, trace, trace, squares)
    for lane in range(LANES):
        carry[lane] = min(carry[lane], settings[BOUND, lane] / np.sqrt(squares[lane] + np.float32(1e-30)))


@inlined
def _decay(settings: np.ndarray, steps: int, power: np.ndarray, factors: np.ndarray) -> None:
    """Set the factors to TDRC's decay over some steps, by repeated squaring."""
    for lane in range(LANES):
        power[lane] = ONE - settings[DECAY, lane]
        factors[lane] = ONE
    while steps:
        if steps & 1:
            for lane in range(LANES):
                factors[lane] *= power[lane]
        for lane in range(LANES):
            square = power[lane] * power[lane]
            power[lane] = square if square > 1e-15 else ZERO  # smaller numbers would slow the processor
        steps >>= 1


@inlined
def _judge(judge: Any, theta: np.ndarray, gaps: np.ndarray, squares: np.ndarray) -> None:
    matrix, targets, floor = judge[1], judge[2], judge[3]
    for lane in range(LANES):
        squares[lane] = floor
    for row in range(len(matrix)):
        for lane in range(LANES):
            gaps[lane] = -targets[row]
        for feature in range(len(theta)):
            value = matrix[row, feature]
            if value != 0:
                for lane in range(LANES):
                    gaps[lane] += value * theta[feature, lane]
        for lane in range(LANES):
            squares[lane] += gaps[lane] * gaps[lane]


@inlined
def _products_of_rows(table: Any, row: int, other: int, scratch: np.ndarray) -> np.float32:
    indptr, indices, values = table
    total = ZERO
    for entry in range(indptr[row], indptr[row + 1]):
        scratch[indices[entry]] += values[entry]
    for entry in range(indptr[other], indptr[other + 1]):
        total += scratch[indices[entry]] * values[entry]
    for entry in range(indptr[row], indptr[row + 1]):
        scratch[indices[entry]] = ZERO
    return total


@njit(cache=True, fastmath={"contract"}, error_model="numpy")
def squared_errors(
    kind: int, is_bounded: bool, settings: np.ndarray, table: Any, stream: Any, judge: Any
) -> np.ndarray:
    """Return them at each of the judge's times, shape (times, LANES)."""
    times, matrix = judge[:2]
    width = matrix.shape[1]
    errors = np.empty((len(times), LANES), np.float32)
    vectors = np.zeros((4, width, LANES), np.float32)
    lanes = np.zeros((14, LANES), np.float32)
    sets = np.zeros((3, width), np.uint32)
    _learn(kind, is_bounded, settings, table, stream, judge, errors, vectors, lanes, sets, np.zeros(width, np.float32))
    return errors


@njit(cache=True, fastmath={"contract"}, error_model="numpy", _nrt=False)
def _learn(
    kind: int,
    is_bounded: bool,
    settings: np.ndarray,
    table: Any,
    stream: Any,
    judge: Any,
    errors: np.ndarray,
    vectors: np.ndarray,
    lanes: np.ndarray,
    sets: np.ndarray,
    scratch: np.ndarray,
) -> None:
    numbers, rows, next_rows, is_first, is_last, ratios, target_probs, behavior_probs, discounts, rewards, interest = (
        stream
    )
    indptr, indices, _ = table
    times = judge[0]
    theta, x, trace, on_policy = vectors[0], vectors[1], vectors[2], vectors[3]
    carry, on_policy_carry, follow_on, feed = lanes[0], lanes[1], lanes[2], lanes[3]
    value, next_value, delta, phi_x, e_x, z_x = lanes[4], lanes[5], lanes[6], lanes[7], lanes[8], lanes[9]
    one, other, lam = lanes[10], lanes[11], lanes[12]
    members, is_member, every = sets[0], sets[1], sets[2]
    for feature in range(len(every)):
        every[feature] = feature
    has_x = kind >= GTDA
    decays = False
    for lane in range(LANES):
        decays |= settings[DECAY, lane] != 0
    size = judged = 0
    for t in range(len(numbers)):
        while judged < len(times) and times[judged] <= numbers[t]:
            _judge(judge, theta, one, errors[judged])
            judged += 1
        row, after = rows[t], next_rows[t]
        rho, discount, weight = ratios[t], discounts[t], interest[t]
        onward = ZERO if is_last[t] else discount

        if is_first[t]:
            for feature in members[:size]:
                is_member[feature] = 0
            size = 0
            follow_on[:] = ZERO
        if decays and t and numbers[t] > numbers[t - 1] + 1:
            _decay(settings, numbers[t] - numbers[t - 1] - 1, one, other)
            _scale(every, other, x)

        if rho != 0 or kind == HTD:  # otherwise the trace is of no use, and ends here
            for lane in range(LANES):
                feed[lane] = weight
            if kind == ETD:
                for lane in range(LANES):
                    feed[lane] += (ONE - lam[lane]) * follow_on[lane]
                    follow_on[lane] += weight
            _scale(members[:size], carry, trace)
            if kind == HTD:
                _scale(members[:size], on_policy_carry, on_policy)
            for feature in indices[indptr[row] : indptr[row + 1]]:
                if not is_member[feature]:
                    is_member[feature] = 1
                    members[size] = feature
                    size += 1
                    for lane in range(LANES):
                        trace[feature, lane] = on_policy[feature, lane] = ZERO
            support = members[:size]
            _add_row(table, row, feed, trace)
            _next_carry(settings, onward, rho, target_probs[t], ONE, carry)
            if is_bounded:
                _bound(settings, support, trace, one, carry)
            _times_row(table, row, theta, value)
            _times_row(table, after, theta, next_value)
            reward = rewards[t]
            for lane in range(LANES):
                delta[lane] = rho * (reward + discount * next_value[lane] - value[lane])
                one[lane] = settings[ALPHA, lane] * delta[lane]
        else:
            support = members[:0]

        if kind == ETD:
            _next_carry(settings, ONE, ONE, behavior_probs[t], ONE / rho, lam)
            for lane in range(LANES):
                decay = rho * (settings[FOLLOW_ON_BETA, lane] + settings[FOLLOW_ON_DISCOUNT, lane] * discount)
                follow_on[lane] = min(decay * follow_on[lane], settings[FOLLOW_ON_BOUND, lane])
        if not has_x:
            _add_trace(support, trace, one, theta)
            continue

        if kind == HTD:
            _add_row(table, row, feed, on_policy)
            _next_carry(settings, onward, ONE, behavior_probs[t], ONE / max(rho, np.float32(1e-6)), on_policy_carry)
            if is_bounded:
                _bound(settings, support, on_policy, other, on_policy_carry)
            _times_trace(support, trace, x, e_x)
            _times_trace(support, on_policy, x, z_x)
            _add_trace(support, trace, one, theta)
            for lane in range(LANES):
                one[lane] = settings[ALPHA, lane] * (rho * e_x[lane] - z_x[lane])
                other[lane] = -discount * one[lane]
                delta[lane] *= settings[ETA, lane]
                z_x[lane] *= -settings[ETA, lane]
                e_x[lane] = -discount * z_x[lane]
            _add_row(table, row, one, theta)
            _add_row(table, after, other, theta)
            _add_trace(support, trace, delta, x)
            _add_row(table, row, z_x, x)
            _add_row(table, after, e_x, x)
            continue

        _times_row(table, row, x, phi_x)
        if rho != 0:
            _times_trace(support, trace, x, e_x)
        if kind == PROXIMAL:
            phi_phi = _products_of_rows(table, row, row, scratch)
            if rho == 0:
                for lane in range(LANES):
                    phi_x[lane] *= ONE - settings[ETA, lane] * weight * phi_phi
            else:
                difference = phi_phi - 2 * discount * _products_of_rows(table, row, after, scratch)
                difference += discount * discount * _products_of_rows(table, after, after, scratch)
                stiffness = np.float32(rho * rho * difference)
                _times_trace(support, trace, trace, one)
                _times_row(table, row, trace, other)
                for lane in range(LANES):
                    eta, pull, error = settings[ETA, lane], weight * phi_x[lane], delta[lane]
                    delta[lane] -= settings[ALPHA, lane] * stiffness * e_x[lane]
                    e_x[lane] += eta * (error * one[lane] - pull * other[lane])
                    phi_x[lane] += eta * (error * other[lane] - pull * phi_phi)
        if decays:
            _decay(settings, 1, z_x, other)
            _scale(every, other, x)
        for lane in range(LANES):
            phi_x[lane] *= -weight * settings[ETA, lane]
        _add_row(table, row, phi_x, x)
        if rho == 0:
            continue
        if kind == GTDB:
            _add_trace(support, trace, one, theta)
            for lane in range(LANES):
                other[lane] = settings[ALPHA, lane] * (carry[lane] - rho * discount) * e_x[lane]
        else:
            for lane in range(LANES):
                one[lane] = settings[ALPHA, lane] * rho * e_x[lane]
                other[lane] = -discount * one[lane]
            _add_row(table, row, one, theta)
        _add_row(table, after, other, theta)
        for lane in range(LANES):
            delta[lane] *= settings[ETA, lane]
        _add_trace(support, trace, delta, x)
    for rest in range(judged, len(times)):
        _judge(judge, theta, one, errors[rest])
