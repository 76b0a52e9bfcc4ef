"""How often the intervals hold: of values, of lifts over the behavior, and of differences between candidates.

python -m scripts.coverage [FIRST_SEED [LOGS]]
"""

import sys
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from gbe_agents import LSTD, Ranking, rank
from scripts.worlds import Coupons, Machines, World

LEVELS = (0.95, 0.8)
EQUALS = 30
ROWS: dict[str, tuple[World, dict[str, Any]]] = {
    "Machines": (Machines(800), {}),
    "Machines, in 60 sites": (Machines(1500, sites=60), {}),
    "Machines, with probabilities": (Machines(800, with_probabilities=True), {}),
    "Coupons, with probabilities": (Coupons(3000, with_probabilities=True), {}),
    "Coupons, in 60 sites": (Coupons(3000, sites=60, with_probabilities=True), {}),
    "Coupons, by LSTD()": (Coupons(3000, with_probabilities=True), {"method": LSTD(), "horizon": None, "gamma": 1}),
}


def held(ranking: Ranking, truth: dict[str, float]) -> list[float]:
    """The shares of the values', the lifts' and the differences' intervals that hold; and of the reports with a
    warning."""

    def share(pairs: list[tuple[Any, float]]) -> float:
        return float(np.mean([found.interval[0] <= true <= found.interval[1] for found, true in pairs]))

    reports = ranking.reports.items()
    return [
        share([(report, truth[name]) for name, report in reports]),
        share([(report.lift, truth[name] - truth["behavior"]) for name, report in reports]),
        share([(gap, truth[one] - truth[other]) for (one, other), gap in ranking.differences.items()]),
        float(np.mean([bool(report.warnings) for _, report in reports])),
    ]


def one_log(name: str, seed: int, truth: dict[str, float]) -> tuple[str, list[list[float]]]:
    world, settings = ROWS[name]
    log, question = world.log(seed), world.question | settings
    rankings = [rank(log, world.candidates, level=level, **question) for level in LEVELS]
    return rankings[0].reports[rankings[0].order[0]].method, [held(ranking, truth) for ranking in rankings]


def is_fooled(seed: int) -> bool:
    """Whether any of many candidates is called better than the behavior, where no action matters."""
    rng = np.random.default_rng(seed)
    log = {"state": rng.integers(20, size=2000), "action": rng.integers(2, size=2000), "reward": rng.normal(5, 1, 2000)}
    candidates = {str(number): np.eye(2)[rng.integers(2, size=20)] for number in range(EQUALS)}
    return bool(rank(log, candidates, gamma=1, ends="step").better_than_behavior)


def main(first: int = 0, logs: int = 200) -> None:
    print("| Problem | Method | Values | Lifts | Differences | At level 0.8: values | Lifts | Differences | Warned |")
    seeds = range(first, first + logs)
    with Parallel(n_jobs=-1) as pool:
        for name, (world, _) in ROWS.items():
            truth = world.truth()
            methods, shares = zip(*pool(delayed(one_log)(name, seed, truth) for seed in seeds), strict=True)
            usual, low = np.mean(shares, axis=0)
            cells = [name, methods[0], *(f"{share:.1%}" for share in [*usual[:3], *low[:3], usual[3]])]
            print(f"| {' | '.join(cells)} |")
        fooled = np.mean(pool(delayed(is_fooled)(seed) for seed in seeds))
    print(f"Among {EQUALS} equal candidates, one is called better than the behavior in {fooled:.1%} of the logs.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
