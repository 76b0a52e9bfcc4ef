"""A summary of where a gradient method's weights have been.

Steps fall into epochs, and epochs into stages. Both grow with the run and depend on the step number alone, so splitting
the data changes nothing.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gbe_agents.td.traces.rows import widened

SHORTEST_EPOCH, LONGEST_EPOCH = 512, 8192
STAGES_KEPT = 8  # four to each doubling of the steps, so these are the last three quarters of the run


def _power_below(number: int) -> int:
    return 1 << max(number, 1).bit_length() - 1


def stage_length(position: int, shortest: int) -> int:
    return max(_power_below(position) // 4, shortest)


def epoch_length(position: int, shortest: int) -> int:
    return max(min(_power_below(position) // 16, LONGEST_EPOCH), shortest)


def shortest_epoch(width: int) -> int:
    """Long enough that a pass over all the weights, once an epoch, adds little."""
    return max(SHORTEST_EPOCH, _power_below(width // 4))


class Moments(NamedTuple):
    """Sums over some steps, with v the estimated value of a step's state and z the trace of v."""

    steps: float = 0.0
    squared_error: float = 0.0  # of delta
    value: float = 0.0
    squared_value: float = 0.0
    stiffness: float = 0.0  # z rho (v - g v'), whose mean is theta . A theta
    earned: float = 0.0  # z rho R, whose mean is theta . b
    starts: float = 0.0
    start_value: float = 0.0
    squared_start_value: float = 0.0

    @property
    def is_explained(self) -> Any:
        """Whether the rewards account for the size of the values, as they do not once TD diverges."""
        return (self.stiffness > 0) & (self.stiffness < 2 * self.earned)


@dataclass(frozen=True, eq=False)
class Period:
    """Sums over some steps: of the weights, of e delta, and of the `Moments`. Lanes, if any, are the first axis."""

    theta: np.ndarray
    residual: np.ndarray
    sums: np.ndarray

    @property
    def moments(self) -> Moments:
        return Moments(*self.sums.T)

    @property
    def mean_theta(self) -> np.ndarray:
        return self.theta / self.sums[..., :1]

    def __add__(self, other: "Period") -> "Period":
        return Period(self.theta + other.theta, self.residual + other.residual, self.sums + other.sums)

    def widened(self, width: int) -> "Period":
        return Period(widened(self.theta, width), widened(self.residual, width), self.sums)


@dataclass(frozen=True, eq=False)
class WeightHistory:
    """The latest whole stages, the epochs since then, and the last epoch alone."""

    shortest: int
    stages: tuple[Period, ...] = ()
    since: Period | None = None
    last: Period | None = None

    def including(self, epoch: Period, position: int) -> "WeightHistory":
        """`position` counts the steps up to the epoch's end."""
        since = epoch if self.since is None else self.since + epoch
        if position % stage_length(position - 1, self.shortest):
            return WeightHistory(self.shortest, self.stages, since, epoch)
        return WeightHistory(self.shortest, (*self.stages, since)[-STAGES_KEPT:], None, epoch)

    def stages_of(self, lane: int) -> list[Period]:
        return [Period(stage.theta[lane], stage.residual[lane], stage.sums[lane]) for stage in self.stages]

    def widened(self, width: int) -> "WeightHistory":
        since, last = (period and period.widened(width) for period in (self.since, self.last))
        return WeightHistory(self.shortest, tuple(stage.widened(width) for stage in self.stages), since, last)
