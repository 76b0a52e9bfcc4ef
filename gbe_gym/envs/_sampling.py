"""Pieces that the compiled samplers share."""

import numpy as np
from numba.extending import register_jitable


def cumulative(probabilities: np.ndarray) -> np.ndarray:
    """Running sums along the last axis that end at exactly 1, for `draw`."""
    sums = np.cumsum(probabilities, axis=-1)
    return sums / sums[..., -1:]


@register_jitable
def draw(sums: np.ndarray, uniform: float) -> int:
    """The outcome that a uniform number in [0, 1) selects."""
    if len(sums) > 32:
        return int(np.searchsorted(sums, uniform, side="right"))
    outcome = 0
    for i in range(len(sums)):
        outcome += sums[i] <= uniform
    return int(outcome)


def empty_columns(steps: int, state: np.ndarray) -> dict[str, np.ndarray]:
    """The arrays that a compiled sampler fills, in the order of its arguments."""
    return {
        "observations": np.empty((steps, *state.shape), dtype=state.dtype),
        "actions": np.empty(steps, dtype=np.int64),
        "rewards": np.empty(steps),
        "next_observations": np.empty((steps, *state.shape), dtype=state.dtype),
        "terminated": np.empty(steps, dtype=bool),
        "truncated": np.empty(steps, dtype=bool),
        "behavior_probs": np.empty(steps),
    }
