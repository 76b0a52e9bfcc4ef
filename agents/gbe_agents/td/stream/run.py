"""Everything that has been learned so far, and the one path by which data are added to it."""

from collections import deque
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gbe_agents.inference.task import Task
from gbe_agents.td.completion import agrees, completed, departs_from_environment
from gbe_agents.td.method import Learner, LinearMethod, Place
from gbe_agents.td.stream.preparation import make_steps
from gbe_agents.td.tally.behavior_returns import BehaviorReturns
from gbe_agents.td.tally.log_checks import EpisodeProgress, LogChecks
from gbe_agents.td.tally.sample import Sample
from gbe_agents.td.tally.statistics import EpisodeStatistics, OpenEpisode
from gbe_agents.td.traces import rows
from gbe_agents.td.traces.rules import Rule
from gbe_agents.td.traces.steps import Steps
from gbe_agents.td.traces.tracing import TraceRecord
from gbe_gym.data import batches, checks
from gbe_gym.data.episodes import Tail
from gbe_gym.data.source import Source
from gbe_gym.data.transitions import Transitions
from gbe_gym.data.types import FeatureMap
from gbe_gym.policies.coverage import uncovered

Recent = deque[TraceRecord]


@dataclass
class StreamState:
    """What carries over from one call to the next for one environment."""

    tail: Tail | None = None
    episode: OpenEpisode = field(default_factory=OpenEpisode)
    progress: EpisodeProgress = field(default_factory=EpisodeProgress)


@dataclass
class Run:
    """`features` and `rule` are final: defaults have been worked out. `position` counts the rows so far."""

    features: Any
    rule: Rule
    learner: Learner
    statistics: EpisodeStatistics
    sample: Sample
    source: Source
    stride: int  # rows prepared at once
    log_checks: LogChecks = field(default_factory=LogChecks)
    streams: dict[int, StreamState] = field(default_factory=dict)
    position: int = 0
    own_problem: bool = True  # the data are about the environment's own target and discount
    returns: BehaviorReturns | None = None  # an agent's, unless it was saved before these were kept
    actions: np.ndarray = field(default_factory=lambda: np.zeros(1, np.int64))  # one, to try policies with
    fitted_rows: int | None = None  # how many rows the default features were fitted to

    @property
    def width(self) -> int:
        return self.statistics.vectors.shape[1]

    def add(
        self, data: Transitions, number: int, task: Task, method: LinearMethod, recent: Recent | None = None
    ) -> None:
        """Learn from one environment's rows. `recent`, if given, gets each stretch's record of the traces."""
        stream = self.streams.setdefault(number, StreamState())
        block, first = self.learner.prepare(self.position + len(data)), 0
        while first < len(data):
            size = min(self.stride, block - self.position % block)
            part = completed(data[first : first + size], task)
            steps = make_steps(part, task, self.features, stream.tail)
            self._check(steps, task, first == 0)
            self.grow(steps.features, rows.width(steps.table), method)
            record = self._learn(steps, number, task, is_watched=recent is not None)
            if recent is not None and record is not None:
                recent.append(record)
            first += size

    def grow(self, features: FeatureMap | None, width: int, method: LinearMethod) -> None:
        """Follow a catalogue of observations as it gains entries."""
        if width == self.width:
            return
        if features is self.features:
            raise ValueError(f"features returned {width} columns, but {self.width} before. That must not vary.")
        if self.learner.needs_room:
            method._check_size(width, self.rule, sparse=True)
        self.features = features
        self.learner.widen(width)
        self.statistics.widen(width)

    def absorb(self, other: "Run") -> None:
        """Add an independent shard that started from the same empty run."""
        self.learner.absorb(other.learner)
        self.statistics.absorb(other.statistics)
        self.log_checks.absorb(other.log_checks)
        self.sample += other.sample
        self.position = max(self.position, other.position)

    def _learn(self, steps: Steps, number: int, task: Task, is_watched: bool) -> TraceRecord | None:
        stream = self.streams[number]
        totals, stream.episode = self.statistics.add(steps, stream.episode, self.learner.detailed, task.horizon)
        self.log_checks.add(steps, stream.progress)
        if self.returns is not None:
            self.returns.add(steps, number, self.position)
        self.sample = self.sample.offer(steps.data.observations, self.position)
        record = self.learner.learn(steps, self.rule, Place(number, self.position, totals, is_watched))
        stream.tail = steps.boundaries.tail
        self.position += len(steps)
        return record

    def _check(self, steps: Steps, task: Task, thoroughly: bool) -> None:
        """Compare the data with what is known of the policies and the true values."""
        data = steps.data
        if thoroughly and self.own_problem and departs_from_environment(data, task):
            self.own_problem = False
        if "uncovered" not in self.log_checks.findings and (self.own_problem or "target" not in task.borrowed):
            gap = uncovered(task.target, task.behavior, data)
            if gap and task.behavior and agrees(task.behavior, data.behavior_probs, data):
                self.log_checks.findings["uncovered"] = gap
        if task.true_values is not None and steps.boundaries.starts.any():
            starts = batches.take(data.observations, np.flatnonzero(steps.boundaries.starts))
            values = true_values(task, starts)
            self.statistics.true_starts += len(values)
            self.statistics.true_sum += float(values.sum())


def true_values(task: Task, observations: batches.Batch) -> np.ndarray:
    assert task.true_values is not None
    values = checks.column(task.true_values(observations), "true_values", checks.row_number)
    if len(values) != batches.length(observations):
        raise ValueError("true_values must return one number for each observation.")
    return values
