"""Functions that return a distribution of several coordinates, as objects with `sample` and `log_prob`."""

from dataclasses import dataclass

import numpy as np

from gbe_gym.data import batches
from gbe_gym.policies.calling import Caller
from gbe_gym.policies.ready_made import Gaussian


@dataclass(frozen=True)
class Normal:
    """The function returns torch's `Normal`."""

    caller: Caller

    def sample(self, observations: batches.Batch, rng: np.random.Generator) -> np.ndarray:
        result = self.caller(observations)
        return np.asarray(rng.normal(result.values, np.asarray(result.spread)))

    def log_prob(self, observations: batches.Batch, actions: np.ndarray) -> np.ndarray:
        result = self.caller(observations)
        return Gaussian(lambda _: result.values, batches.as_matrix(np.asarray(result.spread))).log_prob(None, actions)


@dataclass(frozen=True)
class ByCoordinate:
    """The function returns the probabilities of each coordinate of a `MultiDiscrete` action."""

    caller: Caller

    def sample(self, observations: batches.Batch, rng: np.random.Generator) -> np.ndarray:
        sums = self.caller(observations).values.cumsum(axis=2)
        return np.asarray((sums < rng.random((*sums.shape[:2], 1)) * sums[..., -1:]).sum(axis=2))

    def log_prob(self, observations: batches.Batch, actions: np.ndarray) -> np.ndarray:
        taken = np.take_along_axis(self.caller(observations).values, actions.astype(np.int64)[..., None], axis=2)
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(taken).sum(axis=(1, 2)))
