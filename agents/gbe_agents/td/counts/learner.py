"""Counting transitions, with LSTD's ladder beside the counts while the table is small."""

from dataclasses import dataclass, field
from typing import ClassVar

from gbe_agents.td.counts.sums import TransitionCounts
from gbe_agents.td.method import Learner, TracedSteps
from gbe_agents.td.traces.steps import Steps

MOST_LADDER_STATES = 512


@dataclass
class CountsLearner(Learner):
    """Counts take the observation for the whole state. The ladder shows when it is not, and then takes over."""

    ladder: Learner | None
    counts: TransitionCounts = field(default_factory=TransitionCounts)
    needs_room: ClassVar[bool] = False

    @property
    def uses_traces(self) -> bool:
        return self.ladder is not None

    def prepare(self, total: int) -> int:
        return self.ladder.prepare(total) if self.ladder else super().prepare(total)

    def widen(self, width: int) -> None:
        if width > MOST_LADDER_STATES:
            self.ladder = None
        elif self.ladder:
            self.ladder.widen(width)

    def observe(self, steps: Steps) -> None:
        self.counts = self.counts.including(steps)
        if steps.ratios is None or steps.data.clusters is not None:
            self.ladder = None

    def learn(self, traced: TracedSteps) -> None:
        assert self.ladder is not None
        self.ladder.learn(traced)

    def absorb(self, other: "CountsLearner") -> None:
        self.counts += other.counts
        if self.ladder and other.ladder:
            self.ladder.absorb(other.ladder)
        else:
            self.ladder = None
