"""Default step sizes that follow the run.

theta's step grows while its stages keep moving one way, and shrinks once they only scatter (after Kesten 1958).

x is correlated with the trace that multiplies it, which biases theta in proportion to x's step. So GTDb slows x while
the rewards explain the values, and plain TD would do. Where they do not, TD may be diverging, and x speeds up again.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gbe_agents.td.gradient.history import Moments, Period, WeightHistory, cosine

STEADY = 0.3  # a cosine between two moves, above which they go one way
PERSISTENT, REVERSED = 0.5, -0.2  # the same, between the mean TD updates of two stages
CLIMBING, CLIMBING_GAIN = 1.07, 1.3  # of the mean squared value from stage to stage; and of the step then
SHORTEST_TELLING = 8192  # steps in a stage whose mean TD update stands out from its noise
FASTER, SLOWER = 1.0, 0.7
LEAST_GAIN = 0.5
GROWTH = 3.0  # of the squared TD error over its recent mean, that counts as the start of a divergence
RECENT = 0.2  # the rate of a running mean over epochs


class StepLimits(NamedTuple):
    """x's step goes as theta's gain to the power `coupling`, times a share of at least `least_share`.

    With `momentum`, moves go one way even near the fixed point, so the mean TD update is watched instead.
    """

    most_gain: float
    coupling: float
    least_share: float
    momentum: bool = False


@dataclass(frozen=True, eq=False)
class StepFactors:
    """`recent` is a running mean of the `Moments` of a step. Each relapse raises x's least share tenfold."""

    gain: float = 1.0
    share: float = 1.0
    relapses: int = 0
    recent: np.ndarray | None = None

    def factors(self, limits: StepLimits) -> tuple[float, float]:
        """On the steps of theta and of x."""
        return self.gain, self.share * max(self.gain, 1) ** limits.coupling

    def after(self, history: WeightHistory, limits: StepLimits) -> "StepFactors":
        """The factors once the history's last epoch has ended."""
        assert history.last is not None
        latest = history.last.sums / history.last.moments.steps
        before = latest if self.recent is None else self.recent
        recent, gain, relapses = before + RECENT * (latest - before), self.gain, self.relapses
        if Moments(*latest).squared_error > GROWTH * Moments(*before).squared_error:
            gain = max(gain / 2, min(gain, 1))
        elif history.since is None and len(history.stages) >= 3:
            change = (_change_by_updates if limits.momentum else _change_by_moves)(history.stages)
            gain = min(max(gain * change, LEAST_GAIN), limits.most_gain)
        least = min(limits.least_share * 10.0**relapses, 1)
        if Moments(*recent).is_explained:
            return StepFactors(gain, max(self.share / 2, least), relapses, recent)
        return StepFactors(gain, min(self.share * 4, 1), relapses + (self.share == least < 1), recent)


def _change_by_moves(stages: tuple[Period, ...]) -> float:
    steady = cosine(*np.diff([stage.mean_theta for stage in stages[-3:]], axis=0)) - STEADY
    return math.exp(steady * (FASTER if steady > 0 else SLOWER))


def _change_by_updates(stages: tuple[Period, ...]) -> float:
    """Faster while one mean TD update persists or the values keep growing; slower once it swings back."""
    updates = np.array([stage.residual / stage.moments.steps for stage in stages])
    half = min(3, len(stages) // 2)
    near = min(cosine(updates[-1], updates[-2]), cosine(updates[-1], updates[-3]))
    far = cosine(updates[-2 * half : -half].sum(axis=0), updates[-half:].sum(axis=0))
    change = math.exp(2 * max(near - PERSISTENT, 0) + min(max(near, far) - REVERSED, 0))
    sizes = np.array([stage.moments.squared_value / stage.moments.steps for stage in stages[-3:]])
    if (sizes[1:] > CLIMBING * sizes[:-1]).all():
        change = max(change, CLIMBING_GAIN)
    return change if stages[-1].moments.steps >= SHORTEST_TELLING else min(change, 1)
