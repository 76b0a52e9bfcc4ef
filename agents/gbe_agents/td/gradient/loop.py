"""The one loop of the gradient methods. It works out a step's numbers, calls the algorithm, and makes the moves.

Its lanes are the predictions of a horde or the settings of a sweep. An agent has one.

An algorithm is told the next carry, which the next row can still change: by a jump that no flag announced, or for
action values by its action. So a step uses the carry that it expects, which is 0 for action values. It leaves what each
unit of carry would have added to theta, and the next step makes up the difference.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from gbe_agents.td.gradient import bookkeeping, links, vectors
from gbe_agents.td.gradient.algorithms import Move, Step, move
from gbe_agents.td.gradient.lanes import anywhere, get, inlined, may_count, put, where
from gbe_agents.td.gradient.layout import (
    ALPHA_FACTOR,
    CARRY,
    ETA_FACTOR,
    EXPECTED,
    GAIN,
    MASS,
    OWED,
    THETA_SCALE,
    X_SCALE,
    Form,
    Path,
    Records,
    Settings,
    State,
    Switches,
)
from gbe_agents.td.gradient.quick_start import quick_step, restrained_gain
from gbe_agents.td.gradient.vectors import Units
from gbe_agents.td.traces.rows import Table

FINISHED = -1


def make_loop(update: Callable[[Step], Any], fields: tuple[Any, ...], fixed: tuple[bool, ...]) -> Callable[..., int]:
    """Return the loop for an algorithm and the `fields` of a `Form`, ready to be compiled. A lean one has its switches
    `fixed`, which is quicker. The others read them as they run, which spares compiling each mixture.

    It takes a table and the tuples of `layout`, which numba reads faster without their names. It returns the step at
    which the weights blew up, or `FINISHED`.
    """

    def loop(
        table: Table, path: Any, signals: Any, settings: Any, switches: Any, span: Any, state: Any, records: Any
    ) -> int:
        form = Form(*fields)
        steps = Path(*path)
        on = Switches(*fixed) if form.is_lean else Switches(*switches)
        given = Settings(*settings)
        own = State(*state)
        written = Records(*records)
        first, stop, base, before = span
        ratios, weights, discounts, rewards, interests = signals
        scalars = own.scalars
        is_full = not form.is_lean
        size = vectors.resume(table, own)
        recorded = 0
        for t in range(first, stop):
            number = get(steps.numbers, t)
            recorded = bookkeeping.record_weights(own, on.averages, written, recorded, number - 1)
            at = get(steps.rows, t), get(steps.next_rows, t)
            ratio = _at(ratios, t)
            rho = _at(weights, t)
            discount = where(steps.ends[t], 0.0, _at(discounts, t))
            reward = _at(rewards, t)
            interest = _at(interests, t)
            scale = get(scalars, THETA_SCALE) if form.projects else 1.0
            per_theta = 1 / scale
            mass = get(scalars, MASS)

            is_carried = _enter(form, on, own.links, given.rule, steps, t, ratio)
            growth = 0.0
            if is_full and form.has_x:
                led_to = get(steps.next_rows, t - 1) if t else np.uint32(before)
                expected = at[0] if on.of_actions else led_to
                growth = _make_up(table, form, own, expected, per_theta)
            carry = get(own.links, (0, CARRY))
            size = size if is_carried else 0
            e_x = z_x = next_carry = 0.0
            is_traced = not form.needs_ratio or (is_full and (on.of_actions or len(written.traces) > 0))
            is_traced = is_traced or anywhere(rho != 0)
            if is_traced:
                size = vectors.make_room(table, at[0], form.traces + form.is_hybrid, own, size, number)
                numbers = ratio, discount, interest
                e_x, z_x, next_carry = _advance(table, form, on, own, size, given, steps, t, numbers, written.traces)
            else:
                size = _drop_traces(form, own.links)

            value, next_value, phi_x = vectors.values(table, at, own.vectors, is_full or is_traced, is_traced)
            x_scale = get(scalars, X_SCALE)
            value *= scale
            next_value *= scale
            phi_x = phi_x * x_scale if form.has_x else 0.0
            delta = rho * (reward + discount * next_value - value)
            if is_full:
                if bookkeeping.has_blown_up(scalars, abs(value) + abs(phi_x), reward) and on.stops_diverging:
                    return t
                bookkeeping.count_moments(own, carry, steps.cuts[t], (delta, rho, reward, value, discount * next_value))
                gain = restrained_gain(scalars, value, reward, discount)
                if size and anywhere(gain * rho != 0):
                    growth += quick_step(table, form, at[0], own, size, gain, rho, delta * per_theta)

            sizes = _step_sizes(form, scalars, given, number - base - 1)
            products = (e_x * x_scale, interest * phi_x, z_x * x_scale)
            overlaps = vectors.overlaps(table, form, at, own, size, discount)
            rest = (delta, rho, discount, interest) + sizes + products + overlaps  # noqa: RUF005
            theta, x = _as_pair(update(Step(next_carry, *rest)))
            if is_full and form.has_x and (on.of_actions or t + 1 == stop or steps.cuts[t + 1]):
                slope = _as_pair(update(Step(next_carry + 1, *rest)))[0].next_phi - theta.next_phi
                _leave_owed(form, on, own.links, slope, e_x)
            elif is_full and form.has_x:
                _leave_owed(form, on, own.links, 0.0, e_x)

            per_x = 1.0
            if may_count(x.decay):
                per_x = 1 / bookkeeping.decay_x(own, 1 - x.decay)
            growth += vectors.apply(
                table, form, at, own, size, is_traced, (theta, x), delta, Units(per_theta, per_x, mass)
            )
            if may_count(x.decay) and t + 1 < stop and get(steps.numbers, t + 1) > number + 1:
                kept = 1.0
                for idle in range(number, get(steps.numbers, t + 1) - 1):
                    nothing = Step(0.0, *(_ZEROS[:4] + _step_sizes(form, scalars, given, idle - base) + _ZEROS))
                    kept *= 1 - _as_pair(update(nothing))[1].decay
                bookkeeping.decay_x(own, kept)
            if form.projects:
                bookkeeping.project(own, growth, get(given.constants, 1))
            if is_full and on.averages:
                bookkeeping.count_in_mean(scalars, float(number))
        bookkeeping.record_weights(own, on.averages, written, recorded, 2**62)
        own.support[-1] = size
        return FINISHED

    return loop


_ZEROS = (0.0,) * 7


@inlined
def _at(column: np.ndarray, t: int) -> Any:
    return get(column, min(t, len(column) - 1))


@inlined
def _step_sizes(form: Form, scalars: np.ndarray, given: Settings, place: int) -> Any:
    """Return alpha, eta and beta."""
    alpha = _at(given.alphas, place)
    eta = _at(given.etas, place)
    if not form.is_lean:
        alpha *= get(scalars, ALPHA_FACTOR)
        eta *= get(scalars, ETA_FACTOR)
    return alpha, eta, get(given.constants, 0)


@inlined
def _enter(form: Form, on: Switches, own: np.ndarray, rule: np.ndarray, steps: Path, t: int, ratio: Any) -> bool:
    """Settle the carries into a step, and return whether anything is carried."""
    is_carried = False
    for k in range(form.traces + form.is_hybrid):
        if steps.cuts[t]:
            put(own, (k, CARRY), 0.0)
            continue
        if on.of_actions and not form.is_lean:
            action = ratio, _at(steps.behavior_probs, t)
            links.finish(form, own, k, links.rule_at(rule, k, t), get(own, (k, GAIN)), action, on)
        is_carried |= anywhere(get(own, (k, CARRY)) != 0)
    return is_carried


@inlined
def _advance(
    table: Table,
    form: Form,
    on: Switches,
    own: State,
    size: int,
    given: Settings,
    steps: Path,
    t: int,
    numbers: Any,
    record: np.ndarray,
) -> Any:
    """Move the traces on to a step. Return e.x and z.x, of the stored x, and the carry that is expected next.

    Under a composite rule that is the mean of the traces' carries, weighted by their products with x.
    """
    ratio, discount, interest = numbers
    onward = where(steps.stops[t], 0.0, discount)
    feed = interest
    if on.is_emphatic:
        feed = links.emphasis(own.links, given.constants, steps.cuts[t], interest, onward)
    e_x = z_x = next_carry = 0.0
    is_recorded = not form.is_lean and len(record) > 0
    for k in range(form.traces + form.is_hybrid):
        rule = links.rule_at(given.rule, min(k, form.traces - 1), t)
        carry = get(own.links, (k, CARRY))
        own_feed = feed * rule[4] if form.traces > 1 else feed
        measures = on.is_bounded or is_recorded
        square, product = vectors.advance(table, get(steps.rows, t), own, size, k, carry, own_feed, measures)
        if is_recorded:
            put(record, (t, k, 0), math.sqrt(square))
            put(record, (t, k, 1), carry)
            put(record, (t, k, 2), get(own.links, (k, GAIN)))
        gain = links.begin(own.links, k, rule, onward, square, on)
        carry = 0.0
        if form.is_lean or not on.of_actions:
            carry = links.finish(form, own.links, k, rule, gain, (ratio, _at(steps.behavior_probs, t)), on)
        else:
            put(own.links, (k, GAIN), gain)
        if k == form.traces:
            z_x = product
        elif form.has_x:
            e_x += product
            next_carry += carry * product if form.traces > 1 else carry
            if form.traces > 1:
                put(own.links, (k, OWED), product)
    if form.traces > 1:
        next_carry = where(e_x != 0, next_carry / e_x, 0.0)
    return e_x, z_x, next_carry


@inlined
def _drop_traces(form: Form, own: np.ndarray) -> int:
    """A ratio of 0 carries nothing on. Return the traces' size."""
    for k in range(form.traces):
        put(own, (k, CARRY), 0.0)
        put(own, (k, GAIN), 0.0)
        put(own, (k, links.FOLLOW_ON), 0.0)
    return 0


