"""Discrete states: ICU-Sepsis, a log with rare states, episode returns, and a table of 50,000 states.

pip install icu-sepsis, and then: python -m scripts.tables [FIRST_SEED]
"""

import multiprocessing
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any

import gymnasium as gym
import numpy as np

from gbe_agents import LSTD, evaluate
from gbe_gym import Transitions
from scripts.benchmarks.timing import peak_gigabytes
from scripts.stock import GAMMA, PROBLEMS, exact_return, exact_value, tables

RUNS = 40
STAYS, COMMON = 15_000, 0.05


@cache
def sepsis() -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]:
    """Moves, rewards, starts, the clinicians' policy, a target, and its value.

    The target gives 0.9 to the best of the actions that the clinicians commonly take, and otherwise follows them.
    """
    import icu_sepsis  # noqa: F401

    env: Any = gym.make("Sepsis/ICU-Sepsis-v2").unwrapped
    moves, paid, start = (env.dynamics[name] for name in ("tx_mat", "r_mat", "d_0"))
    clinicians = np.where(env.expert_policy.any(axis=1, keepdims=True), env.expert_policy, 1 / 25)
    onward, rewards = moves * (np.arange(716) < 713), (moves * paid).sum(axis=2)

    def values(policy: np.ndarray) -> np.ndarray:
        return np.linalg.solve(np.eye(716) - np.einsum("sa,sat->st", policy, onward), (policy * rewards).sum(axis=1))

    best = np.where(clinicians > COMMON, rewards + onward @ values(clinicians), -1).argmax(axis=1)
    target = 0.9 * np.eye(25)[best] + 0.1 * clinicians
    return moves, paid, start, clinicians, target, float(start @ values(target))


def sepsis_log(seed: int, probabilities: bool) -> Transitions:
    (moves, paid, start, clinicians, *_), rng = sepsis(), np.random.default_rng(seed)

    def draw(chances: np.ndarray) -> np.ndarray:
        return (chances.cumsum(axis=1) < rng.random((len(chances), 1)) * (1 - 1e-9)).sum(axis=1)

    stays, states, rows = np.arange(STAYS), rng.choice(716, STAYS, p=start), []
    while len(stays):
        actions = draw(clinicians[states])
        following = draw(moves[states, actions])
        rows.append(np.column_stack([stays, states, actions, following]))
        stays, states = stays[following < 713], following[following < 713]
    whole = np.concatenate(rows)
    _, states, actions, following = whole[np.argsort(whole[:, 0], kind="stable")].T
    probs, ends = clinicians[states, actions] if probabilities else None, following >= 713
    return Transitions(states, actions, paid[states, actions, following], following, ends, ends & False, probs, None)


def wandering(path: np.ndarray, actions: int, rng: np.random.Generator) -> Transitions:
    """Uniform actions, and steps that pay 0 or 1 evenly, with a time limit of 1,000 steps."""
    count = len(path) - 1
    taken, paid = rng.integers(actions, size=count), rng.integers(2, size=count)
    limits = np.arange(count) % 1000 == 999
    following = np.where(limits, rng.choice(path, count), path[1:])
    return Transitions(path[:-1], taken, paid, following, limits & False, limits, np.full(count, 1 / actions), None)


def rare_log(seed: int) -> Transitions:
    """300 common states, and 60 that are seen once each."""
    rng = np.random.default_rng(seed)
    path = rng.integers(300, size=100_001)
    path[rng.choice(100_000, 60, replace=False)] = 300 + np.arange(60)
    return wandering(path, 2, rng)


def row(name: str, make: Callable[[int], Transitions], truth: float, first: int, **question: Any) -> None:
    reports, seconds = [], []
    for data in map(make, range(first, first + RUNS)):
        began = time.perf_counter()
        reports.append(evaluate(data, method=LSTD(), **question))
        seconds.append(time.perf_counter() - began)
    low, high = np.array([report.interval for report in reports]).T
    error = np.sqrt(np.mean([(report.value / truth - 1) ** 2 for report in reports]))
    held, warned = np.sum((low <= truth) & (truth <= high)), sum(bool(report.warnings) for report in reports)
    figures = f"{error:.1%} | {held} of {RUNS} | {np.median(high - low):.3g} | {warned} | {np.median(seconds):.2f}"
    print(f"| {name} | {truth:.4g} | {figures} |", flush=True)


def large_table() -> str:
    def pieces() -> Iterator[Transitions]:
        rng = np.random.default_rng(0)
        for _ in range(50):
            yield wandering(rng.integers(50_000, size=100_001), 10, rng)

    began = time.perf_counter()
    report = evaluate(pieces(), gamma=0.9, target=np.full((50_000, 10), 0.1))
    return f"{report.value:.4f} for 5, in {time.perf_counter() - began:.0f} s and {peak_gigabytes():.2f} GB"


def taxi_noise(first: int) -> str:
    """The error that is left with the true value of each state, from averaging over the logged starts alone."""
    taxi = PROBLEMS["Taxi"]()
    (moves, rewards, _), truth = tables(taxi.env_id), exact_value(taxi.env_id, taxi.target)
    chain = np.einsum("sa,sat->st", taxi.target, moves)
    values = np.linalg.solve(np.eye(len(chain)) - GAMMA * chain, (taxi.target * rewards).sum(axis=1))
    means = [
        values[data.observations[data.episode_starts]].mean() for data in map(taxi.collect, range(first, first + RUNS))
    ]
    return f"{np.sqrt(np.mean((np.array(means) / truth - 1) ** 2)):.1%}"


def main(first: int = 0) -> None:
    print("| Problem | Truth | Error | Covered | Width | Warned | Seconds |")
    *_, target, truth = sepsis()
    for probabilities in (True, False):
        name = f"ICU-Sepsis, {'with' if probabilities else 'without'} probabilities"
        row(name, partial(sepsis_log, probabilities=probabilities), truth, first, gamma=1, target=target)
    row("Rare states", rare_log, 50, first, gamma=0.99, target=np.tile([1, 0], (360, 1)))
    for name, horizon in (("FrozenLake", 100), ("Taxi", 200)):
        stock = PROBLEMS[name]()
        row(
            f"{name}, return over {horizon} steps",
            stock.collect,
            exact_return(stock.env_id, stock.target, horizon),
            first,
            horizon=horizon,
        )
    pole = PROBLEMS["CartPole"]()
    row(
        "CartPole without probabilities",
        lambda seed: replace(pole.collect(seed), behavior_probs=None),
        pole.true_value(),
        first,
        gamma=GAMMA,
    )
    print(f"Taxi's error with every state's value known: {taxi_noise(first)}")
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        print(f"50,000 states, 10 actions, 5 million steps: {pool.apply(large_table)}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
