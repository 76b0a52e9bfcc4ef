"""How near the callback comes to a fixed target's exact value on FrozenLake, during 50,000 steps of training.

python -m scripts.sb3_accuracy [FIRST_SEED]
"""

import sys
import warnings
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from stable_baselines3 import DQN, PPO

from gbe_agents import Report
from gbe_agents.sb3 import OffPolicyEvalCallback
from scripts.stock import PROBLEMS

RUNS = 8


def train(algorithm: Any, seed: int) -> Report:
    warnings.simplefilter("ignore")  # the last report keeps those that still apply
    callback = OffPolicyEvalCallback(PROBLEMS["FrozenLake"]().target)
    algorithm("MlpPolicy", "FrozenLake-v1", seed=seed, device="cpu").learn(50_000, callback=callback)
    return callback.reports["target"]


def main(first: int = 0) -> None:
    truth = PROBLEMS["FrozenLake"]().true_value()
    print("| Algorithm | Error of each run | Covered | Warned |")
    for algorithm in (PPO, DQN):
        reports = Parallel(n_jobs=-1)(delayed(train)(algorithm, first + run) for run in range(RUNS))
        errors = ", ".join(f"{report.value / truth - 1:+.0%}" for report in reports)
        low, high = np.array([report.interval for report in reports]).T
        covered, warned = np.sum((low <= truth) & (truth <= high)), sum(bool(report.warnings) for report in reports)
        print(f"| {algorithm.__name__} | {errors} | {covered} of {RUNS} | {warned} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
