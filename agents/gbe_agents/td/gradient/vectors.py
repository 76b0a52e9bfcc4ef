"""What a step does with features, traces and weights, for dense features and for sparse ones.

Sparse features cost only their trace's support, since nothing here touches all the weights. `size` counts the entries
of the traces, and `at` holds the table's rows for the step's state and the next.
"""

from typing import Any, NamedTuple

import numpy as np

from gbe_agents.td.gradient.algorithms import Move
from gbe_agents.td.gradient.lanes import add, anywhere, get, inlined, may_count, put
from gbe_agents.td.gradient.layout import LAG, RESIDUAL, THETA, Form, State, X
from gbe_agents.td.traces.recursion import NEGLIGIBLE
from gbe_agents.td.traces.rows import Table, by_layout

PRUNED_EVERY = 16  # steps, in a trace with more entries than that


class Units(NamedTuple):
    """One over the scales of the stored theta and x, and the MASS of the mean so far."""

    per_theta: Any
    per_x: Any
    mass: Any


def _dense_entries(table: Any, row: int) -> Any:
    return np.uint32(0), np.uint32(table.shape[1])


def _sparse_entries(table: Any, row: int) -> Any:
    return table.indptr[row], table.indptr[row + 1]


def _dense_entry(table: Any, row: int, entry: int) -> Any:
    return entry, get(table, (row, entry))


def _sparse_entry(table: Any, row: int, entry: int) -> Any:
    return get(table.indices, entry), get(table.data, entry)


entries = by_layout(_dense_entries, _sparse_entries)
"""Gives the first entry of a row, and the one after its last."""
entry_of = by_layout(_dense_entry, _sparse_entry)
"""Gives an entry's feature and its value."""
translated = by_layout(lambda table, mapping, index: index, lambda table, mapping, index: get(mapping, index))
"""Gives the feature of a trace's entry by the `support`, or the reverse by the `places`."""


@inlined
def summed(form: Form, traces: np.ndarray, place: int) -> Any:
    """Return an entry of e."""
    e = get(traces, (0, place))
    for k in range(1, form.traces):
        e += get(traces, (k, place))
    return e


@inlined
def times_row(table: Table, row: int, vectors: np.ndarray, which: int) -> Any:
    total = 0.0
    first, stop = entries(table, row)
    for entry in range(first, stop):
        feature, value = entry_of(table, row, entry)
        total += value * get(vectors, (which, feature))
    return total


def _dense_values(table: Any, at: Any, vectors: np.ndarray, now: bool, after: bool) -> Any:
    value = next_value = phi_x = 0.0
    for j in range(table.shape[1]):
        value += table[at[0], j] * get(vectors, (THETA, j))
        next_value += table[at[1], j] * get(vectors, (THETA, j))
        phi_x += table[at[0], j] * get(vectors, (X, j))
    return value, next_value, phi_x


def _sparse_values(table: Any, at: Any, vectors: np.ndarray, now: bool, after: bool) -> Any:
    value = times_row(table, at[0], vectors, THETA) if now else 0.0
    next_value = times_row(table, at[1], vectors, THETA) if after else 0.0
    return value, next_value, times_row(table, at[0], vectors, X)


values = by_layout(_dense_values, _sparse_values)
"""Gives theta.phi, theta.phi' and x.phi, of the stored vectors. The first two may be 0 unless they are asked for."""


def _sparse_resume(table: Any, state: State) -> int:
    size = np.int64(state.support[-1])
    for place in range(size):
        state.places[state.support[place]] = place
    return size  # type: ignore[return-value]


resume = by_layout(lambda table, state: table.shape[1], _sparse_resume)
"""Gives the size that the traces were left with."""


@inlined
def _pruned(count: int, state: State, size: int) -> int:
    """Drop the entries that have decayed to nothing in every lane, or the support would only grow."""
    traces, support = state.traces, state.support
    largest = 0.0
    for place in range(size):
        for k in range(count):
            largest = max(largest, abs(get(traces, (k, place))))
    kept = 0
    for place in range(size):
        counts = False
        for k in range(count):
            counts |= anywhere(abs(get(traces, (k, place))) > NEGLIGIBLE * largest)
            put(traces, (k, kept), get(traces, (k, place)))
        support[kept] = support[place]
        state.places[support[kept]] = kept if counts else size
        kept += counts
    return kept


def _sparse_make_room(table: Any, row: int, count: int, state: State, size: int, number: int) -> int:
    support, places = state.support, state.places
    if size > PRUNED_EVERY and number % PRUNED_EVERY == 0:
        size = _pruned(count, state, size)
    for entry in range(table.indptr[row], table.indptr[row + 1]):
        feature = table.indices[entry]
        if not (places[feature] < size and support[places[feature]] == feature):
            places[feature] = size
            put(support, size, feature)
            for k in range(count):
                put(state.traces, (k, size), 0.0)
            size += 1
    return size


make_room = by_layout(lambda table, row, count, state, size, number: table.shape[1], _sparse_make_room)
"""Gives the traces an entry for each of a row's features, and returns their size."""


def _dense_advance(table: Any, row: int, state: State, size: int, k: int, carry: Any, feed: Any, measures: bool) -> Any:
    square = e_x = 0.0
    for j in range(table.shape[1]):
        e = carry * get(state.traces, (k, j)) + feed * table[row, j]
        put(state.traces, (k, j), e)
        square += e * e
        e_x += e * get(state.vectors, (X, j))
    return square, e_x


