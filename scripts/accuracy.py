"""How good the default report is, over many seeds: its error, its intervals, its warnings and its bound.

python -m scripts.accuracy [FIRST_SEED]
"""

import sys
from typing import Any

import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed

from gbe_agents import Bounded, Constant, GBEAgent, Report, evaluate
from gbe_agents.theory import Problem
from gbe_gym import collect
from scripts.stock import GAMMA, PROBLEMS

RUNS = {"FrozenLake": 100, "CartPole": 60, "Taxi": 40, "Acrobot": 24, "Pendulum": 24}
LADDERS = [
    ("GBEToy-v0", 10_000, 100),
    ("GBEToy-v0", 300_000, 60),
    ("GBEMountainCar-v0", 111_111, 20),
    ("GBEMountainCar-v0", 666_667, 20),
]
BOUNDS = (0, 2, 5, 10, 25, 50, 125, 200, 300, 1000)


def stock_run(name: str, seed: int) -> Report:
    return evaluate(PROBLEMS[name]().collect(seed), gamma=GAMMA)


def ladder_run(env_id: str, steps: int, seed: int) -> list[Any]:
    """The errors of Auto and of each fixed bound on one trajectory; on the toy chain, distances to TD(1)."""
    env = gym.make(env_id)
    data = collect(env, steps, seed=seed)
    agents = [GBEAgent(env, trace=rule).update(data) for rule in (None, *map(Bounded, BOUNDS))]
    if env_id != "GBEToy-v0":
        return [agent.report().error for agent in agents]
    limit = Problem(env).operator(Constant(1)).lstd_limit()
    return [np.linalg.norm(agent.theta - limit) / np.linalg.norm(limit) for agent in agents]


def stock_row(name: str, truth: float, reports: list[Report]) -> str:
    def error(values: Any) -> str:
        return f"{np.sqrt(np.mean((np.array(values) / truth - 1) ** 2)):.1%}"

    low, high = np.array([report.interval for report in reports]).T
    others = [error([r.baselines[key] for r in reports]) for key in ("lstd0", "per_decision_is", "doubly_robust")]
    covered, warned = np.sum((low <= truth) & (truth <= high)), sum(bool(report.warnings) for report in reports)
    cells = [name, f"{reports[0].steps:,}", f"{truth:.4g}", error([report.value for report in reports])]
    cells += [f"{covered} of {len(reports)}", f"{np.median(high - low) / abs(truth):.2f}", str(warned), *others]
    return f"| {' | '.join(cells)} |"


def main(first: int = 0) -> None:
    with Parallel(n_jobs=-1) as pool:
        truths = pool(delayed(PROBLEMS[name]().true_value)() for name in RUNS)
        print(
            "| Problem | Steps | Truth | Error | Covered | Width | Warned | LSTD(0) | Per-decision IS | Doubly robust |"
        )
        for (name, runs), truth in zip(RUNS.items(), truths, strict=True):
            print(
                stock_row(name, truth, pool(delayed(stock_run)(name, first + run) for run in range(runs))), flush=True
            )
        print("\n| Problem | Steps | Runs | Auto | Best fixed bound | Its error | Ratio |")
        for env_id, steps, runs in LADDERS:
            auto, *fixed = np.mean(pool(delayed(ladder_run)(env_id, steps, first + run) for run in range(runs)), axis=0)
            best = int(np.argmin(fixed))
            figures = f"{auto:.3g} | {BOUNDS[best]} | {fixed[best]:.3g} | {auto / fixed[best]:.2f}"
            print(f"| {env_id} | {steps:,} | {runs} | {figures} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
