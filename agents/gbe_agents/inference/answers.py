"""All that is known of some candidates from one log. Reports are made from this."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from gbe_agents.inference.contributions import Estimate
from gbe_agents.inference.findings import Finding
from gbe_agents.inference.intervals import Interval
from gbe_agents.inference.sensitivity import Sensitivity
from gbe_agents.inference.solution import Solution


@dataclass(frozen=True)
class Details:
    """What is asked after the mean. `sizes` counts each segment's episodes, and `thin` lists those with too few."""

    outcomes: dict[str, Estimate] = field(default_factory=dict)
    segments: dict[Hashable, Estimate] = field(default_factory=dict)
    quantiles: dict[float, Estimate] = field(default_factory=dict)
    worst: dict[float, Estimate] = field(default_factory=dict)
    sizes: dict[Hashable, int] = field(default_factory=dict)
    thin: list[Hashable] = field(default_factory=list)


@dataclass(frozen=True)
class Answer:
    """One candidate's solution, set beside the behavior.

    Attributes:
        reason: Why its method was chosen.
        behavior: The behavior's value, from the logged returns.
        reference: The behavior's value that the lift is taken from. It is the fit's own, where only that pairs with
            the candidate's.
    """

    solution: Solution
    reason: str = ""
    behavior: Estimate | None = None
    reference: Estimate | None = None
    details: Details = field(default_factory=Details)
    behavior_details: Details = field(default_factory=Details)
    sensitivity: Sensitivity | None = None

    def finding(self, *more: Finding) -> "Answer":
        return replace(self, solution=self.solution.finding(*more))


class Answers(NamedTuple):
    """`stated_difference` is given by a user's method that works out its own intervals."""

    by_name: dict[str, Answer]
    stated_difference: Callable[[str, str], Interval] | None = None
