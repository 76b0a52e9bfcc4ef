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
from gbe_agents.linear.learners.course import Course, Moments, Period, epoch_length, shortest_epoch
from gbe_agents.linear.learners.pace import Pace, PaceLimits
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
            and the trace, and adapts as the run goes on.
        x_step_size: the same for the auxiliary weights. By default it adapts too, or equals a given `step_size`.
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
    _pace_limits: ClassVar[PaceLimits] = PaceLimits(most_gain=4, coupling=0, least_share=1)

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
        size = 8.0 * width * (56 + 4 * count_traces(rule))
        checks.fits_in_memory(size, f"features: {width:,} features", "Pass fewer.")

    def _start(self, width: int, rule: Rule, scales: Scales) -> "GradientWeights":
        vectors = np.zeros((4, width))
        if self.theta0 is not None:
            vectors[loop.THETA] = self.theta0
        step = DEFAULT_STEP / (scales.feature * max(scales.trace, scales.feature))
        pace = Pace() if scales.adapt and self.step_size is None and self.x_step_size is None else None
        scalars = loop.first_scalars(vectors[loop.THETA])
        return GradientWeights(self, vectors, scalars, step, pace, Course(shortest_epoch(width)))


class GTDa(Gradient):
    """Gradient TD in the manner of GTD2, for any trace rule. See `Gradient` for the keywords."""

    _kind, _name = loop.GTDA, "gtda"
    _pace_limits = PaceLimits(most_gain=32, coupling=-0.35, least_share=1, momentum=True)


class GTDb(Gradient):
    """Gradient TD in the manner of TDC, for any trace rule. See `Gradient` for the keywords."""

    _kind, _name = loop.GTDB, "gtdb"
    _pace_limits = PaceLimits(most_gain=4, coupling=1, least_share=1e-3)


class TDRC(Gradient):
    """GTDb with its auxiliary weights pulled towards 0. See `Gradient` for the keywords."""

    _kind, _name = loop.TDRC, "tdrc"
    _pace_limits = PaceLimits(most_gain=4, coupling=1, least_share=1)  # its decay already keeps x small


class TD(Gradient):
    """Plain TD, which can diverge off-policy. See `Gradient` for the keywords."""

    _kind, _name = loop.TD, "td"


@dataclass
class GradientWeights(Learner):
    """The arrays of `gradient_loop`, with one `pending` for each stream. `pace` is None unless the steps adapt."""

    method: Gradient
    vectors: np.ndarray
    scalars: np.ndarray
    default_step: float
    pace: Pace | None
    course: Course
    moments: np.ndarray = field(default_factory=lambda: np.zeros(len(Moments._fields)))  # of the epoch under way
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
        self.course = self.course.widened(width)

    def learn(self, traced: TracedSteps) -> None:
        steps, coefficients, method, position = traced.steps, traced.coefficients, self.method, traced.position
        alphas, etas = self._step_sizes(position, len(steps))
        count = coefficients.carries.shape[1]
        pending = self.pending.setdefault(traced.lane, np.zeros((3, count)))
        settings = (method._kind, float(method.radius or math.inf), self.averages, not steps.of_actions)
        per_step = (steps.following, steps.weights, steps.discounts, steps.data.rewards, np.array(steps.interest))
        per_step_too = (coefficients.cuts, coefficients.carries, alphas, etas)
        for base, end, traces in traced.pieces:
            first = base
            while first < end:
                length = epoch_length(position + first, self.course.shortest)
                stop = min(end, first + length - (position + first) % length)
                factors = self.pace.factors(method._pace_limits) if self.pace else (1.0, 1.0)
                failed = loop.run(
                    (0,) * count,
                    steps.table,
                    traces,
                    (first, stop, base, steps.before, position),
                    per_step + per_step_too,
                    settings + tuple(map(float, factors)),  # a whole number would cost another compilation
                    (self.vectors, self.scalars, pending, self.moments),
                )
                ends_epoch = (position + stop) % length == 0
                if failed >= 0 or ((ends_epoch or stop == len(steps)) and not np.isfinite(self.vectors).all()):
                    row = failed if failed >= 0 else stop - 1
                    alpha, eta = (
                        sizes[row % len(sizes)] * by for sizes, by in zip((alphas, etas), factors, strict=True)
                    )
                    raise self._diverged(position + row + 1, alpha, eta)
                if ends_epoch:
                    self._end_epoch(position + stop)
                first = stop

    def _step_sizes(self, position: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Of theta and of x, before the pace: one for each step, or one for all."""
        method, numbers = self.method, np.arange(position + 1.0, position + count + 1.0)
        if method.step_size is None:
            alphas = self.default_step / np.sqrt(1 + numbers / SETTLING)
        else:
            alphas = _schedule(method.step_size, "step_size", numbers)
        return alphas, alphas if method.x_step_size is None else _schedule(method.x_step_size, "x_step_size", numbers)

    def _end_epoch(self, position: int) -> None:
        theta = loop.weights(self.vectors, self.scalars, averaged=False) * Moments(*self.moments).steps
        epoch = Period(theta, self.vectors[loop.RESIDUAL].copy(), self.moments.copy())
        self.course = self.course.including(epoch, position)
        self.vectors[loop.RESIDUAL], self.moments[:] = 0, 0
        if self.pace is not None:
            pace = self.pace.after(self.course, self.method._pace_limits)
            self.vectors[loop.X] *= min(pace.share / self.pace.share, 1)  # or a slower x would keep its old noise
            self.pace = pace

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
    return np.array(checks.per_row(given, name, len(numbers), np.finfo(float).max, where, numbers))
