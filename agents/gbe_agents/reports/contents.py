"""What a report holds, apart from the ways to show it."""

from dataclasses import dataclass, field
from typing import NamedTuple

import gbe_gym
from gbe_agents.inference.evidence import Check, Replay, Rung
from gbe_agents.inference.findings import Finding
from gbe_agents.reports.wording import counted


class Quantity(NamedTuple):
    """A value, with its interval."""

    value: float
    interval: tuple[float, float]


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
    correction: float | None = None
    checks: list[Check] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    behavior: Quantity | None = None
    lift: Quantity | None = None
    allowances: dict[str, float] = field(default_factory=dict)
    level: float = 0.95
    source: str | None = field(default=None, compare=False)
    gamma: float | None = None
    horizon: int | None = None
    start: str = field(default="episodes", compare=False)
    seed: int | None = None
    version: str = gbe_gym.__version__
    _replay: Replay | None = field(default=None, compare=False)

    @property
    def _percent(self) -> str:
        """The intervals' level."""
        return f"{100 * self.level:g}%"

    @property
    def _question(self) -> str:
        steps = "" if self.horizon is None else f" over {counted(self.horizon, 'step')}"
        discounts = {None: "the discounts that came with the data or the question", 1.0: "no discount"}
        start = {"episodes": "an episode's start", "visited": "the logged states", "given": "the given states"}
        discount = discounts.get(self.gamma, f"a discount of {self.gamma}")
        return f"The expected sum of rewards{steps} from {start[self.start]}, with {discount}."

    @property
    def _how(self) -> str:
        return self.method if self.correction is None else f"{self.method}, corrected by {self.correction:+.3g}"
