"""A linear solution as a critic."""

from collections.abc import Callable

import numpy as np

from gbe_agents.inference.evidence import CriticValues
from gbe_agents.inference.groups import Positions
from gbe_agents.td.stream.values import LinearValues
from gbe_gym.data import batches
from gbe_gym.data.episodes import boundaries
from gbe_gym.data.transitions import Transitions
from gbe_gym.features.tabular import Catalogue


def now_and_next(function: Callable[[batches.Batch], np.ndarray], data: Transitions) -> tuple[np.ndarray, np.ndarray]:
    """A function at each row's observation and at its next one, asked once where that is the following row's.

    After a termination any value stands in, since the discount there is 0.
    """
    now, joined = function(data.observations), boundaries(data, None).joined
    following = np.roll(now, -1)
    apart = np.flatnonzero(np.append(~joined[1:], True) & ~data.terminated)
    if len(apart):
        following[apart] = function(batches.take(data.next_observations, apart))
    return now, following


class StateValueCritic:
    def __init__(self, values: LinearValues) -> None:
        self.values, self.parameters = values, len(values.theta)

    def __call__(self, data: Transitions, positions: Positions) -> CriticValues:
        now, following = now_and_next(self._value_or_mean, data)
        return CriticValues(now, now, following)

    def _value_or_mean(self, observations: batches.Batch) -> np.ndarray:
        """A discrete state that the run has never met gets the mean value."""
        values, features = self.values, self.values.run.features
        if not isinstance(features, Catalogue):
            return values.value(observations)
        known = np.flatnonzero(features.positions(observations) >= 0)
        found = np.full(batches.length(observations), values.start("visited").features @ values.theta)
        found[known] = values.value(batches.take(observations, known))
        return found
