"""Feeding a run: all or nothing, and with the same result however the data arrive."""

import dataclasses
from collections import deque
from collections.abc import Iterable
from typing import Any

import numpy as np

from gbe_agents.inference.task import Task
from gbe_agents.td.completion import completed
from gbe_agents.td.method import MOST_BLOCKS, LinearMethod, Scales
from gbe_agents.td.stream.calibration import CALIBRATION_ROWS, can_count, needs_calibration, probe_steps, start_run
from gbe_agents.td.stream.preparation import follow, make_steps
from gbe_agents.td.stream.run import Recent, Run
from gbe_agents.td.tally.behavior_returns import BehaviorReturns
from gbe_agents.td.tally.statistics import EpisodeStatistics
from gbe_agents.td.traces.rules import Auto, Constant, Rule, check_rule
from gbe_gym.data import batches
from gbe_gym.data.episodes import boundaries
from gbe_gym.data.transitions import Transitions, check_layout, columns, concatenate
from gbe_gym.features import default_features
from gbe_gym.policies.example import Example

Held = list[tuple[int, Transitions]]


class StreamingEstimator:
    """Holds the first rows back until there are enough to fix the defaults, and then streams.

    Until then, `current` works from the held rows as if they were all.
    """

    def __init__(self, task: Task, method: LinearMethod, rule: Rule | None) -> None:
        check_rule(rule)
        if isinstance(rule, Auto) and not method._chooses_bound:
            raise ValueError("Auto() works with LSTD only. Leave trace out, or pass one such as Bounded(50).")
        if rule is not None:
            method._own_rule(rule, task)
        self.task, self.method, self.rule = task, method, rule
        self.held: Held = []
        self.run: Run | None = None
        self.recent: Recent | None = None  # the latest stretches, while callbacks watch
        self._provisional: Run | None = None

    @property
    def steps(self) -> int:
        return self.run.position if self.run else sum(len(data) for _, data in self.held)

    def update(self, parts: Iterable[tuple[int, Transitions]]) -> None:
        """Add each environment's rows in turn. If anything fails, nothing has changed."""
        before = self.task
        try:
            self._update(parts)
        except BaseException:
            self.task = before  # its policies may have been tried on rows that were then refused
            raise

    def _update(self, parts: Iterable[tuple[int, Transitions]]) -> None:
        held = list(self.held)
        run = snapshot(self.run)
        for lane, data in parts:
            if not isinstance(data, Transitions):
                raise TypeError(f"Expected gbe_gym.Transitions; got {type(data).__name__}.")
            if not len(data):
                continue
            first_held = held[0][1].observations if held else None
            check_layout(data, run.sample.observations if run else first_held)
            if self.task.has_untried_policies:
                self.task = self.task.tried_on(Example.of_rows(data))
            if run:
                run.add(data, lane, self.task, self.method, self.recent)
            elif sum(len(part) for _, part in held) + len(data) < self._calibration_rows():
                self._validate(data)
                _hold(held, lane, data)
            else:
                run = self._run_over([*held, (lane, data)])
                held = []
        self.held, self.run, self._provisional = held, run, None

    def current(self) -> Run:
        if self.run is None and not self.held:
            raise ValueError("There are no transitions yet, so there is nothing to estimate from.")
        if self.run is None and self._provisional is None:
            self._provisional = self._run_over(self.held)
        run = self.run or self._provisional
        assert run is not None
        return run

    def empty_run(self, parts: Iterable[Transitions]) -> Run:
        """A run with nothing learned, and defaults from the first rows of `parts`."""
        first = []
        wanted = max(self._calibration_rows(), 1)
        for data in parts:
            first.append(data[:wanted])
            wanted -= len(first[-1])
            if not wanted:
                break
        return start_run(first, self.task, self.method, self.rule, self.task.seed or 0)

    def replay_journal(self) -> None:
        """Work out the sums that a file left out. The rows are complete, so only the features are called."""
        run = self.run
        if run is not None and run.journal is not None:
            statistics = EpisodeStatistics(np.zeros((4, run.width)))
            task = Task(features=run.features)
            learner = self.method._start(run.width, run.rule, Scales(1.0, 1.0))
            again = Run(run.features, run.rule, learner, statistics, run.sample, run.source, run.stride)
            for lane, block, data in run.journal:
                learner.prepare(block * MOST_BLOCKS)
                again.add(data, lane, task, self.method)
            run.learner = learner

    def _calibration_rows(self) -> int:
        return CALIBRATION_ROWS if needs_calibration(self.task, self.method, self.rule) else 0

    def _run_over(self, parts: Held) -> Run:
        if len(parts) > 1 and _joinable(parts[-2], *parts[-1]):  # calibrate on unbroken rows
            lane, data = parts[-1]
            parts = parts[:-1]
            _hold(parts, lane, data[:CALIBRATION_ROWS])
            if len(data) > CALIBRATION_ROWS:
                parts.append((lane, data[CALIBRATION_ROWS:]))
        exact = sum(len(data) for _, data in parts) <= CALIBRATION_ROWS  # then the order of arrival need not count
        run = self.empty_run(data for _, data in (sorted(parts, key=lambda part: part[0]) if exact else parts))
        if self.task.keeps_returns:
            run.returns = BehaviorReturns()
        run.learner.prepare(sum(len(data) for _, data in parts))
        for lane, data in parts:
            run.add(data, lane, self.task, self.method, self.recent)
        return run

    def _validate(self, data: Transitions) -> None:
        """Meet now any error that these rows would cause later."""
        features = default_features(data.observations) if self.task.features is None else self.task.features
        table = can_count(features, data, self.task, self.method, self.rule)
        probe_steps(data, self.task, features, self.method, self.rule, table)
        whole_numbers = self.task.features is None and not (batches.flatten(data.observations) % 1).any()
        if table or (whole_numbers and data.behavior_probs is None):  # more rows may yet show these to be a table
            make_steps(completed(data, self.task), self.task, features, None)
            return
        rule = Constant(0) if self.rule is None or isinstance(self.rule, Auto) else self.rule
        deque(follow(data, self.task, features, rule, 256), maxlen=0)


def _joinable(last: tuple[int, Transitions], lane: int, data: Transitions) -> bool:
    same_columns = columns(last[1]).keys() == columns(data).keys()
    return last[0] == lane and same_columns and last[1].source.name is None and data.source.name is None


def _hold(held: Held, lane: int, data: Transitions) -> None:
    """Keep a copy of the rows, joined to those before where possible."""
    if held and _joinable(held[-1], lane, data):
        before = held.pop()[1]
        starts = boundaries(data, boundaries(before[-1:], None).tail).starts
        data = concatenate([before, data])
        data.episode_starts[len(before) :] = starts
        held.append((lane, data))
    else:
        held.append((lane, concatenate([data])))


def snapshot(value: Any) -> Any:
    """A copy of all that can change. Frozen dataclasses, and functions, are shared."""
    if isinstance(value, np.ndarray):
        return value.copy()
    if type(value) is list:
        return [snapshot(item) for item in value]
    if type(value) is dict:
        return {key: snapshot(item) for key, item in value.items()}
    kind: Any = type(value)
    if (
        kind.__module__.startswith("gbe_agents.")
        and dataclasses.is_dataclass(value)
        and not kind.__dataclass_params__.frozen
    ):
        return kind(**snapshot(vars(value)))
    return value