@inlined
def _leave_owed(form: Form, on: Switches, own: np.ndarray, slope: Any, e_x: Any) -> None:
    for k in range(form.traces):
        share = where(e_x != 0, get(own, (k, OWED)) / e_x, 0.0) if form.traces > 1 else 1.0
        put(own, (k, OWED), slope * share)
        put(own, (k, EXPECTED), 0.0 if on.of_actions else get(own, (k, CARRY)))


@inlined
def _make_up(table: Table, form: Form, own: State, row: int, per_theta: Any) -> Any:
    owed = 0.0
    for k in range(form.traces):
        owed += (get(own.links, (k, CARRY)) - get(own.links, (k, EXPECTED))) * get(own.links, (k, OWED))
    growth = 0.0
    if anywhere(owed != 0):
        growth = vectors.move_theta(table, form, row, own.vectors, owed, Units(per_theta, 1.0, get(own.scalars, MASS)))
    return growth


def _as_pair(moves: Any) -> tuple[Move, Move]:
    return (moves, move()) if isinstance(moves, Move) else moves


@overload(_as_pair, jit_options={"forceinline": True})
def _compiled_as_pair(moves):  # type: ignore[no-untyped-def]
    return (lambda moves: (moves, move())) if isinstance(moves, types.BaseNamedTuple) else (lambda moves: moves)
