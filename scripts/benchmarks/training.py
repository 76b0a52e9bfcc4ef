"""What the callback adds to PPO's training time on CartPole, with the defaults of both."""

import warnings
from functools import partial

from stable_baselines3 import PPO

from gbe_agents.sb3 import OffPolicyEvalCallback
from scripts.benchmarks.timing import best_times, show
from scripts.stock import PROBLEMS


def train(watched: bool) -> None:
    callback = OffPolicyEvalCallback(PROBLEMS["CartPole"]().target) if watched else None
    PPO("MlpPolicy", "CartPole-v1", seed=0, device="cpu").learn(50_000, callback=callback)


def main() -> None:
    warnings.simplefilter("ignore")
    plain, watched = best_times(partial(train, False), partial(train, True), rounds=3)
    show(f"PPO on CartPole with the callback ({plain:.0f} s without)", f"{watched / plain - 1:+.1%}", "at most +10%")


if __name__ == "__main__":
    main()
