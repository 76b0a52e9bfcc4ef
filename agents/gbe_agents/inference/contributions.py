"""An estimate: a value, what each group of the log contributed to it, and allowances for bias."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from gbe_agents.inference import intervals
from gbe_agents.inference.allowances import Allowance, Allowances, Reason
from gbe_agents.inference.intervals import Interval

Key = TypeVar("Key")
Part = TypeVar("Part", np.ndarray, Allowance)
ROUNDING = 1e-9  # of the value, so that an interval with no noise in it still holds the exact answer


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimate:
    """A number that is known from a log. Estimates can be subtracted, and what they share then cancels.

    Attributes:
        contributions: For a way to divide the log, `GROUPS` or `BLOCKS`, how far each part has moved the value. Their
            squares sum to its variance. Parts of different ways do not pair, and count as independent.
        possible: The least and the most that the logged rewards and the discount allow.
        size: How large values are in this problem, against which an interval counts as wide or narrow.
    """

    value: float
    contributions: Mapping[str, np.ndarray] = field(default_factory=dict)
    allowances: Allowances = field(default_factory=dict)
    has_interval: bool = True
    possible: Interval = (-math.inf, math.inf)
    size: float = 0.0

    def __add__(self, other: "Estimate") -> "Estimate":
        return Estimate(
            value=self.value + other.value,
            contributions=_added(self.contributions, other.contributions),
            allowances=_added(self.allowances, other.allowances),
            has_interval=self.has_interval and other.has_interval,
            possible=(self.possible[0] + other.possible[0], self.possible[1] + other.possible[1]),
            size=max(self.size, other.size, abs(self.value), abs(other.value)),
        )

    def __mul__(self, factor: float) -> "Estimate":
        low, high = sorted(factor * end if factor else 0.0 for end in self.possible)
        return Estimate(
            value=factor * self.value,
            contributions={way: part * factor for way, part in self.contributions.items()},
            allowances={reason: part * factor for reason, part in self.allowances.items()},
            has_interval=self.has_interval,
            possible=(low, high),
            size=abs(factor) * self.size,
        )

    def __sub__(self, other: "Estimate") -> "Estimate":
        return self + other * -1.0

    def interval(self, level: float = 0.95) -> Interval:
        """It holds the value, and lies within what is possible."""
        if not self.has_interval:
            return -math.inf, math.inf
        below, above = intervals.reach(self.contributions, self.allowances, level)
        rounding, (least, most) = ROUNDING * max(abs(self.value), self.size), self.possible
        low = self.value - max(below, 0) - rounding
        high = self.value + max(above, 0) + rounding
        return float(np.clip(low, least, most)), float(np.clip(high, least, most))

    @property
    def standard_error(self) -> float:
        return math.sqrt(sum(float(part @ part) for part in self.contributions.values()))

    @property
    def beyond_noise(self) -> float:
        """The value, shrunk so that its square is not too large on average."""
        return math.copysign(math.sqrt(max(self.value**2 - self.standard_error**2, 0)), self.value)

    def allowing(self, more: Mapping[Reason, Allowance]) -> "Estimate":
        return replace(self, allowances=_added(self.allowances, more))


def _added(one: Mapping[Key, Part], other: Mapping[Key, Part]) -> dict[Key, Part]:
    return {**one, **other} | {key: one[key] + other[key] for key in one.keys() & other.keys()}
