"""The carry from one step's trace to the next, inside the compiled loop.

    carry = min(lambda g ratio, lambda bound / |e|)

State values take the ratio of the step that is left, and action values that of the step that is entered. So a link is
begun as a step ends, and finished then or at the next.
"""

import math
from typing import Any

import numpy as np

from gbe_agents.td.gradient.lanes import anywhere, get, inlined, put, where
from gbe_agents.td.gradient.layout import CARRY, FOLLOW_ON, GAIN, LAMBDA, LIMIT, SQUARED_NORM, Form, Switches
from gbe_agents.td.traces.rules import carrying_ratio

LEAST_RATIO = 1e-12  # stands in for 0, to take a limit


@inlined
def rule_at(rule: np.ndarray, k: int, t: int) -> Any:
    """Return lambda, psi, the cap, the bound, and the trace's share of the features."""
    row = min(t, rule.shape[1] - 1)
    lam = get(rule, (k, row, 0))
    psi = get(rule, (k, row, 1))
    cap = get(rule, (k, row, 2))
    return lam, psi, cap, get(rule, (k, row, 3)), get(rule, (k, row, 4))


@inlined
def begin(links: np.ndarray, k: int, numbers: Any, onward: Any, square: Any, switches: Switches) -> Any:
    """Return the gain before the ratio. `onward` is the discount, or 0 where the trace stops."""
    lam, _, _, bound, _ = numbers
    if switches.is_bounded:
        put(links, (k, LIMIT), lam * bound)
        put(links, (k, SQUARED_NORM), square)
    if switches.is_emphatic:
        put(links, (k, LAMBDA), lam)
    return lam * onward


@inlined
def finish(form: Form, links: np.ndarray, k: int, numbers: Any, gain: Any, action: Any, switches: Switches) -> Any:
    """Return the carry. `action` holds rho and the behavior's probability. HTD's trace goes without rho."""
    rho, chance = action
    if switches.is_capped:
        share = carrying_ratio(1.0, chance, numbers[1], numbers[2] * (1 / max(rho, LEAST_RATIO)))  # of rho
        gain *= share
        if switches.is_emphatic:
            put(links, (k, LAMBDA), get(links, (k, LAMBDA)) * share)
    if switches.is_emphatic:
        put(links, (k, FOLLOW_ON), get(links, (k, FOLLOW_ON)) * rho)
    carry = gain if k == form.traces else gain * rho
    if not form.is_lean:
        put(links, (k, GAIN), carry)
    if switches.is_bounded:
        limit = get(links, (k, LIMIT))
        square = get(links, (k, SQUARED_NORM))
        if anywhere(carry * carry * square > limit * limit):
            carry = np.fmin(carry, limit / math.sqrt(square))
    put(links, (k, CARRY), carry)
    return carry


@inlined
def emphasis(links: np.ndarray, constants: np.ndarray, is_cut: bool, interest: Any, onward: Any) -> Any:
    """Return M = lambda i + (1 - lambda) F, where F = min(g rho F, bound) + i, and lambda is before any bound."""
    carried = where(is_cut, 0.0, min(get(links, (0, FOLLOW_ON)), get(constants, 4)))
    decay = get(constants, 2) * where(onward > 0, 1.0, 0.0 * onward) + get(constants, 3) * onward
    put(links, (0, FOLLOW_ON), (carried + interest) * decay)
    return interest + (1 - get(links, (0, LAMBDA))) * carried
