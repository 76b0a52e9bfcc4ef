"""What the callback adds to training time on CartPole, with the defaults of both."""

import warnings
from functools import partial
from typing import Any

from stable_baselines3 import DQN, PPO

from gbe_agents.sb3 import OffPolicyEvalCallback
from scripts.benchmarks.timing import best_times, show
from scripts.stock import PROBLEMS


def train(algorithm: Any, watched: bool) -> None:
    callback = OffPolicyEvalCallback(PROBLEMS["CartPole"]().target) if watched else None
    algorithm("MlpPolicy", "CartPole-v1", seed=0, device="cpu").learn(50_000, callback=callback)


def main() -> None:
    warnings.simplefilter("ignore")
    for algorithm, goal in ((PPO, "at most +10%"), (DQN, "")):
        plain, watched = best_times(partial(train, algorithm, False), partial(train, algorithm, True), rounds=3)
        what = f"{algorithm.__name__} on CartPole with the callback ({plain:.0f} s without)"
        show(what, f"{watched / plain - 1:+.1%}", goal)


if __name__ == "__main__":
    main()
