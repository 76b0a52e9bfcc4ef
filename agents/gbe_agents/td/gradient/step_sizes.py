"""Step sizes: given ones, and the default ones, which follow the run.

theta's step grows while its stages keep moving one way, and shrinks once they only scatter (after Kesten 1958).

x is correlated with the trace that multiplies it, which biases theta in proportion to x's step. So GTDb slows x while
the rewards explain the values, and plain TD would do. Where they do not, TD may be diverging, and x speeds up again.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gbe_agents.td.gradient.history import Moments, Period, WeightHistory
from gbe_gym.data import checks

StepSize = float | Callable[[Any], Any] | None
LARGEST = np.finfo(float).max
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
    """By lane. `recent` is a running mean of the `Moments` of a step. Each relapse raises x's least share tenfold."""

    gain: np.ndarray
    share: np.ndarray
    relapses: np.ndarray
    recent: np.ndarray | None = None

    @classmethod
    def first(cls, lanes: int) -> "StepFactors":
        return cls(np.ones(lanes), np.ones(lanes), np.zeros(lanes))

    def factors(self, limits: StepLimits) -> tuple[np.ndarray, np.ndarray]:
        """On the steps of theta and of x."""
        return self.gain, self.share * np.maximum(self.gain, 1) ** limits.coupling

    def after(self, history: WeightHistory, limits: StepLimits) -> "StepFactors":
        """The factors once the history's last epoch has ended."""
        assert history.last is not None
        latest = history.last.sums / history.last.sums[:, :1]
        before = latest if self.recent is None else self.recent
        recent = before + RECENT * (latest - before)
        gain = self.gain
        if history.since is None and len(history.stages) >= 3:
            change = (_change_by_updates if limits.momentum else _change_by_moves)(history.stages)
            gain = np.clip(gain * change, LEAST_GAIN, limits.most_gain)
        has_grown = Moments(*latest.T).squared_error > GROWTH * Moments(*before.T).squared_error
        gain = np.where(has_grown, np.maximum(self.gain / 2, np.minimum(self.gain, 1)), gain)
        least = np.minimum(limits.least_share * 10.0**self.relapses, 1)
        is_explained = Moments(*recent.T).is_explained
        share = np.where(is_explained, np.maximum(self.share / 2, least), np.minimum(self.share * 4, 1))
        has_relapsed = ~is_explained & (self.share == least) & (least < 1)
        return StepFactors(gain, share, self.relapses + has_relapsed, recent)


def _change_by_moves(stages: tuple[Period, ...]) -> np.ndarray:
    steady = _cosines(*np.diff([stage.mean_theta for stage in stages[-3:]], axis=0)) - STEADY
    return np.exp(steady * np.where(steady > 0, FASTER, SLOWER))


def _change_by_updates(stages: tuple[Period, ...]) -> np.ndarray:
    """Faster while one mean TD update persists or the values keep growing; slower once it swings back."""
    updates = np.array([stage.residual / stage.sums[:, :1] for stage in stages])
    half = min(3, len(stages) // 2)
    near = np.minimum(_cosines(updates[-1], updates[-2]), _cosines(updates[-1], updates[-3]))
    far = _cosines(updates[-2 * half : -half].sum(axis=0), updates[-half:].sum(axis=0))
    change = np.exp(2 * np.maximum(near - PERSISTENT, 0) + np.minimum(np.maximum(near, far) - REVERSED, 0))
    sizes = np.array([stage.moments.squared_value / stage.moments.steps for stage in stages[-3:]])
    change = np.where((sizes[1:] > CLIMBING * sizes[:-1]).all(axis=0), np.maximum(change, CLIMBING_GAIN), change)
    return change if stages[-1].sums[0, 0] >= SHORTEST_TELLING else np.minimum(change, 1)


def _cosines(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    sizes = np.linalg.norm(one, axis=1) * np.linalg.norm(other, axis=1)
    return np.divide((one * other).sum(axis=1), sizes, out=np.zeros(len(one)), where=(sizes > 0) & (sizes < np.inf))


def scheduled(setting: StepSize, name: str, numbers: np.ndarray) -> np.ndarray:
    """Return a given step size at the steps with these numbers, which are floats; or one for all."""

    def sizes(numbers: np.ndarray) -> Any:
        assert callable(setting)
        try:
            return setting(numbers)
        except (TypeError, ValueError):  # a function that takes one step at a time
            return [setting(int(number)) for number in numbers]

    def where(row: int) -> str:
        return f"step {int(numbers[row])}"

    return checks.per_row(sizes if callable(setting) else setting, name, len(numbers), LARGEST, where, numbers)
