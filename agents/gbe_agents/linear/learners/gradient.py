"""Gradient TD, and plain TD, at a cost per step linear in the features.

With delta = rho (R + g theta.phi' - theta.phi) and w = g rho - carry_{t+1}:

    x     += eta   (e delta - i phi (phi.x))
    GTDa:  theta += alpha rho (phi - g phi') (e.x)
    GTDb:  theta += alpha (e delta - w phi' (e.x))
    TDRC:  GTDb, with - eta x added to the update of x
    TD:    theta += alpha e delta
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from gbe_agents.linear.learners import gradient_loop as loop
from gbe_agents.linear.learners.base import Learner, LinearMethod, Scales, TracedSteps
from gbe_agents.traces import rows
from gbe_agents.traces.rules import Bounded, Rule, count_traces
from gbe_agents.traces.tracing import DivergenceError
from gbe_gym.data import checks

DEFAULT_BOUND = 20  # times the root mean square of |phi|
DEFAULT_STEP = 0.012  # over the root mean squares of |phi| and of rho |e|
SETTLING = 1e6  # steps after which the default step size starts to fall

StepSize = float | Callable[[Any], Any] | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Gradient(LinearMethod):
    """The settings that the gradient methods share.

    Args:
        step_size: a number, or a function of the step number, counted from 1. The default suits the features
            and the trace.
        x_step_size: the same for the auxiliary weights; by default equal to `step_size`.
        radius: project the weights onto the ball of this radius after each step.
        average: report the mean of the weights, with step t weighted by t squared. By default this is on
            exactly when `step_size` is left to its default.
        theta0: the first weights; zeros by default.
    """

    step_size: StepSize = None
    x_step_size: StepSize = None
    radius: float | None = None
    average: bool | None = None
    theta0: Any = None
    _kind: ClassVar[int]

    def __post_init__(self) -> None:
        for name in ("step_size", "x_step_size"):
            if getattr(self, name) is not None:
                checks.setting(getattr(self, name), name, 0, np.finfo(float).max, function=True)
        if self.radius is not None:
            checks.setting(self.radius, "radius", np.finfo(float).tiny)
        if self.average not in (None, True, False):
            raise ValueError(f"average must be True, False or None; got {self.average!r}.")
        if self.theta0 is not None:
            object.__setattr__(self, "theta0", checks.column(self.theta0, "theta0", checks.row_number).copy())

    @property
    def _needs_scales(self) -> bool:
        return self.step_size is None

    def _default_rule(self, scale: float) -> Rule:
        return Bounded(DEFAULT_BOUND * scale)

    def _check_size(self, width: int, rule: Rule, sparse: bool) -> None:
        if self.theta0 is not None and len(self.theta0) != width:
            raise ValueError(f"theta0 has {len(self.theta0)} entries, but there are {width} features.")
        size = 8.0 * width * (24 + 4 * count_traces(rule))
        checks.fits_in_memory(size, f"features: {width:,} features", "Pass fewer.")

    def _start(self, width: int, rule: Rule, scales: Scales) -> "GradientWeights":
        vectors = np.zeros((3, width))
        if self.theta0 is not None:
            vectors[loop.THETA] = self.theta0
        step = DEFAULT_STEP / (scales.feature * max(scales.trace, scales.feature))
        return GradientWeights(self, vectors, loop.first_scalars(vectors[loop.THETA]), step)


class GTDa(Gradient):
    """Gradient TD in the manner of GTD2, for any trace rule. See `Gradient` for the keywords."""

    _kind, _name = loop.GTDA, "gtda"


class GTDb(Gradient):
    """Gradient TD in the manner of TDC, for any trace rule. See `Gradient` for the keywords."""

    _kind, _name = loop.GTDB, "gtdb"


class TDRC(Gradient):
    """GTDb with its auxiliary weights pulled towards 0. See `Gradient` for the keywords."""

    _kind, _name = loop.TDRC, "tdrc"


class TD(Gradient):
    """Plain TD, which can diverge off-policy. See `Gradient` for the keywords."""

    _kind, _name = loop.TD, "td"


@dataclass
class GradientWeights(Learner):
    """The arrays of `gradient_loop`, with one `pending` for each stream."""

    method: Gradient
    vectors: np.ndarray
    scalars: np.ndarray
    default_step: float
    pending: dict[int, np.ndarray] = field(default_factory=dict)
    detailed: ClassVar[bool] = False

    @property
    def averages(self) -> bool:
        return self.method.step_size is None if self.method.average is None else bool(self.method.average)

    @property
    def theta(self) -> np.ndarray:
        return loop.weights(self.vectors, self.scalars, self.averages)

    def widen(self, width: int) -> None:
        self.vectors = rows.widened(self.vectors, width)

    def learn(self, traced: TracedSteps) -> None:
        steps, coefficients, method = traced.steps, traced.coefficients, self.method
        numbers = np.arange(traced.position + 1.0, traced.position + len(steps) + 1.0)
        if method.step_size is None:
            alphas = self.default_step / np.sqrt(1 + numbers / SETTLING)
        else:
            alphas = _schedule(method.step_size, "step_size", numbers)
        etas = alphas if method.x_step_size is None else _schedule(method.x_step_size, "x_step_size", numbers)
        count = coefficients.carries.shape[1]
        pending = self.pending.setdefault(traced.lane, np.zeros((2, count)))
        settings = (method._kind, float(method.radius or math.inf), self.averages, not steps.of_actions)
        interest = np.broadcast_to(steps.interest, len(steps)).copy()
        per_step = (steps.following, steps.weights, steps.discounts, steps.data.rewards, interest)
        for first, stop, traces in traced.pieces:
            failed = loop.run(
                (0,) * count,
                steps.table,
                traces,
                (first, stop, steps.before),
                (*per_step, coefficients.cuts, coefficients.carries, alphas, etas, numbers),
                settings,
                (self.vectors, self.scalars, pending),
            )
            if failed >= 0:
                raise self._diverged(int(numbers[failed]), alphas[failed], etas[failed])
        if not np.isfinite(self.vectors).all():
            raise self._diverged(int(numbers[-1]), alphas[-1], etas[-1])

    def _diverged(self, step: int, alpha: float, eta: float) -> DivergenceError:
        if isinstance(self.method, TD):
            cure = f"Lower step_size (now {alpha:.3g}). Plain TD can diverge at any step size: then use TDRC()"
        else:
            cure = f"Lower step_size (now {alpha:.3g}) and x_step_size (now {eta:.3g})"
        name = type(self.method).__name__
        return DivergenceError(f"{name} diverged at step {step:,}. {cure}, or lower the trace's bound, or set radius.")


def _schedule(setting: Any, name: str, numbers: np.ndarray) -> np.ndarray:
    def sizes(numbers: np.ndarray) -> Any:
        try:
            return setting(numbers)
        except (TypeError, ValueError):  # a function that takes one step at a time
            return [setting(int(number)) for number in numbers]

    def where(row: int) -> str:
        return f"step {int(numbers[row])}"

    given = sizes if callable(setting) else setting
    values = checks.per_row(given, name, len(numbers), np.finfo(float).max, where, numbers)
    return np.broadcast_to(values, len(numbers)).copy()
