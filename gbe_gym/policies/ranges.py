"""A function's continuous actions, against the range that the log's own have."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from gymnasium import spaces

from gbe_gym.data import batches
from gbe_gym.policies.example import Example

WIDER = 1.2  # than [-1, 1]


def box_of(example: Example) -> tuple[np.ndarray, np.ndarray] | None:
    """To which the environment would clip them, if the log knows it."""
    space = example.source.action_space
    return (space.low, space.high) if isinstance(space, spaces.Box) and not example.discrete else None


def doubts_on_scale(choose: Callable[[batches.Batch], np.ndarray], example: Example, name: str) -> list[str]:
    """A squashed network that was not rescaled stays within [-1, 1], and reaches its edge on extreme inputs."""
    reach = float(np.abs(box_of(example) or example.logged_actions).max())
    with suppress(Exception):
        extreme = batches.apply(lambda leaf: leaf * 1000 if leaf.dtype.kind == "f" else leaf, example.observations)
        largest = max(np.abs(choose(one)).max() for one in (example.observations, extreme))
        if WIDER < reach < np.inf and 0.99 < largest <= 1:
            return [
                f"{name} fills only [-1, 1], where the log's actions reach {reach:.3g}. An exported SAC or TD3 actor "
                "is not rescaled to the action space. Rescale its output, or pass the model's own .zip file."
            ]
    return []
