"""What the callback adds to training time on CartPole, with the defaults of both.

Whole runs vary by more than that on a busy machine, so the time inside the callback is measured too.
"""

import time
import warnings
from functools import partial
from typing import Any

from stable_baselines3 import DQN, PPO

from gbe_agents.sb3 import OffPolicyEvalCallback
from scripts.benchmarks.timing import best_times, show
from scripts.stock import PROBLEMS


class Timed(OffPolicyEvalCallback):
    spent = 0.0

    def on_step(self) -> bool:
        start = time.perf_counter()
        go_on = super().on_step()
        self.spent += time.perf_counter() - start
        return go_on


def train(algorithm: Any, shares: list[float] | None) -> None:
    callback = None if shares is None else Timed(PROBLEMS["CartPole"]().target)
    start = time.perf_counter()
    algorithm("MlpPolicy", "CartPole-v1", seed=0, device="cpu").learn(50_000, callback=callback)
    if callback is not None and shares is not None:
        shares.append(callback.spent / (time.perf_counter() - start - callback.spent))


def main() -> None:
    warnings.simplefilter("ignore")
    for algorithm, goal in ((PPO, "at most +10%"), (DQN, "")):
        shares: list[float] = []
        plain, watched = best_times(partial(train, algorithm, None), partial(train, algorithm, shares), rounds=3)
        what = f"{algorithm.__name__} on CartPole with the callback ({plain:.0f} s without)"
        show(what, f"{watched / plain - 1:+.1%}", goal)
        show("time in its steps, over the rest of the same run", f"{min(shares):+.1%}", goal)


if __name__ == "__main__":
    main()
