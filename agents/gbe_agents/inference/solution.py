"""What a fit gives for one policy: an estimate, the values and weights behind it, and what there is to say of it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from gbe_agents.inference.allowances import Allowances
from gbe_agents.inference.contributions import Estimate
from gbe_agents.inference.evidence import Check, Critic, Evidence, Verdict
from gbe_agents.inference.findings import NOT_COVERED, Finding

if TYPE_CHECKING:
    from gbe_agents.inference.distributions import Risk
    from gbe_agents.inference.ledger import Influence, Ledger


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """A fit, solved for one policy and one signal. The parts that a method cannot give are None.

    Attributes:
        method: What `Report.method` calls the way that it was found.
        evidence: What only a report or a plot needs.
        critic: Gives the state values and action values at logged rows.
        influence: Gives each logged row's weight in the value, and its weighted TD error.
        ledger: Those, summed by group.
        risk: Gives some quantiles of the return.
        effective_rows: How many rows the value rests on.
        is_rough: The method finds that its own fit is poor, so that another might do better.
        reads_history: The method itself takes the last few steps into account.
    """

    estimate: Estimate
    method: str = ""
    findings: list[Finding] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    evidence: Evidence = field(default_factory=Evidence)
    critic: Critic | None = None
    influence: "Influence | None" = None
    ledger: "Ledger | None" = None
    risk: Callable[[Sequence[float]], "Risk"] | None = None
    effective_rows: float = math.inf
    is_rough: bool = False
    reads_history: bool = False

    @property
    def value(self) -> float:
        return self.estimate.value

    @property
    def warnings(self) -> set[str]:
        """The codes of the findings that are warnings."""
        return {finding.code for finding in self.findings if finding.severity == "warning"}

    @property
    def is_covered(self) -> bool:
        """Whether the data can show what the policy would do."""
        return not self.warnings & NOT_COVERED

    def finding(self, *more: Finding) -> "Solution":
        """Return this solution, with any of these findings that it does not have yet."""
        return replace(self, findings=list(dict.fromkeys([*self.findings, *more])))

    def judged(self, *verdicts: Verdict) -> "Solution":
        """Return this solution, with each check, and the warning of each that failed."""
        checks = [verdict.check for verdict in verdicts]
        failures = [verdict.failure for verdict in verdicts if verdict.failure]
        return replace(self, checks=self.checks + checks).finding(*failures)

    def allowing(self, more: Allowances) -> "Solution":
        return replace(self, estimate=self.estimate.allowing(more))

    def revised(self, **changes: Any) -> "Solution":
        """Return this solution, with some fields of its estimate changed."""
        return replace(self, estimate=replace(self.estimate, **changes))

    def showing(self, **changes: Any) -> "Solution":
        """Return this solution, with some fields of its evidence changed."""
        return replace(self, evidence=replace(self.evidence, **changes))

    def beside(self, baselines: dict[str, float]) -> "Solution":
        """Return this solution, with more estimates of the same value to show beside it."""
        return self.showing(baselines=self.evidence.baselines | baselines)
