"""The released way for a method of one's own to answer: an estimate and its report's fields in one object.

The library's own methods keep the two apart, as the `Estimate` of `contributions.py` and a `Solution`.
"""

from dataclasses import dataclass, field, fields, replace

from gbe_agents.inference import contributions
from gbe_agents.inference.evidence import Check, Critic, Evidence, Replay, Rung
from gbe_agents.inference.findings import Finding
from gbe_agents.inference.solution import Solution


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimate(contributions.Estimate):
    """`Report` explains the further fields. `shaky` says that the fit is poor, so that another might do better."""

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

    def finding(self, *more: Finding) -> "Estimate":
        """Return this estimate, with some more findings."""
        return replace(self, findings=[*self.findings, *more])

    def solution(self) -> Solution:
        bare = {one.name: getattr(self, one.name) for one in fields(contributions.Estimate)}
        shown = {one.name: getattr(self, one.name) for one in fields(Evidence) if hasattr(self, one.name)}
        return Solution(
            estimate=contributions.Estimate(**bare),
            method=self.method,
            findings=self.findings,
            checks=self.checks,
            evidence=Evidence(**shown),
            critic=self.critic,
            is_rough=self.shaky,
            reads_history=self.reads_history,
        )
