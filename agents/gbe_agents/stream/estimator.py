"""Feeding a run: all or nothing, and with the same result however the data arrive."""

import dataclasses
from collections import deque
from collections.abc import Iterable
from typing import Any

import numpy as np

from gbe_agents.methods.base import Method
from gbe_agents.methods.lstd import LSTD
from gbe_agents.steps.steps import Steps
from gbe_agents.steps.task import Task
from gbe_agents.stream.calibration import CALIBRATION_ROWS, needs_calibration, probe_steps, start_run
from gbe_agents.stream.run import Run
from gbe_agents.traces.links import Links
from gbe_agents.traces.rules import Auto, Constant, Rule
from gbe_agents.traces.tracing import follow
from gbe_gym import _batches as batches
from gbe_gym._episodes import boundaries
from gbe_gym.features import default_features
from gbe_gym.transitions import Transitions, columns, concatenate

Held = list[tuple[int, Transitions]]


class Estimator:
    """Holds the first rows back until there are enough to fix the defaults, and then streams.

    Until then, `current` works from the held rows as if they were all.
    """

    def __init__(self, task: Task, method: Method | None, rule: Rule | None, seed: int | None) -> None:
        method = LSTD() if method is None else method
        if not isinstance(method, Method):
            raise ValueError(f"method must be one such as LSTD() or TDRC(); got {method!r}.")
        if rule is not None and not isinstance(rule, Rule):
            raise ValueError(f"trace must be a rule such as Auto() or Bounded(50); got {rule!r}.")
        if isinstance(rule, Auto) and not isinstance(method, LSTD):
            raise ValueError("Auto() works with LSTD only. Leave trace out, or pass one such as Bounded(50).")
        self.task, self.method, self.rule, self.seed = task, method, rule, None if seed is None else int(seed)
        self.held: Held = []
        self.run: Run | None = None
        self.recent: deque[tuple[Steps, Links]] | None = None  # the latest stretches, while callbacks watch
        self._provisional: Run | None = None

    @property
    def steps(self) -> int:
        return self.run.position if self.run else sum(len(data) for _, data in self.held)

    def update(self, parts: Iterable[tuple[int, Transitions]]) -> None:
        """Add each environment's rows in turn. If anything fails, nothing has changed."""
        held, run = list(self.held), snapshot(self.run)
        for lane, data in parts:
            if not isinstance(data, Transitions):
                raise TypeError(f"Expected gbe_gym.Transitions; got {type(data).__name__}.")
            if not len(data):
                continue
            check_layout(data, run.sample.observations if run else held[0][1].observations if held else None)
            if run:
                run.add(data, lane, self.task, self.method, self.recent)
            elif sum(len(part) for _, part in held) + len(data) < self._calibration_rows():
                self._validate(data)
                _hold(held, lane, data)
            else:
                held, run = [], self._run_over([*held, (lane, data)])
        self.held, self.run, self._provisional = held, run, None

    def current(self) -> Run:
        if self.run is None and not self.held:
            raise ValueError("There are no transitions yet, so there is nothing to estimate from.")
        if self.run is None and self._provisional is None:
            self._provisional = self._run_over(self.held)
        run = self.run or self._provisional
        assert run is not None
        return run

    def first_theta(self) -> np.ndarray | None:
        """The weights before any data, if the settings give them."""
        theta0 = getattr(self.method, "theta0", None)
        return None if theta0 is None else theta0.copy()

    def empty_run(self, parts: Iterable[Transitions]) -> Run:
        """A run with nothing learned, and defaults from the first rows of `parts`."""
        first, wanted = [], max(self._calibration_rows(), 1)
        for data in parts:
            first.append(data[:wanted])
            wanted -= len(first[-1])
            if not wanted:
                break
        return start_run(first, self.task, self.method, self.rule, self.seed or 0)

    def _calibration_rows(self) -> int:
        return CALIBRATION_ROWS if needs_calibration(self.task, self.method, self.rule) else 0

    def _run_over(self, parts: Held) -> Run:
        if len(parts) > 1 and _joinable(parts[-2], *parts[-1]):  # calibrate on unbroken rows
            (lane, data), parts = parts[-1], parts[:-1]
            _hold(parts, lane, data[:CALIBRATION_ROWS])
            parts += [(lane, data[CALIBRATION_ROWS:])] * (len(data) > CALIBRATION_ROWS)
        run = self.empty_run(data for _, data in parts)
        run.learner.prepare(sum(len(data) for _, data in parts))
        for lane, data in parts:
            run.add(data, lane, self.task, self.method, self.recent)
        return run

    def _validate(self, data: Transitions) -> None:
        """Meet now any error that these rows would cause later."""
        features = default_features(data.observations) if self.task.features is None else self.task.features
        probe_steps(data, self.task, features, self.method, self.rule)
        rule = Constant(0) if self.rule is None or isinstance(self.rule, Auto) else self.rule
        deque(follow(data, self.task, features, rule, 256), maxlen=0)


def _joinable(last: tuple[int, Transitions], lane: int, data: Transitions) -> bool:
    same_columns = columns(last[1]).keys() == columns(data).keys()
    return last[0] == lane and same_columns and last[1]._source.name is None and data._source.name is None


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


def check_layout(data: Transitions, like: batches.Batch) -> None:
    if like is not None and batches.layout(data.observations) != batches.layout(like):
        raise ValueError(
            f"{data._source.where(0)}: observations have shape {batches.layout(data.observations)}, "
            f"but those before had shape {batches.layout(like)}."
        )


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
