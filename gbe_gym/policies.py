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

from gbe_gym import _batches as batches
from gbe_gym import _checks as checks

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
        base = self.action(observations) if callable(self.action) else np.asarray(self.action)[observations]
        chosen = np.asarray(base).reshape(-1, 1) == np.arange(self.n_actions)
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
