"""A stretch of transitions, made ready for the compiled loops."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gbe_agents.traces import rows
from gbe_agents.traces.task import PredictionTask, require_discrete
from gbe_gym.data import batches, checks, policy_calls
from gbe_gym.data.episodes import Boundaries, Tail, boundaries
from gbe_gym.data.transitions import Source, Transitions
from gbe_gym.features.tabular import Catalogue, exact_rows

NO_BEHAVIOR = (
    "The data have no behavior_probs, so there is no importance ratio. With discrete actions, evaluate() estimates "
    'them; or pass target=, values="action" and trace=TreeBackup(), which needs none.'
)


@dataclass(frozen=True, eq=False)
class Steps:
    """Row t of `table` is phi_t; row `following[t]` is the next state's, and row `offset + t` the state's own.

    For action values phi_t is of the state and action, and the two others are means under the target.
    """

    data: Transitions
    features: Any
    table: rows.Table
    following: np.ndarray
    offset: int
    before: int  # the row of the state that the previous stretch led to
    discounts: np.ndarray  # g_t, which is 0 on termination
    ratios: np.ndarray | None  # rho_t
    weights: np.ndarray  # the factor in delta_t: rho_t for state values (pi_t, without a behavior), 1 for action values
    interest: np.ndarray  # one number, or one a row
    boundaries: Boundaries

    def __len__(self) -> int:
        return len(self.following)

    @property
    def of_actions(self) -> bool:
        return self.offset > 0

    @property
    def rho(self) -> np.ndarray:
        if self.ratios is None:
            raise ValueError(NO_BEHAVIOR)
        return self.ratios


def make_steps(data: Transitions, task: PredictionTask, features: Any, tail: Tail | None) -> Steps:
    """Prepare completed data. A next observation that is also the next row's observation is coded once."""
    size, marks = len(data), boundaries(data, tail)
    apart = np.flatnonzero(np.append(~marks.joined[1:], True) & ~data.terminated)
    following = np.arange(1, size + 1, dtype=np.uint32)
    following[-1] = 0  # any row will do after a termination, where the discount is 0
    following[apart] = size + np.arange(len(apart))
    abandoned = [tail.next_observation] if tail is not None and not tail.ended and not marks.joined[0] else []
    states = batches.concatenate([data.observations, batches.take(data.next_observations, apart), *abandoned])
    others = np.append(apart, np.zeros(len(abandoned), dtype=np.int64))  # the rows that the extra states belong to

    def where(row: int) -> str:
        return data._source.where(row if row < size else int(others[row - size]))

    if isinstance(features, Catalogue):
        features = features.including(_in_time_order(exact_rows(states), others))
    try:
        table = rows.feature_table(features, states, where)
    except checks.RowError as error:
        raise error.at(where) from None
    ratios = None
    if data.behavior_probs is not None:
        with np.errstate(over="ignore"):
            ratios = data.target_probs / data.behavior_probs
        checks.finite(ratios, "target_probs / behavior_probs", where)
    if task.values == "action":
        require_discrete(data, 'values="action"')
        source = policy_calls.at_rows(data._source, np.append(np.arange(size), others))
        target = policy_calls.distribution(task.target, "target", states, source)
        taken = np.eye(target.shape[1])[policy_calls.action_numbers(data.actions, target.shape[1], "target", source)]
        table = rows.stacked(rows.by_action(rows.first_rows(table, size), taken), rows.by_action(table, target))
        offset, weights = size, np.ones(size)
        following += np.uint32(size)
    else:
        offset, weights = 0, np.asarray(data.target_probs if ratios is None else ratios)
    interest = 1.0 if task.interest is None else task.interest
    interest = checks.per_row(interest, "interest", size, np.finfo(float).max, where, data.observations)
    discounts = data.discounts * ~data.terminated
    before = offset + (size + len(apart) if abandoned else 0)
    return Steps(data, features, table, following, offset, before, discounts, ratios, weights, interest, marks)


def constant_steps(
    data: Transitions, discounts: np.ndarray, ratios: np.ndarray | None, tail: Tail | None = None
) -> Steps:
    """Steps for action values whose only feature is 1. A trace over them is a scalar, which a network can use."""
    size = len(data)
    table, following = np.ones((2 * size, 1)), np.arange(size, 2 * size, dtype=np.uint32)
    onward, marks = discounts * ~data.terminated, boundaries(data, tail)
    return Steps(data, None, table, following, size, size, onward, ratios, np.ones(size), np.ones(1), marks)


def value_table(observations: batches.Batch, task: PredictionTask, features: Any, source: Source) -> rows.Table:
    """The rows whose product with the weights is each observation's value."""
    table = rows.feature_table(features, observations, source.where)
    if task.values == "state":
        return table
    return rows.by_action(table, policy_calls.distribution(task.target, "target", observations, source))


def _in_time_order(states: np.ndarray, apart: np.ndarray) -> np.ndarray:
    size = len(states) - len(apart)
    return np.insert(states[:size], apart + 1, states[size:], axis=0)
