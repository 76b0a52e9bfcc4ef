"""The keywords that the gradient methods share, and the numbers that the loop reads of them."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from gbe_agents.td.gradient.compiling import Update, update_of
from gbe_agents.td.gradient.layout import Constants, Form, Switches
from gbe_agents.td.gradient.step_sizes import LARGEST, StepLimits, StepSize
from gbe_agents.td.method import LinearMethod
from gbe_agents.td.traces.rules import Numbers, Rule, count_traces
from gbe_gym.data import checks


@dataclass(frozen=True, kw_only=True, eq=False)
class GradientSettings(LinearMethod):
    """Steps count from 1, and the mean weights step t by t squared. `x_step_size` adapts, or equals `step_size`."""

    step_size: StepSize = None
    x_step_size: StepSize = None
    radius: float | None = None
    average: bool | None = None
    theta0: Any = None

    _algorithm: ClassVar[Callable[..., Any]]
    _is_emphatic: ClassVar[bool] = False
    _is_hybrid: ClassVar[bool] = False
    _step_limits: ClassVar[StepLimits] = StepLimits(most_gain=4, coupling=0, least_share=1)

    def __post_init__(self) -> None:
        for name in ("step_size", "x_step_size"):
            if getattr(self, name) is not None:
                checks.setting(getattr(self, name), name, 0, LARGEST, function=True)
        if self.radius is not None:
            checks.setting(self.radius, "radius", np.finfo(float).tiny)
        if self.average not in (None, True, False):
            raise ValueError(f"average must be True, False or None; got {self.average!r}.")
        if self.theta0 is not None:
            object.__setattr__(self, "theta0", checks.column(self.theta0, "theta0", checks.row_number).copy())

    @property
    def _update(self) -> Update:
        return update_of(type(self)._algorithm)

    @property
    def _averages(self) -> bool:
        return self.step_size is None if self.average is None else bool(self.average)

    @property
    def _constants(self) -> Constants:
        return Constants(float(getattr(self, "beta", None) or 0), self.radius or math.inf, 0.0, 1.0, math.inf)

    def _theta(self, n: int) -> np.ndarray:
        """Return the first weights, for so many features."""
        if self.theta0 is not None and len(self.theta0) != n:
            raise ValueError(f"theta0 has {len(self.theta0)} entries, but there are {n} features.")
        return np.zeros(n) if self.theta0 is None else self.theta0

    def _form(self, rule: Rule, is_lean: bool = False) -> Form:
        update = self._update
        return Form(
            count_traces(rule), self._is_hybrid, update.has_x, update.needs_ratio, self.radius is not None, is_lean
        )

    def _switches(self, rule: np.ndarray, of_actions: bool, stops_diverging: bool) -> Switches:
        _, has_psi, has_cap, is_bounded, _ = np.isfinite(rule).swapaxes(0, 2).reshape(5, -1).any(axis=1).tolist()
        return Switches(self._is_emphatic, has_psi or has_cap, is_bounded, of_actions, self._averages, stops_diverging)


def rule_table(traces: Iterable[tuple[Numbers, Any]]) -> np.ndarray:
    """Return `Settings.rule`, from each trace's numbers and share."""
    columns = [(*numbers, share) for numbers, share in traces]
    table = np.empty((len(columns), max(np.size(one) for own in columns for one in own), len(columns[0])))
    for k, own in enumerate(columns):
        for place, column in enumerate(own):
            table[k, :, place] = column
    return table
