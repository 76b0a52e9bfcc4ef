"""The released way for a method of one's own to answer: with finished intervals and warnings in words."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from gbe_agents.inference import estimate
from gbe_agents.inference.allowances import Allowance, Reason
from gbe_agents.inference.evidence import Check, Critic, Replay, Rung
from gbe_agents.inference.findings import from_text
from gbe_agents.inference.intervals import Interval
from gbe_agents.inference.solution import Solution

__all__ = ["Estimate", "Estimates", "Interval", "Rung", "unpaired_difference"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimate:
    """One policy's value. The interval is taken as it is, at any level. `Report` explains the fields."""

    method: str
    value: float
    interval: Interval | None
    steps: int
    episodes: int
    possible: Interval = (-math.inf, math.inf)
    size: float = 0.0
    shaky: bool = False
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    baselines: dict[str, float] = field(default_factory=dict)
    bound: float | None = None
    ladder: list[Rung] = field(default_factory=list)
    true_value: float | None = None
    error: float | None = None
    correction: float | None = None
    checks: list[Check] = field(default_factory=list)
    critic: Critic | None = None
    replay: Replay | None = None

    @property
    def width(self) -> float:
        return self.interval[1] - self.interval[0] if self.interval else 0.0

    def solution(self) -> Solution:
        fields = dict(vars(self))
        findings = [from_text("own_warning", text, True) for text in fields.pop("warnings")]
        findings += [from_text("own_note", text, False) for text in fields.pop("notes")]
        low, high = fields.pop("interval") or (self.value, self.value)
        allowances = {Reason.STATED: Allowance(below=self.value - low, above=high - self.value)}
        one = estimate.Estimate(**fields, findings=findings, allowances=allowances, has_interval=bool(self.interval))
        return one.solution()


def unpaired_difference(one: Estimate, other: Estimate) -> Interval:
    """For estimates whose errors cannot be matched up, so that nothing is taken to cancel."""
    (low, high), (least, most) = (each.interval or (-math.inf, math.inf) for each in (one, other))
    return low - most, high - least


class Estimates(NamedTuple):
    """The estimate for each target, and the interval on one target's value minus another's."""

    by_name: dict[str, Estimate]
    difference: Callable[[str, str], Interval]
