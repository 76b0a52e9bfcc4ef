"""A policy that has yet to be tried, and one that gives the probabilities of discrete actions."""

from bisect import bisect_right
from collections.abc import Callable
from itertools import accumulate
from typing import Any

import numpy as np

from gbe_gym.data import batches, checks
from gbe_gym.data.numbering import positions_among
from gbe_gym.data.transitions import Transitions
from gbe_gym.policies.base import Policy, records_failure

Probabilities = Callable[[batches.Batch, checks.Where], np.ndarray]


class Untried(Policy):
    """Stands for a policy until there are data to try it on."""


class Categorical(Policy):
    """Gives a probability to each discrete action. `probabilities` returns rows that have been checked."""

    actions: np.ndarray

    def __init__(self, given: object, name: str, probabilities: Probabilities, actions: np.ndarray) -> None:
        super().__init__(given, name)
        self.probabilities, self.actions = probabilities, actions
        self._columns = {action: column for column, action in enumerate(actions.tolist())}

    @records_failure
    def distribution(self, observations: batches.Batch, where: checks.Where = checks.row_number) -> np.ndarray:
        return self.probabilities(observations, where)

    @records_failure
    def logged_probs(self, data: Transitions) -> np.ndarray:
        probs = self.logged_distribution(data)
        taken = positions_among(self.actions, data.actions, "actions", self.name, data.source.where)
        return probs.take(np.arange(len(probs)) * probs.shape[1] + taken)

    def _chance(self, observation: batches.Batch, action: Any) -> float:
        return float(self.probabilities(observation, checks.row_number).item(self._columns[action]))

    def act(self, observations: batches.Batch, rng: np.random.Generator) -> np.ndarray:
        return self.actions[_drawn(self.distribution(observations), rng)]

    def draw(self, observations: batches.Batch, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        probs = self.distribution(observations)
        columns = _drawn(probs, rng)
        return self.actions.take(columns), probs[np.arange(len(probs)), columns]


def _drawn(probs: np.ndarray, rng: np.random.Generator) -> Any:
    """Return a column for each row."""
    if len(probs) == 1:  # where plain Python beats NumPy
        totals = list(accumulate(probs[0].tolist()))
        return [bisect_right(totals, rng.random() * totals[-1])]
    sums = probs.cumsum(axis=1)
    return (sums <= rng.random((len(sums), 1)) * sums[:, -1:]).sum(axis=1)


def one_hot(actions: np.ndarray, chosen: np.ndarray, name: str, where: checks.Where) -> np.ndarray:
    """The distribution over `actions` that is certain of each `chosen` one."""
    probs = np.zeros((len(chosen), len(actions)))
    probs[np.arange(len(chosen)), positions_among(actions, chosen, f"{name}'s action", "the actions", where)] = 1
    return probs
