"""What users pass in, by name. Functions take a whole batch of observations, with time first."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gbe_gym.data.batches import Batch


class Sampler(Protocol):
    """A stochastic policy over any kind of action."""

    def sample(self, observations: Batch, rng: np.random.Generator) -> np.ndarray: ...

    def log_prob(self, observations: Batch, actions: np.ndarray) -> np.ndarray: ...


class SparseMatrix(Protocol):
    def tocsr(self) -> Any: ...


class Frame(Protocol):
    """A pandas or polars data frame."""

    @property
    def columns(self) -> Any: ...


PolicyTable: TypeAlias = np.ndarray | Sequence[Sequence[float]]
"""Probabilities, one row for each state and one column for each action."""

Policy: TypeAlias = PolicyTable | Callable[[Batch], ArrayLike] | Sampler
"""A function returns the probabilities of discrete actions, or continuous actions themselves."""

FeatureMap: TypeAlias = Callable[[Batch], np.ndarray | SparseMatrix]
StateFunction: TypeAlias = Callable[[Batch], ArrayLike]
Discount: TypeAlias = float | StateFunction
Ends: TypeAlias = Literal["step", "terminal", "limit"]


def is_frame(value: object) -> bool:
    return any(kind.__name__ in ("DataFrame", "LazyFrame") for kind in type(value).__mro__)
