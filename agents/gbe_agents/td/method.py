"""What a linear method must provide."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import ClassVar, NamedTuple, Self

import numpy as np

from gbe_agents.inference.task import Task
from gbe_agents.td.traces.rules import Auto, Rule, check_rule
from gbe_agents.td.traces.steps import Steps
from gbe_agents.td.traces.tracing import TraceRecord

MOST_BLOCKS, SMALLEST_BLOCK = 20, 8


class Place(NamedTuple):
    """Where some steps stand in a run."""

    stream: int  # which environment
    position: int  # how many rows came before, over all environments
    totals: np.ndarray  # their features, summed over episode starts and over all steps
    is_watched: bool = False  # whether their traces are to be shown


class Learner(ABC):
    """What a method has learned, as a dataclass of plain values. It keeps each stream's traces.

    Attributes:
        detailed: its report uses the sums for the doubly robust baseline, and the ratios by feature.
        needs_room: its memory grows with the features fast enough to need a check.
    """

    detailed: ClassVar[bool] = True
    needs_room: ClassVar[bool] = True

    @abstractmethod
    def learn(self, steps: Steps, rule: Rule, place: Place) -> TraceRecord | None:
        """Learn from consecutive steps of one stream. Return their traces' record, if they are watched."""

    @abstractmethod
    def widen(self, width: int) -> None:
        """Make room for features that have appeared."""

    def absorb(self, other: Self) -> None:
        """Add an independent shard that started from the same empty state."""
        raise NotImplementedError

    def prepare(self, total: int) -> int:
        """Get ready to reach `total` rows. No stretch will cross a multiple of the number returned."""
        return 2**62


class LinearMethod(ABC):
    """The settings of a method that learns weights from a stream. `_name` is what a report calls it."""

    _name: ClassVar[str]
    _sums_shards: ClassVar[bool] = False
    _chooses_bound: ClassVar[bool] = False  # whether it can run under `Auto`

    @property
    def _title(self) -> str:
        """What messages call it."""
        return type(self).__name__

    @property
    def _can_count(self) -> bool:
        """Whether counting transitions gives this method's answer on discrete states."""
        return False

    @property
    def _needs_scales(self) -> bool:
        return False

    @property
    def _first_theta(self) -> np.ndarray | None:
        """The weights before any data, if the settings give them."""
        return None

    @abstractmethod
    def _default_rule(self, scale: float) -> Rule: ...

    def _check_rule(self, rule: Rule | None, task: Task) -> None:
        """Refuse a rule, or a task, with which it is not defined."""
        check_rule(rule)
        if isinstance(rule, Auto) and not self._chooses_bound:
            raise ValueError("Auto() works with LSTD only. Leave trace out, or pass one such as Bounded(50).")

    @abstractmethod
    def _check_size(self, width: int, rule: Rule, sparse: bool) -> None:
        """Refuse a number of features that would not fit in memory."""

    @abstractmethod
    def _start(self, width: int, rule: Rule, task: Task, scale: float, first: Iterable[tuple[int, Steps]]) -> Learner:
        """`scale` is the root mean square of |phi| over the `first` steps, which come with their streams' numbers."""

    def _start_counting(self, width: int, rule: Rule, task: Task) -> Learner:
        """For a method that can count."""
        raise NotImplementedError


def as_linear(method: object) -> LinearMethod:
    """For those that learn as the data come in."""
    if not isinstance(method, LinearMethod):
        raise ValueError(f"method must be one such as LSTD() or TDRC(); got {method!r}. Others need evaluate().")
    return method


def block_size(rows: int) -> int:
    """Noise is measured over blocks of rows. They double in size, merging in pairs, when there would be too many."""
    size = SMALLEST_BLOCK
    while rows > size * MOST_BLOCKS:
        size *= 2
    return size
