"""A linear solution as a critic."""

from collections.abc import Callable

import numpy as np

from gbe_agents.inference.evidence import CriticValues
from gbe_agents.inference.groups import Positions
from gbe_gym.data import batches
from gbe_gym.data.episodes import boundaries
from gbe_gym.data.transitions import Transitions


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
    def __init__(self, value: Callable[[batches.Batch], np.ndarray], parameters: int) -> None:
        self.value, self.parameters = value, parameters

    def __call__(self, data: Transitions, positions: Positions) -> CriticValues:
        now, following = now_and_next(self.value, data)
        return CriticValues(now, now, following)
