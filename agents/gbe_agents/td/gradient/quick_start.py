"""A TD step that is large while a feature is new, and fades as it is met. The default step sizes add it to their own.

    alpha_j = gain / (sum so far of n rho |e_j phi_j|)          theta += alpha e delta / (1 + sum of alpha rho |e phi|)

Here n is the number of features that are on at once, so the sum is about the diagonal of LSTD's matrix. The division is
that of implicit TD, which never steps past the target.
"""

from typing import Any

import numpy as np

from gbe_agents.td.gradient.lanes import add, anywhere, get, inlined, put, where
from gbe_agents.td.gradient.layout import EXPERIENCE, MASS, MOST_DISCOUNT, MOST_REWARD, QUICK, Form, State
from gbe_agents.td.gradient.vectors import entries, entry_of, shift, summed, translated
from gbe_agents.td.traces.rows import Table


@inlined
def restrained_gain(scalars: np.ndarray, value: Any, reward: Any, discount: Any) -> Any:
    """Return 0 if a value is far beyond what the rewards allow. That also halves the gain, since this is plain TD."""
    most_reward = max(get(scalars, MOST_REWARD), abs(reward))
    most_discount = max(get(scalars, MOST_DISCOUNT), discount)
    put(scalars, MOST_REWARD, most_reward)
    put(scalars, MOST_DISCOUNT, most_discount)
    gain = get(scalars, QUICK)
    is_beyond = abs(value) * (1 - most_discount) > 2 * most_reward
    if anywhere(is_beyond):
        put(scalars, QUICK, where(is_beyond, where(gain > 1e-3, gain / 2, 0.0), gain))
        gain = where(is_beyond, 0.0, gain)
    return gain


@inlined
def quick_step(table: Table, form: Form, row: int, state: State, size: int, gain: Any, rho: Any, delta: Any) -> Any:
    """Move the stored weights, and return the change in their squared norm."""
    vectors = state.vectors
    first, stop = entries(table, row)
    total = square = 0.0
    for entry in range(first, stop):
        value = entry_of(table, row, entry)[1]
        total += abs(value)
        square += value * value
    growth = reach = 0.0 * gain
    if square == 0:
        return growth
    is_on = gain > 0
    weight = where(is_on, rho * (total * total / square), 0.0 * gain)
    least = where(is_on, gain * square, 1.0)  # of the experience, so that no step size exceeds 1 / |phi|^2
    for entry in range(first, stop):
        feature, value = entry_of(table, row, entry)
        overlap = abs(value * summed(form, state.traces, translated(table, state.places, feature)))
        add(vectors, (EXPERIENCE, feature), weight * overlap)
        reach += overlap / (get(vectors, (EXPERIENCE, feature)) + least)
    factor = gain * delta / (1 + reach * gain * rho)
    mass = get(state.scalars, MASS)
    for place in range(size):
        feature = translated(table, state.support, place)
        change = factor * summed(form, state.traces, place) / (get(vectors, (EXPERIENCE, feature)) + least)
        growth += shift(form, vectors, feature, change, mass)
    return growth
