"""The weights of a gradient method, and their updates."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from gbe_agents.td.gradient import loop
from gbe_agents.td.gradient.history import Moments, Period, WeightHistory, epoch_length
from gbe_agents.td.gradient.step_sizes import StepFactors, StepLimits
from gbe_agents.td.gradient.vectors import RESIDUAL, X
from gbe_agents.td.method import Learner, TracedSteps
from gbe_agents.td.traces import rows
from gbe_agents.td.traces.tracing import DivergenceError, check_norms
from gbe_gym.data import checks

SETTLING = 1e6  # steps after which the default step size starts to fall

StepSize = float | Callable[[Any], Any] | None


@dataclass(frozen=True, kw_only=True, eq=False)
class GradientSettings:
    """See `Gradient`."""

    step_size: StepSize = None
    x_step_size: StepSize = None
    radius: float | None = None
    average: bool | None = None
    theta0: Any = None
    _kind: ClassVar[int]
    _step_limits: ClassVar[StepLimits] = StepLimits(most_gain=4, coupling=0, least_share=1)

    @property
    def _regularization(self) -> float:
        return 0.0


@dataclass
class GradientWeights(Learner):
    """The arrays of `loop`, with one `pending` for each stream. `step_factors` is None unless the steps adapt."""

    method: GradientSettings
    vectors: np.ndarray
    scalars: np.ndarray
    default_step: float
    step_factors: StepFactors | None
    history: WeightHistory
    moments: np.ndarray = field(default_factory=lambda: np.zeros(len(Moments._fields)))  # of the epoch under way
    pending: dict[int, np.ndarray] = field(default_factory=dict)
    detailed: ClassVar[bool] = False
    fuses_traces: ClassVar[bool] = True

    @property
    def averages(self) -> bool:
        return self.method.step_size is None if self.method.average is None else bool(self.method.average)

    @property
    def theta(self) -> np.ndarray:
        return loop.weights(self.vectors, self.scalars, self.averages)

    def widen(self, width: int) -> None:
        self.vectors = rows.widened(self.vectors, width)
        self.history = self.history.widened(width)

    def learn(self, traced: TracedSteps) -> None:
        steps, coefficients, method, position = traced.steps, traced.coefficients, self.method, traced.position
        alphas, etas = self._step_sizes(position, len(steps))
        count = coefficients.carries.shape[1]
        pending = self.pending.setdefault(traced.lane, np.zeros((3, count)))
        per_step = loop.PerStep(
            following=steps.following,
            ratios=steps.weights,
            discounts=steps.discounts,
            rewards=steps.data.rewards,
            interest=np.array(steps.interest),
            alphas=alphas,
            etas=etas,
        )
        radius = float(method.radius or math.inf)
        slots = (0,) * count
        state = loop.State(self.vectors, self.scalars, pending, self.moments, np.empty(count))
        for base, end, traces in traced.pieces:
            first = base
            while first < end:
                length = epoch_length(position + first, self.history.shortest)
                stop = min(end, first + length - (position + first) % length)
                factors = self.step_factors.factors(method._step_limits) if self.step_factors else (1.0, 1.0)
                alpha_factor, eta_factor = map(float, factors)  # a whole number would cost another compilation
                settings = loop.Settings(
                    method._kind,
                    radius,
                    self.averages,
                    not steps.of_actions,
                    alpha_factor,
                    eta_factor,
                    method._regularization,
                )
                span = loop.Span(first, stop, base, steps.before, position)
                parts = map(tuple, (coefficients, span, per_step, settings, state))  # numba reads plain tuples faster
                failed = loop.run(slots, steps.table, traces, *parts)
                check_norms(steps, coefficients, first, failed + 1 if failed >= 0 else stop)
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
        """Of theta and of x, before their factors: one for each step, or one for all."""
        method, numbers = self.method, np.arange(position + 1.0, position + count + 1.0)
        if method.step_size is None:
            alphas = self.default_step / np.sqrt(1 + numbers / SETTLING)
        else:
            alphas = _schedule(method.step_size, "step_size", numbers)
        return alphas, alphas if method.x_step_size is None else _schedule(method.x_step_size, "x_step_size", numbers)

    def _end_epoch(self, position: int) -> None:
        theta = loop.weights(self.vectors, self.scalars, averaged=False) * Moments(*self.moments).steps
        epoch = Period(theta, self.vectors[RESIDUAL].copy(), self.moments.copy())
        self.history = self.history.including(epoch, position)
        self.vectors[RESIDUAL], self.moments[:] = 0, 0
        if self.step_factors is not None:
            step_factors = self.step_factors.after(self.history, self.method._step_limits)
            self.vectors[X] *= min(
                step_factors.share / self.step_factors.share, 1
            )  # or a slower x would keep its old noise
            self.step_factors = step_factors

    def _diverged(self, step: int, alpha: float, eta: float) -> DivergenceError:
        if self.method._kind == loop.TD:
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
