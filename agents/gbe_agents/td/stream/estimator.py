"""Feeding a run: all or nothing, and with the same result however the data arrive."""

import dataclasses
import itertools
from collections import deque
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from gbe_agents.inference.task import Task
from gbe_agents.td.completion import completed
from gbe_agents.td.method import LinearMethod
from gbe_agents.td.stream.calibration import CALIBRATION_ROWS, can_count, needs_calibration, probe_steps, start_run
from gbe_agents.td.stream.preparation import follow, make_steps
from gbe_agents.td.stream.run import Recent, Run
from gbe_agents.td.tally.behavior_returns import BehaviorReturns
from gbe_agents.td.traces.rules import Auto, Constant, Rule
from gbe_gym.data import batches
from gbe_gym.data.transitions import Transitions, check_layout, columns, concatenate
from gbe_gym.features import default_features
from gbe_gym.policies.example import Example

Held = list[tuple[int, Transitions]]


class Estimator:
    """Holds the first rows back until there are enough to fix the defaults, and then streams.

    Until then, `current` works from the held rows as if they were all.

    Attributes:
        steps: How many rows it has taken.
        recent: The records of the latest traces, while callbacks watch.
    """

    def __init__(self, task: Task, method: LinearMethod, rule: Rule | None, run: Run | None = None) -> None:
        method._check_rule(rule, task)
        self.task, self.method, self.rule = task, method, rule
        self.held: Held = []
        self.run = run
        self.steps = run.position if run else 0
        self.recent: Recent | None = None
        self._early: _EarlyRun | None = None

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
        steps = self.steps
        for stream, data in parts:
            if not isinstance(data, Transitions):
                raise TypeError(f"Expected gbe_gym.Transitions; got {type(data).__name__}.")
            if not len(data):
                continue
            first_held = held[0][1].observations if held else None
            check_layout(data, run.sample.observations if run else first_held)
            if self.task.has_untried_policies:
                self.task = self.task.tried_on(Example.of_rows(data))
            if run:
                run.add(data, stream, self.task, self.method, self.recent)
            elif steps + len(data) < self.calibration_rows:
                self._validate(data)
                held.append((stream, concatenate([data])))
            else:
                run = self._run_over([*held, (stream, data[:CALIBRATION_ROWS])], steps + len(data))
                run.add(data[CALIBRATION_ROWS:], stream, self.task, self.method, self.recent)
                held = []
            steps += len(data)
        self.held, self.run, self.steps = held, run, steps
        self._early = None if run else self._early

    def current(self, roughly: bool = False) -> Run:
        """Return what has been learned. `roughly`, held rows choose the defaults anew only once they have doubled."""
        if self.run is not None:
            return self.run
        if not self.held:
            raise ValueError("There are no transitions yet, so there is nothing to estimate from.")
        early, self._early = self._early, None
        if early is None or self.steps >= (2 * early.calibrated if roughly else early.calibrated + 1):
            self.held = _joined(self.held)
            early = _EarlyRun(self._run_over(self.held, self.steps), self.steps, len(self.held))
        for stream, data in self.held[early.pieces :]:
            early.run.add(data, stream, self.task, self.method, self.recent)
        self._early = early._replace(pieces=len(self.held))
        return early.run

    def empty_run(self, parts: Iterable[Transitions]) -> Run:
        """A run with nothing learned, and defaults from the first rows of `parts`."""
        first = []
        wanted = max(self.calibration_rows, 1)
        for data in parts:
            first.append(data[:wanted])
            wanted -= len(first[-1])
            if not wanted:
                break
        return start_run(first, self.task, self.method, self.rule, self.task.seed or 0)

    @property
    def calibration_rows(self) -> int:
        return CALIBRATION_ROWS if needs_calibration(self.task, self.method, self.rule) else 0

    def _run_over(self, parts: Held, total: int) -> Run:
        """Return a run that has learned from these rows, and is ready for so many in all."""
        parts = _joined(parts)
        exact = total <= CALIBRATION_ROWS  # then the order of arrival need not count
        run = self.empty_run(data for _, data in (sorted(parts, key=lambda part: part[0]) if exact else parts))
        if self.task.keeps_returns:
            run.returns = BehaviorReturns()
        run.learner.prepare(total)
        for stream, data in parts:
            run.add(data, stream, self.task, self.method, self.recent)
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
        deque(follow(data, self.task, features, rule, 1024), maxlen=0)


class _EarlyRun(NamedTuple):
    """A run whose defaults came from so many rows, and which has learned from so many of the held pieces."""

    run: Run
    calibrated: int
    pieces: int


def _joined(held: Held) -> Held:
    """Join consecutive pieces of one stream, so that the defaults come from unbroken rows."""

    def kind(piece: tuple[int, Transitions]) -> object:
        stream, data = piece
        return (stream, columns(data).keys(), (data.others or {}).keys()) if data.source.name is None else id(piece)

    groups = [list(group) for _, group in itertools.groupby(held, kind)]
    return [(own[0][0], concatenate([data for _, data in own])) if own[1:] else own[0] for own in groups]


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
