"""What a linear method must provide."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import ClassVar, NamedTuple, Self

import numpy as np

from gbe_agents.inference.task import Task
from gbe_agents.td.traces.coefficients import TraceCoefficients
from gbe_agents.td.traces.rules import Rule
from gbe_agents.td.traces.steps import Steps
from gbe_agents.td.traces.tracing import Piece

MOST_BLOCKS, SMALLEST_BLOCK = 20, 8


class Scales(NamedTuple):
    """Root mean squares over the first rows: of |phi|, and of |e| times the ratio in the TD error."""

    feature: float
    trace: float


class TracedSteps(NamedTuple):
    """Some consecutive steps of one stream, with their traces."""

    steps: Steps
    coefficients: TraceCoefficients
    pieces: Iterable[Piece]
    lane: int  # which environment
    position: int  # how many rows came before, over all environments
    totals: np.ndarray  # the features summed over episode starts, and over all steps


class Learner(ABC):
    """The state of a method, as a dataclass of plain values.

    Attributes:
        detailed: its report uses the sums for the doubly robust baseline, and the ratios by feature.
        needs_room: its memory grows with the features fast enough to need a check.
        fuses_traces: its own loop moves dense traces along, which spares writing them out; see `run_traces`.
    """

    detailed: ClassVar[bool] = True
    needs_room: ClassVar[bool] = True
    fuses_traces: ClassVar[bool] = False

    @property
    def uses_traces(self) -> bool:
        return True

    def observe(self, steps: Steps) -> None:  # noqa: B027
        """See some steps before their traces are made."""

    def absorb(self, other: Self) -> None:
        """Add an independent shard that started from the same empty state."""
        raise NotImplementedError

    def prepare(self, total: int) -> int:
        """Get ready to reach `total` rows. No stretch will cross a multiple of the number returned."""
        return 2**62

    @abstractmethod
    def widen(self, width: int) -> None:
        """Make room for features that have appeared."""

    @abstractmethod
    def learn(self, traced: TracedSteps) -> None: ...


class LinearMethod(ABC):
    """The settings of a method that learns weights from a stream. `_name` is what a report calls it."""

    _name: ClassVar[str]
    _sums_shards: ClassVar[bool] = False
    _chooses_bound: ClassVar[bool] = False  # whether it can run under `Auto`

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

    def _own_rule(self, rule: Rule, task: Task) -> Rule:
        """Return the rule that it runs for the user's, or refuse one with which it is not defined."""
        return rule

    @abstractmethod
    def _check_size(self, width: int, rule: Rule, sparse: bool) -> None:
        """Refuse a number of features that would not fit in memory."""

    @abstractmethod
    def _start(self, width: int, rule: Rule, scales: Scales) -> Learner: ...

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
