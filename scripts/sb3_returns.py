"""The callback's episode return for TD3's and SAC's actors on Pendulum, and what it adds to the training time.

python -m scripts.sb3_returns [FIRST_SEED [RUNS]]
"""

import sys
import time
import warnings
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed
from stable_baselines3 import SAC, TD3
from stable_baselines3.common.noise import NormalActionNoise

from gbe_agents import Report
from gbe_agents.sb3 import OffPolicyEvalCallback

STEPS, HORIZON, ROLLOUTS = 10_000, 200, 500


class Run(NamedTuple):
    report: Report
    truth: float
    lagging: float  # SB3's ep_rew_mean
    added: float  # the time in the callback, over the rest


class Timed(OffPolicyEvalCallback):
    seconds = 0.0

    def on_step(self) -> bool:
        began = time.perf_counter()
        going = super().on_step()
        self.seconds += time.perf_counter() - began
        return going


def true_return(model: Any) -> float:
    env = gym.make_vec("Pendulum-v1", ROLLOUTS, vectorization_mode="sync")
    observations, total = env.reset(seed=10**6)[0], 0.0
    for _ in range(HORIZON):
        observations, rewards, *_ = env.step(model.predict(observations, deterministic=True)[0])
        total += float(np.mean(rewards))
    return total


def train(algorithm: Any, seed: int) -> Run:
    warnings.simplefilter("ignore")  # the last report keeps those that still apply
    noise = NormalActionNoise(np.zeros(1), np.full(1, 0.1)) if algorithm is TD3 else None
    model = algorithm("MlpPolicy", "Pendulum-v1", action_noise=noise, seed=seed, device="cpu")
    callback, began = Timed("greedy", horizon=HORIZON), time.perf_counter()
    model.learn(STEPS, callback=callback)
    added = callback.seconds / (time.perf_counter() - began - callback.seconds)
    lagging = float(np.mean([episode["r"] for episode in model.ep_info_buffer]))
    return Run(callback.reports["target"], true_return(model), lagging, added)


def main(first: int = 0, runs: int = 5) -> None:
    jobs = [(algorithm, seed) for algorithm in (TD3, SAC) for seed in range(first, first + runs)]
    results = Parallel(n_jobs=-1, return_as="generator")(delayed(train)(*job) for job in jobs)
    print("| Algorithm | Seed | True return | Estimate | Interval | Warnings | ep_rew_mean | Added time |")
    for (algorithm, seed), (report, truth, lagging, added) in zip(jobs, results, strict=True):
        low, high = report.interval
        figures = f"{truth:.0f} | {report.value:.0f} | {low:.0f} to {high:.0f} | {len(report.warnings)} | {lagging:.0f}"
        print(f"| {algorithm.__name__} | {seed} | {figures} | {added:.0%} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
