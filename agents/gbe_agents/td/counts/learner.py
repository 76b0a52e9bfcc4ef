"""Counting transitions, with LSTD's ladder beside the counts while the table is small."""

from dataclasses import dataclass, field
from typing import ClassVar

from gbe_agents.td.counts.sums import TransitionCounts
from gbe_agents.td.method import Learner, Place
from gbe_agents.td.traces.rules import Rule
from gbe_agents.td.traces.steps import Steps
from gbe_agents.td.traces.tracing import TraceRecord

MOST_LADDER_STATES = 512


@dataclass
class CountsLearner(Learner):
    """Counts take the observation for the whole state. The ladder shows when it is not, and then takes over."""

    ladder: Learner | None
    counts: TransitionCounts = field(default_factory=TransitionCounts)
    needs_room: ClassVar[bool] = False

    def prepare(self, total: int) -> int:
        return self.ladder.prepare(total) if self.ladder else super().prepare(total)

    def widen(self, width: int) -> None:
        if width > MOST_LADDER_STATES:
            self.ladder = None
        elif self.ladder:
            self.ladder.widen(width)

    def learn(self, steps: Steps, rule: Rule, place: Place) -> TraceRecord | None:
        self.counts = self.counts.including(steps)
        if steps.ratios is None or steps.data.clusters is not None:
            self.ladder = None
        return self.ladder.learn(steps, rule, place) if self.ladder else None

    def absorb(self, other: "CountsLearner") -> None:
        self.counts += other.counts
        if self.ladder and other.ladder:
            self.ladder.absorb(other.ladder)
        else:
            self.ladder = None
