"""The range of the logged rewards and discounts, and the values that it allows."""

import math
from dataclasses import dataclass

import numpy as np
from numba import njit

from gbe_agents.inference.intervals import Interval
from gbe_gym.data.transitions import Transitions

LARGEST = float(np.finfo(float).max)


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
        low, high, *onward = _extremes(data.rewards, discounts, data.terminated)
        return cls(low, high, *(onward if onward[2] <= onward[3] else (math.inf, -math.inf) * 2))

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

    def believable(self, low: float, high: float, horizon: int | None) -> Interval:
        """What is possible; but that may have no end, so no further from some estimated values than their own size."""
        reach = max(-low, high, -self.min_reward, self.max_reward)
        least, most = np.clip([low - reach, high + reach], *self.possible(horizon)).tolist()
        return least, most

    @property
    def least_size(self) -> float:
        """Of the values, where gains and losses cancel: a value near 0 is then no small one."""
        return max(min(-self.min_reward, self.max_reward), 0) / 4


@njit(cache=True, fastmath=True)
def _extremes(rewards: np.ndarray, discounts: np.ndarray, terminated: np.ndarray) -> tuple[float, ...]:
    """In the order of `Limits`. Fast arithmetic knows no infinity, so the largest float stands in."""
    low = low_onward = low_discount = LARGEST
    high = high_onward = high_discount = -LARGEST
    for t in range(len(rewards)):
        reward = rewards[t]
        discount = discounts[t]
        edge = LARGEST if terminated[t] else -LARGEST
        low = min(low, reward)
        high = max(high, reward)
        low_onward = min(low_onward, max(reward, edge))
        high_onward = max(high_onward, min(reward, -edge))
        low_discount = min(low_discount, max(discount, edge))
        high_discount = max(high_discount, min(discount, -edge))
    return low, high, low_onward, high_onward, low_discount, high_discount
