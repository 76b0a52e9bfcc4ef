"""Intervals that hold at every look at a growing log at once.

They are the asymptotic confidence sequences of Waudby-Smith, Arbour, Sinha, Kennedy and Ramdas (2024). Such a sequence
is the usual interval at a stricter level, which depends on the size of the log alone.
"""

import math

# Their 1 / rho^2, which must not depend on the data. A 95% interval is then 1.55 times as wide as the plain one at
# 6,000 episodes, and under 1.7 times from 1,300 to 100,000.
SCALE = 700


def level_at_each_look(level: float, count: int) -> float:
    """Return the level for a look at `count` independent units."""
    size = max(count, 1) / SCALE
    squared = (1 + 1 / size) * (math.log1p(size) - 2 * math.log(1 - level))
    return min(math.erf(math.sqrt(squared / 2)), 1 - 1e-15)
