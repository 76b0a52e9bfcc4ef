"""The one interval: Student's on the contributions, longer on the side that they lean to, and wider by the
allowances."""

import math
from collections.abc import Mapping

import numpy as np

from gbe_agents.inference.allowances import ADDED_IN_FULL, Allowances, Z

Interval = tuple[float, float]
GROUPS = "groups"  # of episodes, as `groups.py` makes them
BLOCKS = "blocks"  # of consecutive rows, in which LSTD keeps its sums
# Hall's transformation is an expansion in the skew, and soon runs off to infinity. With this cap, 95% intervals on the
# mean of 120 lognormal purchases among 2,000 rows hold in 93% of samples, where Student's alone hold in 87%.
MOST_SKEW = 0.36
FEWEST_FREEDOMS = 10  # that heavy tails can bring about. They also inflate the variance, which protects by itself.


def reach(contributions: Mapping[str, np.ndarray], allowances: Allowances, level: float) -> tuple[float, float]:
    """How far an interval reaches below the value, and above it."""
    from scipy.special import ndtri, stdtrit

    tail = (1 + level) / 2
    parts = {way: part[part != 0] for way, part in contributions.items() if part.any()}
    noise = math.sqrt(sum(float(part @ part) for part in parts.values()))
    sides = [0.0, 0.0]
    if noise > 0:
        parts = {way: part / noise for way, part in parts.items()}
        freedom = 1 / sum(float(part @ part) ** 2 / _freedom(part, way == GROUPS) for way, part in parts.items())
        quantile = float(stdtrit(freedom, tail))
        skew = float(np.sum(parts.get(GROUPS, 0.0) ** 3))
        sides = [noise * max(quantile, _skewed(float(ndtri(tail)), side * skew)) for side in (-1, 1)]
    margins = {reason: one.margin * float(ndtri(tail)) / Z for reason, one in allowances.items()}
    bias = sum(margins.pop(reason, 0.0) for reason in ADDED_IN_FULL)
    sides = [math.hypot(side, *margins.values()) + bias for side in sides]
    lean = sum(one.lean for one in allowances.values())
    below = sides[0] + sum(one.below for one in allowances.values()) - lean
    return below, sides[1] + sum(one.above for one in allowances.values()) + lean


def _freedom(part: np.ndarray, are_many: bool) -> float:
    """Satterthwaite's degrees of freedom. A variance that a few groups decide is known no better than from a few."""
    count = len(part)
    squares = part**2
    scatter = float(np.sum((squares - squares.mean()) ** 2))
    by_scatter = 2 * float(squares.sum()) ** 2 / scatter if are_many and scatter > 0 else math.inf
    return max(min(count - 1, max(by_scatter, FEWEST_FREEDOMS)), 1)


def _skewed(quantile: float, skew: float) -> float:
    """The upper limit, in standard errors, by Hall's (1992) transformation of the t statistic.

    A sample that lacks the rare large rewards has both a low mean and a small spread, so its misses are on one side.
    """
    if skew < 1e-9:
        return quantile
    skew = min(skew, MOST_SKEW, 0.9 / (quantile + MOST_SKEW / 6))
    return 3 / skew * (1 - math.cbrt(1 - skew * (quantile + skew / 6)))
