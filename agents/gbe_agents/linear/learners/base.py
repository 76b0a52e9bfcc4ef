"""What a linear method must provide."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gbe_agents.seam.dataset import Dataset
from gbe_agents.seam.estimate import Estimates
from gbe_agents.seam.method import Method
from gbe_agents.seam.question import Question
from gbe_agents.traces.coefficients import TraceCoefficients
from gbe_agents.traces.rules import Rule
from gbe_agents.traces.steps import Steps
from gbe_agents.traces.tracing import Piece


class Scales(NamedTuple):
    """Root mean squares over the first rows: of |phi|, and of |e| times the ratio in the TD error."""

    feature: float
    trace: float
    adapt: bool = True  # whether default step sizes may leave the schedule that these give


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
    """

    detailed: ClassVar[bool] = True
    needs_room: ClassVar[bool] = True

    @property
    def uses_traces(self) -> bool:
        return True

    def observe(self, steps: Steps) -> None:  # noqa: B027
        """See some steps before their traces are made."""

    def absorb(self, other: Any) -> None:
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


class LinearMethod(Method):
    """The settings of a method that learns weights from a stream."""

    _sums_shards: ClassVar[bool] = False

    def _refusal(self, data: Dataset, question: Question) -> str | None:
        from gbe_agents.linear.estimation import refusal

        return refusal(self, data, question)

    def _estimate(self, data: Dataset, question: Question) -> Estimates:
        from gbe_agents.linear.estimation import estimate

        return estimate(self, data, question)

    @property
    def _can_count(self) -> bool:
        """Whether counting transitions gives this method's answer on discrete states."""
        return False

    @property
    def _needs_scales(self) -> bool:
        return False

    @abstractmethod
    def _default_rule(self, scale: float) -> Rule: ...

    @abstractmethod
    def _check_size(self, width: int, rule: Rule, sparse: bool) -> None:
        """Refuse a number of features that would not fit in memory."""

    @abstractmethod
    def _start(self, width: int, rule: Rule, scales: Scales) -> Learner: ...
