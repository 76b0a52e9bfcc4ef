"""Policies.

Over discrete actions a policy is a `(n_states, n_actions)` table, or a callable from a batch of
observations to a `(T, n_actions)` array of probabilities. Over continuous actions it is an object with
`sample(observations, rng)` and `log_prob(observations, actions)`. The classes here build common ones.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gbe_gym.data import batches, checks
from gbe_gym.data.policy_calls import state_numbers
from gbe_gym.data.transitions import Source

__all__ = ["EpsilonGreedy", "Fixed", "Gaussian"]


@dataclass(frozen=True, eq=False)
class Fixed:
    """The same action probabilities in every state: `Fixed([0.5, 0.5])`."""

    probabilities: Any

    def __call__(self, observations: batches.Batch) -> np.ndarray:
        row = np.asarray(self.probabilities, dtype=np.float64)
        return np.tile(row, (batches.length(batches.as_batch(observations)), 1))


@dataclass(frozen=True, eq=False)
class EpsilonGreedy:
    """A uniform action with probability `epsilon`, and otherwise the base action.

    `action` maps a batch of observations to action numbers counted from 0, or lists one for each state.
    """

    action: Any
    n_actions: int
    epsilon: float

    def __post_init__(self) -> None:
        checks.setting(self.epsilon, "epsilon", 0, 1)

    def __call__(self, observations: batches.Batch) -> np.ndarray:
        base = self.action(observations) if callable(self.action) else self._listed(observations, Source())
        return self._around(base)

    def _for_source(self, observations: batches.Batch, source: Source) -> np.ndarray:
        """A list follows the states in order, wherever their space starts, as a table's rows do."""
        return self(observations) if callable(self.action) else self._around(self._listed(observations, source))

    def _listed(self, observations: batches.Batch, source: Source) -> np.ndarray:
        actions = np.asarray(self.action)
        if actions.ndim > 1 or isinstance(observations, tuple):  # a grid, for Tuple observations
            return actions[observations]
        return actions.take(state_numbers(np.asarray(observations), len(actions), "the list of actions", source))

    def _around(self, base: Any) -> np.ndarray:
        chosen = np.asarray(base).reshape(-1, 1) == np.arange(self.n_actions)
        if np.count_nonzero(chosen) != len(chosen):
            stray = np.asarray(base).reshape(-1)[~chosen.any(axis=1)][0]
            raise ValueError(f"EpsilonGreedy's action is {stray}. It must count from 0, up to {self.n_actions - 1}.")
        return self.epsilon / self.n_actions + (1 - self.epsilon) * chosen


@dataclass(frozen=True, eq=False)
class Gaussian:
    """Independent normal noise of deviation `std` around `mean(observations)`.

    This is how to smooth a deterministic policy over continuous actions, which has no importance ratio.
    """

    mean: Callable[[batches.Batch], np.ndarray]
    std: Any

    def __post_init__(self) -> None:
        if not np.all(np.asarray(self.std) > 0):
            raise ValueError(f"std must be above 0; got {self.std!r}.")

    def sample(self, observations: batches.Batch, rng: np.random.Generator) -> np.ndarray:
        mean = np.asarray(self.mean(observations), dtype=np.float64)
        return mean + self.std * rng.standard_normal(mean.shape)

    def log_prob(self, observations: batches.Batch, actions: np.ndarray) -> np.ndarray:
        mean = batches.as_matrix(np.asarray(self.mean(observations), dtype=np.float64))
        scores = (batches.as_matrix(np.asarray(actions)) - mean) / self.std
        return (-0.5 * scores**2 - np.log(self.std) - 0.5 * math.log(2 * math.pi)).sum(axis=1)
