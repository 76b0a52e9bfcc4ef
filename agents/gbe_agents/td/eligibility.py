"""The eligibility traces themselves, for those who want to look at them."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from gbe_agents.inference.task import Task
from gbe_agents.td.completion import completed
from gbe_agents.td.stream.preparation import make_steps
from gbe_agents.td.traces import rows
from gbe_agents.td.traces.coefficients import TraceState, make_coefficients
from gbe_agents.td.traces.rules import Auto, Rule, count_traces
from gbe_agents.td.traces.tracing import run_traces
from gbe_gym.data import checks
from gbe_gym.data.transitions import Transitions
from gbe_gym.data.types import Discount, FeatureMap


def eligibility_traces(
    transitions: Transitions, rule: Rule, features: FeatureMap, gamma: Discount | None, initial: ArrayLike | None = None
) -> np.ndarray:
    """The trace e_t at each row, as a dense array of shape (T, n).

    Args:
        transitions: Data with both policies' probabilities.
        rule: One trace rule, such as `Bounded(50)`.
        features: A function from a batch of observations to a (T, n) array.
        gamma: The discount. It may be None if the data have discounts.
        initial: The trace at the first row, in place of that row's features. Under a composite rule it belongs to the
            first row's set.

    Examples:
        >>> from gbe_agents import Constant
        >>> from gbe_gym.features import OneHot
        >>> data = Transitions([0, 1], [0, 0], [0, 0], [1, 0], [0, 0], [0, 0], [0.5, 0.5], [1.0, 1.0])
        >>> eligibility_traces(data, Constant(1), OneHot(2), gamma=0.9)
        array([[1. , 0. ],
               [1.8, 1. ]])
    """
    if not isinstance(rule, Rule) or isinstance(rule, Auto):
        raise ValueError("rule must be one trace rule, such as Bounded(50). Auto stands for many.")
    if not len(transitions):
        raise ValueError("There are no transitions.")
    task = Task(features=features, gamma=gamma)
    data = completed(transitions, task)
    width = rows.width(make_steps(data[:1], task, features, None).table)
    checks.fits_in_memory(8.0 * len(data) * width * (1 + count_traces(rule)), "The traces", "Pass fewer rows.")
    steps = make_steps(data, task, features, None)
    table = rows.as_matrix(steps.table)
    table = table.toarray() if isinstance(steps.table, rows.Sparse) else table.copy()
    if initial is not None:
        initial = checks.column(initial, "initial", checks.row_number)
        if len(initial) != table.shape[1]:
            raise ValueError(f"initial has {len(initial)} entries, but there are {table.shape[1]} features.")
        table[0] = initial
    steps = replace(steps, table=table)
    state = TraceState.empty(count_traces(rule))
    (piece,) = run_traces(steps, make_coefficients(rule, steps, state), state)
    return np.asarray(piece.traces).sum(axis=1)
