"""A plant that no default was set on: a water tower, under demand and prices that no action moves.

python -m scripts.plants [FIRST_SEED [LOGS]]
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
from scipy.signal import lfilter

from gbe_agents import rank

Rule = Callable[[Any], Any]
COLUMNS = {"observations": ["level", "demand", "price", "hour"], "exogenous": ["demand", "price", "hour"]}


def keeping(goal: Rule) -> Rule:
    return lambda x: np.clip(x["demand"] + 0.6 * (goal(x) - x["level"]), 0, 4)


CANDIDATES = {
    "lower": keeping(lambda x: 5.5),
    "by price": keeping(lambda x: 6 - np.clip(4 * (x["price"] - 1), -0.8, 0.8)),
}


def reward(x: Any, pumped: Any, after: Any) -> Any:
    """Pumping costs more against a higher level, and a low level costs pressure."""
    return -x["price"] * pumped * (0.5 + 0.08 * x["level"]) - 0.2 * np.maximum(5.4 - after["level"], 0) ** 2


def run(rule: Rule | None, seed: int, hours: int = 3000, dither: float = 0.4) -> pl.DataFrame:
    """With no rule, the logger acts. All rules meet the same demand, prices and leaks."""
    rng, hour = np.random.default_rng(seed), np.arange(hours) % 24
    drifts, (leaks, noise) = lfilter([0.3], [1, -0.95], rng.normal(size=(2, hours))), rng.normal(size=(2, hours))
    demand = (1.6 + 0.5 * np.sin(hour * np.pi / 12)) * np.exp(0.15 * drifts[0])
    price, level, rows = (0.85 + 0.45 * ((hour >= 8) & (hour < 16))) * np.exp(0.1 * drifts[1]), 6.0, []
    for t in range(hours):
        x = {"level": level, "demand": demand[t], "price": price[t], "hour": hour[t]}
        pumped = float(rule(x) if rule else np.clip(keeping(lambda x: 6)(x) + dither * noise[t], 0, 4))
        level = level + 0.8 * (pumped - demand[t]) - 0.04 * np.sqrt(level) + 0.03 * leaks[t]
        rows.append(x | {"action": pumped, "reward": reward(x, pumped, {"level": level})})
    return pl.DataFrame(rows)


def main(first: int = 0, logs: int = 10) -> None:
    rows = []
    for seed in range(first, first + logs):
        log = run(None, seed)
        own, ranking = (
            log["reward"].to_numpy().mean(),
            rank(log, CANDIDATES, average=True, ends="limit", columns=COLUMNS),
        )
        for name, report in ranking.reports.items():
            assert report.lift is not None
            true, (lift, (low, high)) = run(CANDIDATES[name], seed)["reward"].to_numpy().mean() - own, report.lift
            rows.append(
                [true / -own, (lift - true) / own, low <= true <= high, (low - high) / own, bool(report.warnings)]
            )
    lifts, errors, held, widths, warned = np.array(rows, float).T
    print("| True lifts | Lift's error | Held | Width | Warned |")
    shares = f"{np.sqrt(np.mean(errors**2)):.2%} | {held.mean():.0%} | {np.median(widths):.1%} | {warned.mean():.0%}"
    print(f"| {lifts.min():.1%} to {lifts.max():.1%} | {shares} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
