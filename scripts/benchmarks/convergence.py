"""The gradient methods with their default steps, as ratios to LSTD under the same rule on the same data."""

import sys
from typing import Any

import gymnasium as gym
import numpy as np

from gbe_agents import TD, TDRC, Bounded, GBEAgent, GTDa, GTDb
from gbe_gym import collect
from gbe_gym.envs import FiniteEnv
from scripts.benchmarks.timing import show

RUNS = 3


def ring(seed: int) -> FiniteEnv:
    """Fifty states in a ring, with random rewards and features. Only the target drifts one way."""
    rng, steps = np.random.default_rng(seed), np.stack([np.roll(np.eye(50), by, axis=1) for by in (1, -1)], axis=1)
    features = np.column_stack([np.ones(50), rng.normal(size=(50, 11))])
    return FiniteEnv(steps, rng.random(50), behavior=[0.5, 0.5], target=[0.7, 0.3], gamma=0.95, features=features)


def main(first: int = 0) -> None:
    problems: dict[str, tuple[Any, int, float]] = {
        "Mountain Car": (gym.make("GBEMountainCar-v0"), 6_000_000, 25),
        "toy chain": (gym.make("GBEToy-v0"), 300_000, 50),
        "Collision": (gym.make("GBECollision-v0"), 300_000, 35),
        "ring": (ring(first), 2_000_000, 70),
    }
    for name, (env, steps, bound) in problems.items():
        kinds, reports, gaps = (GTDa, GTDb, TDRC, TD), [], []
        for data in (collect(env, steps, seed=first + run) for run in range(RUNS)):
            methods = [None, *(kind() for kind in kinds)]
            agents = [GBEAgent(env, method=method, trace=Bounded(bound)).update(data) for method in methods]
            values = np.array([agent.value(data.observations[:20_000]) for agent in agents])
            reports.append([agent.report() for agent in agents])
            gaps.append(np.linalg.norm(values - values[0], axis=1) / np.linalg.norm(values[0]))
        errors = np.array([[report.error for report in row] for row in reports], dtype=float).mean(axis=0)
        for number, kind in enumerate(kinds, 1):
            warned = sum(bool(row[number].warnings) for row in reports)
            goal = f"at most {1.5 if kind is GTDa else 1.15}" * (name == "Mountain Car")
            gap = np.mean(gaps, axis=0)[number]
            what = f"{kind.__name__}, {name}: {gap:.1%} from LSTD's values, {warned} of {RUNS} warned"
            show(what, f"{errors[number] / errors[0]:.2f} x LSTD's error", goal)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
