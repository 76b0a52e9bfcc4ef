"""The range of the logged rewards and discounts, and the values that it allows."""

import math
from dataclasses import dataclass

import numpy as np

from gbe_agents.seam.estimate import Interval
from gbe_gym.data.transitions import Transitions


@dataclass(frozen=True)
class Limits:
    """Onward rewards, and the discounts, are those of the steps that did not terminate."""

    min_reward: float = math.inf
    max_reward: float = -math.inf
    min_onward: float = math.inf
    max_onward: float = -math.inf
    min_discount: float = math.inf
    max_discount: float = -math.inf

    @classmethod
    def of(cls, data: Transitions, discounts: np.ndarray) -> "Limits":
        rewards = onward = _range(data.rewards)
        if data.terminated.any():
            going = ~data.terminated
            onward, discounts = _range(data.rewards[going]), discounts[going]
        return cls(*rewards, *onward, *_range(discounts))

    def __or__(self, other: "Limits") -> "Limits":
        theirs = vars(other)
        return Limits(**{n: (min if n.startswith("min") else max)(own, theirs[n]) for n, own in vars(self).items()})

    def possible(self, horizon: int | None = None) -> Interval:
        """The extremes come from ending at once, or from going on for as long as can be."""
        totals = [self.min_reward, self.max_reward]
        before_last = math.inf if horizon is None else horizon - 1
        for discount in (self.min_discount, self.max_discount) if self.min_onward <= self.max_onward else ():
            left = discount**before_last
            steps = before_last if discount == 1 else (1 - left) / (1 - discount)
            for onward, last in ((self.min_onward, self.min_reward), (self.max_onward, self.max_reward)):
                totals.append((onward * steps if onward else 0.0) + left * last)
        return min(totals), max(totals)


def _range(values: np.ndarray) -> tuple[float, float]:
    return (float(values.min()), float(values.max())) if len(values) else (math.inf, -math.inf)
