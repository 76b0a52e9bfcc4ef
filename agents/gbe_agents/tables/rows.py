"""Some rows of a log with their features, and how each leads on to the next."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gbe_agents.core.question import Question
from gbe_agents.inference.groups import Grouping, Rows
from gbe_agents.regression.features import ROWS_AT_ONCE, Features
from gbe_agents.regression.matrices import Matrix
from gbe_agents.td.completion import discounts_of
from gbe_gym.data import batches
from gbe_gym.data.transitions import Transitions, are_broken_off
from gbe_gym.policies.base import Policy

DRAWS = 8  # of a target that draws continuous actions


class Continuation(NamedTuple):
    """What follows each row, under one objective.

    Attributes:
        discounts: 0 where the episode terminates.
        went_on: Marks the rows whose next state is known, and counts. `following` numbers that among the states.
        broken: Marks the rows whose next state counts, but is unknown.
    """

    discounts: np.ndarray
    went_on: np.ndarray
    broken: np.ndarray
    following: np.ndarray

    def next_values(self, policy: Matrix, theta: np.ndarray) -> np.ndarray:
        """Return the discounted value of each row's next state, or 0 where that is unknown."""
        return np.asarray(self.discounts * self.went_on * policy.times(theta)[self.following])

    def arrivals(self, weights: np.ndarray, states: int) -> np.ndarray:
        """Return the discounted weight that the rows pass on to each state. This is the transpose of the above."""
        return np.bincount(self.following, weights * self.discounts * self.went_on, states)


class EncodedRows:
    """Its states are the rows' own, followed by the `further` next states that no row has as its own."""

    def __init__(self, rows: Rows, features: Features, grouping: Grouping) -> None:
        self.data, self.positions = rows
        self.features = features
        self.goes_on = rows.goes_on
        self.apart = further_rows(rows)
        self.further = batches.take(self.data.next_observations, self.apart)
        observations = self.data.observations
        self.folds = grouping.folds(*rows)
        states = batches.concatenate([observations, self.further]) if len(self.apart) else observations
        self.basis = features.basis(states, np.append(self.folds, self.folds[self.apart]))

    def __len__(self) -> int:
        return len(self.data)

    @cached_property
    def logged(self) -> Matrix:
        """The features of the logged actions."""
        return self.features.matrix(self.basis, self.features.codes(self.data.observations, self.data.actions))

    def under(self, question: Question) -> Matrix:
        """Return the features of the target's actions in all the states."""
        if (policy := question.target) is None:
            return self.logged
        codes = []
        for first in range(0, len(self), ROWS_AT_ONCE):
            codes.append(_logged_codes(self.features, policy, self.data[first : first + ROWS_AT_ONCE], question))
        if len(self.apart):
            codes.append(codes_at(self.features, policy.on_log(self.data), self.further, question))
        return self.features.matrix(self.basis, np.vstack(codes))

    def continuation(self, question: Question) -> Continuation:
        return continuation_of(Rows(self.data, self.positions), question)


def further_rows(rows: Rows) -> np.ndarray:
    """Return those whose next state is known, and is no row's own."""
    return np.flatnonzero(~rows.goes_on & ~rows.data.terminated & ~are_broken_off(rows.data))


def continuation_of(rows: Rows, question: Question) -> Continuation:
    """The behavior has no logged action in a further state, so for it those rows have broken off too."""
    data = rows.data
    is_known = rows.goes_on
    following = np.where(is_known, np.arange(len(data)) + 1, 0)
    if not question.follows_log:
        apart = further_rows(rows)
        following[apart] = len(data) + np.arange(len(apart))
        is_known[apart] = True
    discounts = discounts_of(data, question)
    firsts = np.flatnonzero(rows.positions.steps == 0)
    if not question.average:
        discounts = discounts * ~data.terminated
    elif len(firsts):  # after a termination the next episode begins
        ends = np.flatnonzero(data.terminated)
        following[ends] = firsts[np.searchsorted(firsts, ends, side="right") % len(firsts)]
        is_known[ends] = True
    return Continuation(discounts, is_known & (discounts > 0), ~is_known & (discounts > 0), following)


def codes_at(features: Features, policy: Policy, observations: batches.Batch, question: Question) -> np.ndarray:
    """Return the codes of a policy's actions in any states."""
    if policy.actions is not None:
        return features.mean_codes(policy.distribution(observations), policy.actions)
    rng = np.random.default_rng(question.seed or 0)
    return _mean_of_draws(features, observations, lambda: policy.act(observations, rng))


def _logged_codes(features: Features, policy: Policy, data: Transitions, question: Question) -> np.ndarray:
    if policy.actions is not None:
        return features.mean_codes(policy.logged_distribution(data), policy.actions)
    rng = np.random.default_rng(question.seed or 0)
    return _mean_of_draws(features, data.observations, lambda: policy._logged_actions(data, rng))


def _mean_of_draws(features: Features, observations: batches.Batch, draw: Callable[[], np.ndarray]) -> np.ndarray:
    first = draw()
    second = draw()
    draws = [first] if np.array_equal(first, second) else [first, second, *(draw() for _ in range(DRAWS - 2))]
    return np.asarray(np.mean([features.codes(observations, actions) for actions in draws], axis=0))
