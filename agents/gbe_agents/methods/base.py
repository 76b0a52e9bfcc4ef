"""What a method must provide."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gbe_agents.steps.steps import Steps
from gbe_agents.traces.links import Links
from gbe_agents.traces.rules import Rule
from gbe_agents.traces.tracing import Piece


class Scales(NamedTuple):
    """Root mean squares over the first rows: of |phi|, and of |e| times the ratio in the TD error."""

    feature: float
    trace: float


class Stretch(NamedTuple):
    """Some consecutive steps of one stream, with their traces."""

    steps: Steps
    links: Links
    pieces: Iterable[Piece]
    lane: int  # which environment
    position: int  # how many rows came before, over all environments
    totals: np.ndarray  # the features summed over episode starts, and over all steps


class Learner(ABC):
    """The state of a method, as a dataclass of plain values."""

    def prepare(self, total: int) -> int:
        """Get ready to reach `total` rows. No stretch will cross a multiple of the number returned."""
        return 2**62

    @abstractmethod
    def widen(self, width: int) -> None:
        """Make room for features that have appeared."""

    @abstractmethod
    def learn(self, stretch: Stretch) -> None: ...


class Method(ABC):
    """The settings of a method."""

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
