"""Everything that has been learned so far, and the one path by which data are added to it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gbe_agents.inference.audit import Audit, Trail
from gbe_agents.inference.tally import Tally, new_walk
from gbe_agents.methods.base import Learner, Method, Stretch
from gbe_agents.methods.lstd import Sums
from gbe_agents.steps import rows
from gbe_agents.steps.steps import Steps, make_steps
from gbe_agents.steps.task import Task, agrees
from gbe_agents.stream.sample import Sample
from gbe_agents.traces.links import Links, TraceState, make_links
from gbe_agents.traces.rules import Rule, count_traces
from gbe_agents.traces.tracing import run_traces
from gbe_gym import _batches as batches
from gbe_gym import _checks as checks
from gbe_gym._coverage import uncovered
from gbe_gym._episodes import Tail
from gbe_gym.transitions import Source, Transitions


@dataclass
class Lane:
    """What carries over from one call to the next for one environment."""

    trace: TraceState
    tail: Tail | None = None
    walk: np.ndarray = field(default_factory=new_walk)
    trail: Trail = field(default_factory=Trail)


@dataclass
class Run:
    """`features` and `rule` are final: defaults have been worked out. `position` counts the rows so far."""

    features: Any
    rule: Rule
    learner: Learner
    tally: Tally
    sample: Sample
    source: Source
    stride: int  # rows prepared at once
    audit: Audit = field(default_factory=Audit)
    lanes: dict[int, Lane] = field(default_factory=dict)
    position: int = 0
    own_problem: bool = True  # the data are about the environment's own target and discount

    @property
    def width(self) -> int:
        return self.tally.vectors.shape[1]

    def add(self, data: Transitions, number: int, task: Task, method: Method, recent: Any = None) -> None:
        """Learn from one environment's rows. `recent`, if given, gets each stretch's steps and links."""
        lane = self.lanes.setdefault(number, Lane(TraceState.empty(count_traces(self.rule))))
        block, first = self.learner.prepare(self.position + len(data)), 0
        while first < len(data):
            size = min(self.stride, block - self.position % block)
            part = task.complete(data[first : first + size])
            steps = make_steps(part, task, self.features, lane.tail)
            self._check(steps, task, first == 0)
            self.grow(steps.features, rows.width(steps.table), method)
            links = self._learn(steps, number, lane, watched=recent is not None)
            if recent is not None:
                recent.append((steps, links))
            first += size

    def grow(self, features: Any, width: int, method: Method) -> None:
        """Follow a catalogue of observations as it gains entries."""
        if width == self.width:
            return
        if features is self.features:
            raise ValueError(f"features returned {width} columns, but {self.width} before. That must not vary.")
        method._check_size(width, self.rule, sparse=True)
        self.features = features
        self.learner.widen(width)
        self.tally.widen(width)

    def absorb(self, other: "Run") -> None:
        """Add an independent shard that started from the same empty run."""
        assert isinstance(self.learner, Sums) and isinstance(other.learner, Sums)
        self.learner.absorb(other.learner)
        self.tally.absorb(other.tally)
        self.audit.absorb(other.audit)
        self.sample += other.sample
        self.position = max(self.position, other.position)

    def _learn(self, steps: Steps, number: int, lane: Lane, watched: bool) -> Links:
        totals = self.tally.add(steps, lane.walk, detailed=isinstance(self.learner, Sums))
        self.audit.add(steps, lane.trail)
        self.sample = self.sample.offer(steps.data.observations, self.position)
        links = make_links(self.rule, steps, lane.trace)
        pieces = run_traces(steps, links, lane.trace, every=watched)
        self.learner.learn(Stretch(steps, links, pieces, number, self.position, totals))
        lane.tail = steps.boundaries.tail
        self.position += len(steps)
        return links

    def _check(self, steps: Steps, task: Task, thoroughly: bool) -> None:
        """Compare the data with what is known of the policies and the true values."""
        data = steps.data
        if thoroughly and self.own_problem and task.departs_from_environment(data):
            self.own_problem = False
        if "uncovered" not in self.audit.findings and (self.own_problem or "target" not in task.borrowed):
            gap = uncovered(task.target, task.behavior, data)
            if gap and agrees(task.behavior, "behavior", data):
                self.audit.findings["uncovered"] = gap
        if task.true_values is not None and steps.boundaries.starts.any():
            starts = batches.take(data.observations, np.flatnonzero(steps.boundaries.starts))
            values = true_values(task, starts)
            self.tally.true_starts += len(values)
            self.tally.true_sum += float(values.sum())


def true_values(task: Task, observations: batches.Batch) -> np.ndarray:
    values = checks.column(task.true_values(observations), "true_values", checks.row_number)
    if len(values) != batches.length(observations):
        raise ValueError("true_values must return one number for each observation.")
    return values
