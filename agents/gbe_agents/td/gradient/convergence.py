"""Whether a gradient method's weights have settled at the fixed point, and the noise that is left if so.

The thresholds are empirical, and are shares of the value function's root mean square over the data.
"""

import math
from collections.abc import Callable

import numpy as np

from gbe_agents.inference.allowances import STAGE_DEVIATIONS, Allowance, Allowances, Reason, Z
from gbe_agents.inference.findings import Finding, warning
from gbe_agents.td.gradient.history import STAGES_KEPT, Moments, Period

MOST_RECENT_MOVE, MOST_MOVE = 0.05, 0.2  # over the last half of the stages, beyond noise; and over them all
MOST_SCATTER = 0.15
MOST_IMBALANCE = 0.15
CURE = "It gives no interval until then. Learn from more steps, or use LSTD."
TOO_EARLY = warning("not_converged", "There are too few steps to tell whether the weights have converged.", CURE)


class Convergence:
    """Of one prediction, once all the stages that are kept have been filled."""

    def __init__(self, stages: list[Period], theta: np.ndarray) -> None:
        self.theta = theta
        self.means = np.array([stage.mean_theta for stage in stages])
        self.late = Moments(*sum((stage.sums for stage in stages[STAGES_KEPT // 2 :]), np.zeros(len(Moments()))))

    @property
    def imbalance(self) -> float:
        """By what share the values would have to grow for the TD errors, weighted by their trace, to average 0."""
        late = self.late
        if late.stiffness > 0:
            return late.earned / late.stiffness - 1
        return math.inf if late.squared_value else 0.0

    def doubt(self, sampled: Callable[[np.ndarray], np.ndarray]) -> Finding | None:
        """`sampled` gives the values of some typical observations under each row of weights."""
        *values, reported = sampled(np.vstack([self.means, self.theta])).T
        size = float(np.linalg.norm(reported)) or 1.0
        quarters = np.reshape(values, (4, STAGES_KEPT // 4, -1)).mean(axis=1) / size
        noise = float(np.linalg.norm(np.diff(values, 2, axis=0))) / size / math.sqrt(6 * (STAGES_KEPT - 2))
        recent, whole, lag = np.linalg.norm(
            [quarters[3] - quarters[2], (quarters[2:] - quarters[:2]).mean(axis=0), quarters[3] - reported / size],
            axis=1,
        )
        if whole > MOST_MOVE or recent > math.hypot(MOST_RECENT_MOVE, 1.5 * noise):
            message = f"The weights are still moving: the values changed by {max(whole, recent):.0%} of late."
            return warning("weights_moving", message, CURE)
        if abs(self.imbalance) > MOST_IMBALANCE:
            message = "The weights are far from the fixed point: the TD errors do not yet average out."
            return warning("far_from_fixed_point", message, CURE)
        if max(noise, lag) > MOST_SCATTER:
            message = f"The weights scatter by {max(noise, lag):.0%} of the values' size, so there is no interval."
            return warning("weights_scatter", message, "Lower step_size, or pass average=True.")
        return None

    def allowances(self, features: np.ndarray, starts: int) -> Allowances:
        """For settled weights. `starts` counts the sample whose mean `features` are, if any."""
        value = float(features @ self.theta)
        values = self.means @ features
        late = self.late
        variance = (STAGE_DEVIATIONS * values.std(ddof=1)) ** 2
        if starts and late.starts:
            spread = late.squared_start_value / late.starts - (late.start_value / late.starts) ** 2
            variance += Z**2 * max(spread, 0) / starts
        lag = float(values[STAGES_KEPT // 2 :].mean()) - value
        return {
            Reason.STEP_NOISE: Allowance(own=math.sqrt(variance)),
            Reason.NOT_SETTLED: Allowance(own=abs(self.imbalance * value), below=max(-lag, 0), above=max(lag, 0)),
        }
