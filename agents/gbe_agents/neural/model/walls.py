"""Endings that come exactly where a coordinate crosses a threshold, as when a robot's height falls below a limit.

A network learns such a rule only near the data, and a policy that falls in a new way would seem to go on for ever.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from gbe_agents.neural.log import EncodedLog
from gbe_agents.neural.session import Session

FEWEST_ENDINGS = 5  # beyond a threshold, for it to count. Fewer will do where others show that the task has thresholds.
MOST_UNEXPLAINED = 0.02  # of the endings


class Walls(NamedTuple):
    """For each coordinate of the encoded states; infinite where there is no threshold."""

    low: Tensor
    high: Tensor

    def are_crossed(self, states: Tensor) -> Tensor:
        return ((states < self.low) | (states > self.high)).any(dim=-1)


def find_walls(log: EncodedLog, session: Session, earlier: Walls | None = None) -> Walls | None:
    """The fewest thresholds that no step crossed and went on. None unless they explain nearly every ending.

    Those of an `earlier` fit stand until a step contradicts them, since a policy that improves shows few endings.
    """
    ended = log.data.terminated
    if ended.all():
        return None
    last = log.following[ended]
    going = ~ended[:, None]
    edges = np.array(
        [
            log.following.min(axis=0, where=going, initial=np.inf),
            log.following.max(axis=0, where=going, initial=-np.inf),
        ]
    )
    if earlier is not None and earlier.are_crossed(session.tensor(edges)).any():
        earlier = None
    if not ended.any():
        return earlier
    if not log.shows_last_observations:
        return None
    beyond = np.array([last < edges[0], last > edges[1]])  # by side, ending and coordinate
    walls = np.array([[-np.inf], [np.inf]]).repeat(last.shape[1], axis=1)
    if earlier is not None:
        walls = np.array([side.cpu().numpy() for side in earlier], np.float64)
    unexplained = ~((last < walls[0]) | (last > walls[1])).any(axis=1)
    while unexplained.any():
        counts = beyond[:, unexplained].sum(axis=1)
        is_needed = np.isfinite(walls).any() and unexplained.mean() > MOST_UNEXPLAINED
        if counts.max() < (1 if is_needed else FEWEST_ENDINGS):
            break
        side, column = np.unravel_index(counts.argmax(), counts.shape)
        crossed = last[beyond[side, :, column], column]
        walls[side, column] = (edges[side, column] + (crossed.min() if side else crossed.max())) / 2
        unexplained &= ~beyond[side, :, column]
    return Walls(*map(session.tensor, walls)) if unexplained.mean() <= MOST_UNEXPLAINED else None
