"""A sweep's settings, gathered into blocks that run side by side in the lanes of one loop."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gbe_agents.td.gradient import lanes
from gbe_agents.td.gradient.layout import Form
from gbe_agents.td.gradient.methods import Gradient
from gbe_agents.td.gradient.step_sizes import StepSize, scheduled
from gbe_agents.td.method import LinearMethod
from gbe_agents.td.traces.rules import Constant, Rule, Scaling, is_plain

Setting = tuple[LinearMethod, Rule | None]
# A wide block spreads the work that its lanes share, and a narrow one spares a small sweep its empty lanes.
NARROW, WIDE = 16, 64
IN_DOUBLE = 8  # lanes, for a mean or a projection, which are kept as differences of large numbers


@dataclass(eq=False)
class Block:
    """Some settings that one loop can run, and their `places` among all."""

    places: list[int]
    methods: list[Gradient]
    rules: list[Scaling | None]
    width: int

    @cached_property
    def form(self) -> Form:
        return self.methods[0]._form(Constant(0), _is_lean(self.methods[0]))

    @property
    def dtype(self) -> type:
        return np.float32 if self.form.is_lean and self.width > 1 else np.float64

    @cached_property
    def constants(self) -> np.ndarray:
        return self._in_lanes([method._constants for method in self.methods])

    @property
    def is_scheduled(self) -> bool:
        return _is_scheduled(self.methods[0])

    def rule(self, scale: float) -> np.ndarray:
        """Return `Settings.rule`, with the lanes last. The default rule follows the features' `scale`."""
        return self._rule(scale) if None in self.rules else self._given_rule

    def step_sizes(self, first: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Return alpha and eta from step `first` + 1 on, with the lanes last."""
        if not self.is_scheduled:
            return self._constant_sizes
        numbers = np.arange(first + 1.0, stop + 1.0)
        alphas = self._schedules([method.step_size for method in self.methods], "step_size", numbers)
        if not self.form.has_x or all(method.x_step_size is None for method in self.methods):
            return alphas, alphas
        return alphas, self._schedules(list(map(_eta, self.methods)), "x_step_size", numbers)

    @cached_property
    def _constant_sizes(self) -> tuple[np.ndarray, np.ndarray]:
        alphas = self._in_lanes([[method.step_size] for method in self.methods])
        return alphas, self._in_lanes([[_eta(method)] for method in self.methods])

    @cached_property
    def _given_rule(self) -> np.ndarray:
        return self._rule(1.0)

    def _rule(self, scale: float) -> np.ndarray:
        rules = [rule or method._default_rule(scale) for method, rule in zip(self.methods, self.rules, strict=True)]
        return self._in_lanes([(*rule._numbers(), 1.0) for rule in rules if isinstance(rule, Scaling)])[None, None]

    def _schedules(self, settings: list[StepSize], name: str, numbers: np.ndarray) -> np.ndarray:
        """A schedule that several settings share is called once."""
        table: np.ndarray = np.empty((len(settings), len(numbers)), self.dtype)
        rows: dict[int, np.ndarray] = {}
        for row, setting in zip(table, settings, strict=True):
            row[:] = rows[id(setting)] if id(setting) in rows else scheduled(setting, name, numbers)
            rows[id(setting)] = row
        return lanes.in_blocks(table, self.width, self.dtype)[0]

    def _in_lanes(self, by_setting: Sequence[object]) -> np.ndarray:
        with np.errstate(over="ignore"):
            return lanes.in_blocks(np.array(by_setting, self.dtype), self.width, self.dtype)[0]


def in_blocks(settings: Sequence[Setting]) -> tuple[list[Block], dict[int, Setting]]:
    """Return those that can run side by side, and the others by their places."""
    alike: dict[tuple[object, ...], list[tuple[int, Gradient, Scaling | None]]] = {}
    others = {}
    for place, (method, rule) in enumerate(settings):
        if isinstance(method, Gradient) and method.step_size is not None and (rule is None or is_plain(rule)):
            kind = type(method), method._update, method._averages, method.radius is None, _is_scheduled(method)
            alike.setdefault(kind, []).append((place, method, rule if isinstance(rule, Scaling) else None))
        else:
            others[place] = method, rule
    blocks = []
    for own in alike.values():
        width = _width(own[0][1], len(own))
        for first in range(0, len(own), width):
            places, methods, rules = zip(*own[first : first + width], strict=True)
            blocks.append(Block(list(places), list(methods), list(rules), width))
    return blocks, others


def _width(method: Gradient, count: int) -> int:
    if not method._update.is_arithmetic:
        return 1
    if not _is_lean(method):
        return IN_DOUBLE
    return NARROW if count <= 2 * NARROW else WIDE


def _is_lean(method: Gradient) -> bool:
    return not method._averages and method.radius is None


def _is_scheduled(method: Gradient) -> bool:
    return callable(method.step_size) or callable(method.x_step_size)


def _eta(method: Gradient) -> StepSize:
    return method.step_size if method.x_step_size is None else method.x_step_size
