"""From transitions to steps with features, and on to their traces."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gbe_agents.inference.task import Task
from gbe_agents.td.completion import completed
from gbe_agents.td.traces import rows
from gbe_agents.td.traces.coefficients import TraceCoefficients, TraceState, make_coefficients
from gbe_agents.td.traces.rules import Rule, count_traces
from gbe_agents.td.traces.steps import Steps, require_discrete
from gbe_agents.td.traces.tracing import run_traces
from gbe_gym.data import batches, checks
from gbe_gym.data.episodes import Tail, boundaries
from gbe_gym.data.numbering import positions_among
from gbe_gym.data.source import Source
from gbe_gym.data.transitions import Transitions
from gbe_gym.data.types import FeatureMap
from gbe_gym.features.tabular import Catalogue, exact_rows
from gbe_gym.policies.base import Policy

NO_DISTRIBUTION = (
    "Action values need discrete actions and the whole target policy. "
    "Pass target= as a table, or as a function that returns the probabilities of all actions."
)


def make_steps(data: Transitions, task: Task, features: FeatureMap, tail: Tail | None) -> Steps:
    """Prepare completed data. A next observation that is also the next row's observation is coded once."""
    size = len(data)
    marks = boundaries(data, tail)
    apart = np.flatnonzero(np.append(~marks.joined[1:], True) & ~data.terminated)
    following = np.arange(1, size + 1, dtype=np.uint32)
    following[-1] = 0  # any row will do after a termination, where the discount is 0
    following[apart] = size + np.arange(len(apart))
    states = batches.concatenate([data.observations, batches.take(data.next_observations, apart)])

    def where(row: int) -> str:
        return data.source.where(row if row < size else int(apart[row - size]))

    if isinstance(features, Catalogue):
        features = features.including(_in_time_order(exact_rows(states), apart))
    try:
        table = _table(features, states, where, task.shared_tables)
    except checks.RowError as error:
        raise error.at(where) from None
    ratios = None
    if data.behavior_probs is not None:
        with np.errstate(over="ignore"):
            ratios = data.target_probs / data.behavior_probs
        checks.finite(ratios, "target_probs / behavior_probs", where)
    if task.values == "action":
        require_discrete(data, 'values="action"')
        policy, actions = _whole_target(task)
        target = policy.distribution(states, where)
        taken = np.eye(len(actions))[positions_among(actions, data.actions, "actions", policy.name, where)]
        table = rows.stacked(rows.by_action(rows.first_rows(table, size), taken), rows.by_action(table, target))
        offset, weights = size, np.ones(size)
        following += np.uint32(size)
    else:
        offset, weights = 0, np.asarray(data.target_probs if ratios is None else ratios)
    weights = weights if data.weights is None else weights * data.weights
    setting = 1.0 if task.interest is None else task.interest
    interest = checks.per_row(setting, "interest", size, np.finfo(float).max, where, data.observations)
    discounts = data.discounts * ~data.terminated
    return Steps(data, features, table, following, offset, discounts, ratios, weights, interest, marks)


def stretches(data: Transitions, task: Task, features: FeatureMap, stride: int) -> Iterator[Steps]:
    """Prepare some data by themselves, `stride` rows at a time."""
    tail = None
    for first in range(0, len(data), stride):
        steps = make_steps(completed(data[first : first + stride], task), task, features, tail)
        tail = steps.boundaries.tail
        yield steps


def follow(
    data: Transitions, task: Task, features: FeatureMap, rule: Rule, stride: int
) -> Iterator[tuple[Steps, TraceCoefficients]]:
    """Run the traces over some data for the sake of their carries and norms."""
    state = TraceState.empty(count_traces(rule))
    for steps in stretches(data, task, features, stride):
        coefficients = make_coefficients(rule, steps, state)
        for _ in run_traces(steps, coefficients, state):
            pass
        yield steps, coefficients


def value_table(observations: batches.Batch, task: Task, features: FeatureMap, source: Source) -> rows.Table:
    """The rows whose product with the weights is each observation's value."""
    table = rows.feature_table(features, observations, source.where)
    if task.values == "state":
        return table
    return rows.by_action(table, _whole_target(task)[0].distribution(observations, source.where))


def _table(
    features: FeatureMap, states: batches.Batch, where: checks.Where, shared: dict[bytes, Any] | None
) -> rows.Table:
    if shared is None or isinstance(features, Catalogue):
        return rows.feature_table(features, states, where)
    key = b"".join(leaf.tobytes() for leaf in batches.leaves(states))
    if key not in shared:
        shared[key] = rows.feature_table(features, states, where)
    return shared[key]


def _in_time_order(states: np.ndarray, apart: np.ndarray) -> np.ndarray:
    size = len(states) - len(apart)
    return np.insert(states[:size], apart + 1, states[size:], axis=0)


def _whole_target(task: Task) -> tuple[Policy, np.ndarray]:
    """The target, and the actions that it gives probabilities to."""
    target = task.target
    if target is None or target.actions is None:
        raise ValueError(NO_DISTRIBUTION)
    return target, target.actions
