"""The settings of a sweep that share a method and a kind of rule."""

from typing import Any, NamedTuple

import numpy as np


class Family(NamedTuple):
    """`errors` are those of its `best` label, and `by_step_size` has the least mean error at each step size."""

    name: str
    best: Any
    errors: np.ndarray
    by_step_size: dict[float, float]
