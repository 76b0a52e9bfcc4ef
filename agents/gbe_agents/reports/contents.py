"""What a report holds, apart from the ways to show it."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import gbe_gym
from gbe_agents.inference import planning
from gbe_agents.inference.contributions import Estimate
from gbe_agents.inference.evidence import Check, Replay, Rung, Week
from gbe_agents.inference.findings import NOT_COVERED, Finding
from gbe_agents.inference.sensitivity import Sensitivity
from gbe_agents.reports.wording import counted


class Quantity(NamedTuple):
    """A value, with its interval."""

    value: float
    interval: tuple[float, float]


class Comparison(NamedTuple):
    """A candidate's figure, beside the behavior's. `lift` is the first less the second."""

    value: float
    interval: tuple[float, float]
    lift: Quantity
    behavior: Quantity


class Segment(NamedTuple):
    """The same, over the `episodes` that start in a segment. If it is `too_small`, its intervals are rough."""

    value: float
    interval: tuple[float, float]
    lift: Quantity
    behavior: Quantity
    episodes: int
    too_small: bool


@dataclass(frozen=True, kw_only=True, repr=False)
class Contents:
    """`Report` explains the fields. The frames, the plots and the page read them from here."""

    value: float
    interval: tuple[float, float] | None
    bound: float | None
    warnings: list[str]
    notes: list[str]
    baselines: dict[str, float]
    true_value: float | None
    error: float | None
    steps: int
    episodes: int
    ladder: list[Rung] = field(default_factory=list)
    method: str = "lstd"
    reason: str = field(default="", compare=False)
    correction: float | None = None
    checks: list[Check] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    behavior: Quantity | None = None
    lift: Quantity | None = None
    allowances: dict[str, float] = field(default_factory=dict)
    level: float = 0.95
    sequential: bool = False
    outcomes: dict[str, Comparison] = field(default_factory=dict)
    by: str | None = None
    segments: dict[Hashable, Segment] = field(default_factory=dict)
    segments_differ: bool | None = None
    quantiles: dict[float, Comparison] = field(default_factory=dict)
    worst: dict[float, Comparison] = field(default_factory=dict)
    sensitivity: Sensitivity | None = field(default=None, compare=False)
    source: str | None = field(default=None, compare=False)
    gamma: float | None = None
    horizon: int | None = None
    average: bool = False
    start: str = field(default="episodes", compare=False)
    seed: int | None = None
    version: str = gbe_gym.__version__
    _replay: Replay | None = field(default=None, compare=False)
    _week: Week | None = field(default=None, compare=False)
    _level_of_look: float | None = field(default=None, compare=False)
    _lift: Estimate | None = field(default=None, compare=False)
    _words: dict[str, str] = field(default_factory=dict, compare=False)  # the log's own names for its fields

    def _needed(self, size: float | None = None) -> float | str:
        """A number of episodes, or why none will do."""
        if self._lift is None or self.lift is None:
            return "This report has no lift over the behavior. Use evaluate() or rank()."
        if any(finding.code in NOT_COVERED and finding.severity == "warning" for finding in self.findings):
            return planning.NO_OVERLAP
        level = self._level_of_look or self.level
        return planning.episodes_for(self.lift.value if size is None else size, self._lift, self.episodes, level)

    @property
    def _per(self) -> str:
        unit = re.sub(r"(?i)[_ ]?(id|number|no)$", "", self._words.get("episode", "")) or "episode"
        steps = f" over {self.horizon:,} steps" if (self.horizon or 0) > 1 else ""
        if self.average:
            return "per step"
        return f"per {unit}{steps}" if self.start == "episodes" else "on average"

    @property
    def _risk(self) -> dict[str, Comparison]:
        return {
            **{f"{100 * share:g}% quantile": one for share, one in self.quantiles.items()},
            **{f"mean of the worst {100 * share:g}%": one for share, one in self.worst.items()},
        }

    @property
    def _details(self) -> dict[str, Comparison | Segment]:
        """By the labels under which they are shown."""
        return {
            **self.outcomes,
            **{f"{self.by}: {label}": one for label, one in self.segments.items()},
            **self._risk,
        }

    @property
    def _percent(self) -> str:
        """The intervals' level."""
        return f"{100 * self.level:g}% sequential" if self.sequential else f"{100 * self.level:g}%"

    @property
    def _question(self) -> str:
        if self.average:
            return "The mean reward for a step, over the whole log's conditions."
        steps = "" if self.horizon is None else f" over {counted(self.horizon, 'step')}"
        discounts = {None: "the discounts that came with the data or the question", 1.0: "no discount"}
        start = {"episodes": "an episode's start", "visited": "the logged states", "given": "the given states"}
        discount = discounts.get(self.gamma, f"a discount of {self.gamma}")
        return f"The expected sum of rewards{steps} from {start[self.start]}, with {discount}."

    @property
    def _how(self) -> str:
        return self.method if self.correction is None else f"{self.method}, corrected by {self.correction:+.3g}"
