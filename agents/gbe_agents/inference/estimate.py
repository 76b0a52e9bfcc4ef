"""What a method hands over: a value, what each group of the log contributed to it, and allowances for bias."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from gbe_agents.inference import intervals
from gbe_agents.inference.allowances import Allowance, Allowances, Reason
from gbe_agents.inference.evidence import Check, Critic, Replay, Rung, Verdict, Week
from gbe_agents.inference.findings import NOT_COVERED, Finding
from gbe_agents.inference.intervals import Interval
from gbe_agents.inference.sensitivity import Sensitivity

Key = TypeVar("Key")
Part = TypeVar("Part", np.ndarray, Allowance)
ROUNDING = 1e-9  # of the value, so that an interval with no noise in it still holds the exact answer


@dataclass(frozen=True)
class Details:
    """What is asked after the mean. `sizes` counts each segment's episodes, and `thin` lists those with too few."""

    outcomes: dict[str, "Estimate"] = field(default_factory=dict)
    segments: dict[Hashable, "Estimate"] = field(default_factory=dict)
    quantiles: dict[float, "Estimate"] = field(default_factory=dict)
    worst: dict[float, "Estimate"] = field(default_factory=dict)
    sizes: dict[Hashable, int] = field(default_factory=dict)
    thin: tuple[Hashable, ...] = ()


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimate:
    """A number that is known from a log. Estimates can be subtracted, and what they share then cancels.

    Attributes:
        contributions: For a way to divide the log, `GROUPS` or `BLOCKS`, how far each part has moved the value. Their
            squares sum to its variance. Parts of different ways do not pair, and count as independent.
        possible: The least and the most that the logged rewards and the discount allow.
        size: How large values are in this problem, against which an interval counts as wide or narrow.
        shaky: The method finds that its own fit is poor, so that another might do better.
        reads_history: The method itself takes the last few steps into account.

    The other fields become those of `Report`, which explains them.
    """

    value: float
    contributions: Mapping[str, np.ndarray] = field(default_factory=dict)
    allowances: Allowances = field(default_factory=dict)
    has_interval: bool = True
    possible: Interval = (-math.inf, math.inf)
    size: float = 0.0
    method: str = ""
    steps: int = 0
    episodes: int = 0
    shaky: bool = False
    reads_history: bool = False
    findings: list[Finding] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    baselines: dict[str, float] = field(default_factory=dict)
    bound: float | None = None
    ladder: list[Rung] = field(default_factory=list)
    true_value: float | None = None
    error: float | None = None
    correction: float | None = None
    critic: Critic | None = None
    replay: Replay | None = None
    week: Week | None = None
    details: Details = field(default_factory=Details)
    sensitivity: Sensitivity | None = None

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

    @property
    def is_warned(self) -> bool:
        return any(finding.severity == "warning" for finding in self.findings)

    @property
    def is_covered(self) -> bool:
        return not any(finding.code in NOT_COVERED and finding.severity == "warning" for finding in self.findings)

    def finding(self, *more: Finding) -> "Estimate":
        """This estimate, with any of these findings that it does not have yet."""
        return replace(self, findings=list(dict.fromkeys([*self.findings, *more])))

    def judged(self, *verdicts: Verdict) -> "Estimate":
        """With each check, and the warning of each that failed."""
        checks = [one.check for one in verdicts]
        failures = [one.failure for one in verdicts if one.failure]
        return replace(self, checks=self.checks + checks).finding(*failures)

    def allowing(self, more: Mapping[Reason, Allowance]) -> "Estimate":
        return replace(self, allowances=_added(self.allowances, more))


def _added(one: Mapping[Key, Part], other: Mapping[Key, Part]) -> dict[Key, Part]:
    return {**one, **other} | {key: one[key] + other[key] for key in one.keys() & other.keys()}
