"""Rank deterministic MuJoCo policies from a log with no probabilities, and score that against rollouts.

The candidates are stages of a random search over linear policies. The log holds each one's episodes under noise;
a narrow log holds those of the middle stage alone. In a delayed problem each action takes effect one step late.

pip install "gymnasium[mujoco]", and then: python -m scripts.control [PROBLEM ...] [--seed SEED]
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from scipy.stats import spearmanr

from gbe_agents import Ranking, rank
from gbe_gym import collect
from gbe_gym.data.transitions import concatenate
from gbe_gym.policies import Gaussian
from scripts.stock import GAMMA

PROBLEMS = ("Reacher", "Swimmer", "Hopper", "Reacher-delayed", "Hopper-narrow")
HORIZON, STEPS, NOISE, ROLLOUTS = 500, 100_000, 0.3, 400
TRUE_STEPS = 700  # after which the discount leaves 0.1%
STAGES, POPULATION, ELITE = (1, 2, 4, 8, 16), 30, 6
QUESTIONS: dict[str, dict[str, Any]] = {"Value": {"gamma": GAMMA}, "Return": {"horizon": HORIZON}}


class Delayed(gym.Wrapper):
    def reset(self, **options: Any) -> tuple[Any, dict[str, Any]]:
        self.waiting = np.zeros(self.action_space.shape or ())
        return self.env.reset(**options)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        action, self.waiting = self.waiting, action
        return self.env.step(action)


def act(weights: np.ndarray, observations: np.ndarray) -> np.ndarray:
    return np.tanh(observations @ weights[1:] + weights[0])


def rewards_of(env: Any, policy: Callable[[np.ndarray], np.ndarray], seed: int, steps: int = HORIZON) -> np.ndarray:
    """The time limit is ignored, as it is in a discounted value."""
    observation, rewards = env.reset(seed=seed)[0], np.zeros(steps)
    for t in range(steps):
        observation, rewards[t], terminated, *_ = env.step(policy(observation))
        if terminated:
            break
    return rewards


def search(env: Any, seed: int) -> dict[str, Any]:
    """The cross-entropy method's mean policy after each of the `STAGES` rounds."""
    rng, stages = np.random.default_rng(seed), {}
    mean = np.zeros((env.observation_space.shape[0] + 1, env.action_space.shape[0]))
    spread = np.full(mean.shape, 0.3)
    for done in range(1, STAGES[-1] + 1):
        tried = mean + spread * rng.normal(size=(POPULATION, *mean.shape))
        best = tried[np.argsort([rewards_of(env, partial(act, weights), done).sum() for weights in tried])[-ELITE:]]
        mean, spread = best.mean(axis=0), best.std(axis=0) + 0.02
        stages[done] = partial(act, mean)
    return {f"round {done}": stages[done] for done in STAGES}


def scores(ranking: Ranking, truths: dict[str, float]) -> str:
    reports, true = [ranking.reports[name] for name in truths], np.array(list(truths.values()))
    values, size = np.array([report.value for report in reports]), np.abs(true).mean()
    low, high = np.array([report.interval for report in reports]).T
    held, warned = (low <= true) & (true <= high), np.array([bool(report.warnings) for report in reports])
    cells = [f"{np.abs(values - true).mean() / size:.1%}", f"{spearmanr(values, true)[0]:.2f}", str(held.sum())]
    return " | ".join([*cells, f"{np.median(high - low) / size:.2f}", str(warned.sum()), str(np.sum(~held & ~warned))])


def main(problems: list[str], seed: int) -> None:
    print("| Problem | Question | Error | Rank correlation | Covered | Width | Warned | Silent misses | Seconds |")
    for problem in problems:
        name, _, variant = problem.partition("-")
        env = gym.make(f"{name}-v5", max_episode_steps=HORIZON)
        env = Delayed(env) if variant == "delayed" else env
        policies = search(env, seed)
        loggers = [policies[f"round {STAGES[len(STAGES) // 2]}"]] if variant == "narrow" else list(policies.values())
        parts = [
            collect(env, STEPS // len(loggers), behavior=Gaussian(policy, NOISE), seed=100 * seed + number)
            for number, policy in enumerate(loggers)
        ]
        data = concatenate(parts)
        data = replace(data, actions=data.actions.clip(-1, 1), behavior_probs=None)
        paid = {
            n: np.mean([rewards_of(env, p, 1000 + k, TRUE_STEPS) for k in range(ROLLOUTS)], axis=0)
            for n, p in policies.items()
        }
        for what, settings in QUESTIONS.items():
            began, steps = time.perf_counter(), np.arange(TRUE_STEPS)
            discounts = settings.get("gamma", 1) ** steps * (steps < settings.get("horizon", np.inf))
            figures = scores(rank(data, policies, **settings), {name: paid[name] @ discounts for name in paid})
            print(f"| {problem} | {what} | {figures} | {time.perf_counter() - began:.0f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=PROBLEMS, help=", ".join(PROBLEMS))
    parser.add_argument("--seed", type=int, default=0)
    main(**vars(parser.parse_args()))
