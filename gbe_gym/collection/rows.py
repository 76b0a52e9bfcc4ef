"""Steps recorded one at a time, and their conversion to columns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from gbe_gym.data import batches
from gbe_gym.data.source import Source
from gbe_gym.data.transitions import Transitions


class Row(NamedTuple):
    observation: Any
    action: Any
    reward: float
    next_observation: Any
    terminated: bool
    truncated: bool
    behavior_prob: float | None
    episode_start: bool | None = None
    discount: float | None = None
    target_prob: float | None = None


def own_copy(observation: Any) -> Any:
    """Environments may reuse the arrays that they return."""
    return batches.apply(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, observation)


def member(batch: batches.Batch, index: int) -> Any:
    """A copy of one environment's part of a vector environment's batch."""
    return batches.apply(lambda leaf: leaf[index].copy(), batch)


def source_of(observation_space: spaces.Space[Any] | None, action_space: spaces.Space[Any] | None) -> Source:
    first, second = (int(s.start) if isinstance(s, spaces.Discrete) else 0 for s in (observation_space, action_space))
    return Source(
        observation_start=first, action_start=second, observation_space=observation_space, action_space=action_space
    )


def to_transitions(
    rows: Sequence[tuple[Any, ...]],
    observation_space: spaces.Space[Any] | None,
    action_space: spaces.Space[Any] | None,
    first_row: int = 0,
) -> Transitions:
    """Each row is a `Row`, or a plain tuple of its first fields."""
    parts: list[Any] = [None if part[0] is None else part for part in zip(*rows, strict=True)]
    column = Row(*parts)._asdict()
    return Transitions(
        batches.stack(column["observation"], observation_space),
        np.array(column["action"], dtype=np.float64 if isinstance(action_space, spaces.Box) else None),
        column["reward"],
        batches.stack(column["next_observation"], observation_space),
        column["terminated"],
        column["truncated"],
        column["behavior_prob"],
        column["target_prob"],
        column["discount"],
        column["episode_start"],
        source=source_of(observation_space, action_space).from_row(first_row),
    )
