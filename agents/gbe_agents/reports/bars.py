"""Intervals as bars on a common scale, for the page to draw. Their labels stay text."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from gbe_agents.reports.contents import Comparison, Quantity, Segment
from gbe_agents.reports.wording import number, share_of


class Bar(NamedTuple):
    """Places are per cent of the width. `sign` is that of the lift, or 0 if that is unclear."""

    label: str
    lift: str
    ends: str
    change: str
    low: float
    middle: float
    high: float
    zero: float
    sign: int
    is_rough: bool


def bars(rows: Mapping[str, Comparison | Segment], rough: tuple[str, ...] = (), as_shares: bool = False) -> list[Bar]:
    """`as_shares` is of each one's figure under the behavior. Otherwise the lifts have the same units."""
    scaled = {
        label: [
            end / ((abs(one.behavior.value) or abs(one.value) or 1) if as_shares else 1) for end in _three(one.lift)
        ]
        for label, one in rows.items()
    }
    finite = [0.0, *(end for ends in scaled.values() for end in ends if math.isfinite(end))]
    least = min(finite)
    most = max(finite)

    def place(value: float) -> float:
        return round(min(max(4 + 92 * (value - least) / (most - least or 1), 0), 100), 1)

    found = []
    for label, one in rows.items():
        low, lift, high = _three(one.lift)
        texts = [share_of(end, one.behavior.value) for end in (low, lift, high)]
        change = f"{number(one.behavior.value)} to {number(one.value)}"
        if not (as_shares and all(texts)):
            change += f" ({texts[1]})" * bool(texts[1])
            texts = ["+" * (end > 0) + number(end, 3) for end in (low, lift, high)]
        found.append(
            Bar(
                label,
                texts[1],
                f"{texts[0]} to {texts[2]}",
                f"from {change}",
                low=place(scaled[label][0]),
                middle=place(scaled[label][1]),
                high=place(scaled[label][2]),
                zero=place(0),
                sign=(low > 0) - (high < 0),
                is_rough=label in rough,
            )
        )
    return found


def _three(quantity: Quantity) -> tuple[float, float, float]:
    return quantity.interval[0], quantity.value, quantity.interval[1]
