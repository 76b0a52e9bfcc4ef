"""Pieces that the compiled samplers share."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload, register_jitable

MOVE, START, STAY = range(3)  # what a vector environment's member is to do
MOST_DRAWS = 3  # in one move or start


def uniform(noise: Any) -> float:
    """Draw from a generator. In compiled code `noise` may be numbers drawn ahead: (rows, how many are used, row)."""
    return float(noise.random())


@overload(uniform, strict=False, jit_options={"forceinline": True})
def _compiled_uniform(noise):  # type: ignore[no-untyped-def]
    def next_of_row(noise):  # type: ignore[no-untyped-def]
        rows, used, row = noise
        used[row] += 1
        return rows[row, used[row] - 1]

    return next_of_row if isinstance(noise, types.BaseTuple) else lambda noise: noise.random()


def cumulative(probabilities: np.ndarray) -> np.ndarray:
    """Running sums along the last axis that end at exactly 1, for `draw`."""
    sums = np.cumsum(probabilities, axis=-1)
    return sums / sums[..., -1:]


@register_jitable
def draw(sums: np.ndarray, number: float) -> int:
    """The outcome that a uniform number in [0, 1) selects."""
    if len(sums) > 32:
        return int(np.searchsorted(sums, number, side="right"))
    outcome = 0
    for i in range(len(sums)):
        outcome += sums[i] <= number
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