def _sparse_advance(
    table: Any, row: int, state: State, size: int, k: int, carry: Any, feed: Any, measures: bool
) -> Any:
    traces = state.traces
    for place in range(size):
        put(traces, (k, place), carry * get(traces, (k, place)))
    for entry in range(table.indptr[row], table.indptr[row + 1]):
        add(traces, (k, state.places[table.indices[entry]]), feed * table.data[entry])
    square = e_x = 0.0
    for place in range(size if measures else 0):
        square += get(traces, (k, place)) * get(traces, (k, place))
    for place in range(size):
        e_x += get(traces, (k, place)) * get(state.vectors, (X, get(state.support, place)))
    return square, e_x


advance = by_layout(_dense_advance, _sparse_advance)
"""e = carry e + feed phi, for trace k. Gives e.e if it `measures`, and e's product with the stored x."""


def _dense_product(table: Any, row: int, other: int) -> float:
    total = 0.0
    for j in range(table.shape[1]):
        total += table[row, j] * table[other, j]
    return total


@inlined
def _is_sorted(table: Any, row: int) -> bool:
    is_sorted = True
    for entry in range(table.indptr[row] + 1, table.indptr[row + 1]):
        is_sorted &= table.indices[np.uint32(entry - 1)] < table.indices[np.uint32(entry)]
    return is_sorted


def _sparse_product(table: Any, row: int, other: int) -> float:
    """Rows whose features are in order, as tiles are, need only one pass."""
    total = 0.0
    start = table.indptr[other]
    stop = table.indptr[other + 1]
    are_sorted = _is_sorted(table, row) & _is_sorted(table, other)
    for one in range(table.indptr[row], table.indptr[row + 1]):
        feature = table.indices[one]
        for two in range(start, stop):
            total += table.data[one] * table.data[two] * (table.indices[two] == feature)
            if are_sorted and table.indices[two] >= feature:
                start = np.uint32(two + (table.indices[two] == feature))
                break
    return total


_product = by_layout(_dense_product, _sparse_product)


@inlined
def overlaps(table: Table, form: Form, at: Any, state: State, size: int, discount: Any) -> Any:
    """Return e.e, e.phi, phi.phi and |phi - g phi'|^2. The compiler drops those that an algorithm does not read."""
    row, after = at
    e_e = e_phi = 0.0
    for place in range(size):
        e_e += summed(form, state.traces, place) * summed(form, state.traces, place)
    first, stop = entries(table, row)
    for entry in range(first, stop if size else first):
        feature, value = entry_of(table, row, entry)
        e_phi += value * summed(form, state.traces, translated(table, state.places, feature))
    phi_phi = _product(table, row, row)
    gap_gap = phi_phi + discount * (discount * _product(table, after, after) - 2 * _product(table, row, after))
    return e_e, e_phi, phi_phi, gap_gap


@inlined
def shift(form: Form, vectors: np.ndarray, feature: int, change: Any, mass: Any) -> Any:
    """Change one stored weight of theta, and return the change in their squared norm.

    The weighted sum of past thetas is MASS * stored theta - LAG, so LAG gathers each change times the MASS before it.
    """
    old = get(vectors, (THETA, feature))
    put(vectors, (THETA, feature), old + change)
    if not form.is_lean and may_count(mass):
        add(vectors, (LAG, feature), mass * change)
    return change * (2 * old + change) if form.projects else 0.0


@inlined
def move_theta(table: Table, form: Form, row: int, vectors: np.ndarray, amount: Any, units: Units) -> Any:
    """Along a row."""
    growth = 0.0
    if may_count(amount):
        amount_stored = amount * units.per_theta
        first, stop = entries(table, row)
        for entry in range(first, stop):
            feature, value = entry_of(table, row, entry)
            growth += shift(form, vectors, feature, amount_stored * value, units.mass)
    return growth


@inlined
def _move_x(table: Any, row: int, vectors: np.ndarray, amount: Any, units: Units) -> None:
    if may_count(amount):
        for entry in range(table.indptr[row], table.indptr[row + 1]):
            add(vectors, (X, get(table.indices, entry)), amount * units.per_x * get(table.data, entry))


@inlined
def _mixed(one: Move, e: Any, phi: float, next_phi: float) -> Any:
    return one.e * e + (one.phi * phi + one.next_phi * next_phi)


def _dense_apply(
    table: Any, form: Form, at: Any, state: State, size: int, is_traced: bool, moves: Any, delta: Any, units: Units
) -> Any:
    (theta, x), vectors = moves, state.vectors
    growth = 0.0
    for j in range(table.shape[1]):
        along = summed(form, state.traces, j), table[at[0], j], table[at[1], j]
        growth += shift(form, vectors, j, _mixed(theta, *along) * units.per_theta, units.mass)
        if form.has_x:
            add(vectors, (X, j), _mixed(x, *along) * units.per_x)
        if not form.is_lean:
            add(vectors, (RESIDUAL, j), delta * along[0])
    return growth


def _sparse_apply(
    table: Any, form: Form, at: Any, state: State, size: int, is_traced: bool, moves: Any, delta: Any, units: Units
) -> Any:
    (theta, x), vectors = moves, state.vectors
    growth = 0.0
    for place in range(size):
        feature = get(state.support, place)
        e = summed(form, state.traces, place)
        if may_count(theta.e):
            growth += shift(form, vectors, feature, theta.e * units.per_theta * e, units.mass)
        if form.has_x:
            add(vectors, (X, feature), x.e * units.per_x * e)
        if not form.is_lean:
            add(vectors, (RESIDUAL, feature), delta * e)
    if is_traced:
        growth += move_theta(table, form, at[0], vectors, theta.phi, units)
        growth += move_theta(table, form, at[1], vectors, theta.next_phi, units)
    _move_x(table, at[0], vectors, x.phi, units)
    _move_x(table, at[1], vectors, x.next_phi, units)
    return growth


apply = by_layout(_dense_apply, _sparse_apply)
"""Moves the stored theta and x along e, phi and phi'. Gives the change in the stored theta's squared norm."""
