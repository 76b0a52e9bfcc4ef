"""The real rewards of a log whose missing ones have been filled in. They travel among its other columns."""

import numpy as np

from gbe_gym.data.transitions import Transitions

KNOWN, SHARES = "known:reward", "known:share"


def known_part(data: Transitions) -> tuple[np.ndarray, np.ndarray]:
    """Return the real rewards, and how many rows each stands for: 0 where it is missing."""
    others = data.others or {}
    return others.get(KNOWN, data.rewards), others.get(SHARES, np.ones(len(data)))
