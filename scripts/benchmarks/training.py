"""What the callback adds to training time on CartPole, with the defaults of both.

A shared machine drifts by more than that from one run to the next. So the runs take turns of a few seconds, each in a
fresh process, and a second run without the callback shows the noise that is left.
"""

import multiprocessing
import time
import warnings
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
from stable_baselines3 import DQN, PPO

from gbe_agents.sb3 import OffPolicyEvalCallback
from scripts.benchmarks.timing import show
from scripts.stock import PROBLEMS

STEPS, STEPS_A_TURN, ROUNDS = 30_000, 2048, 2


def train(algorithm: Any, watched: bool, seed: int, turns: Connection) -> None:
    """Train a turn at each word from `turns`, and answer whether there is more to do."""
    warnings.simplefilter("ignore")
    model = algorithm("MlpPolicy", "CartPole-v1", seed=seed, device="cpu")
    callback = OffPolicyEvalCallback(PROBLEMS["CartPole"]().target) if watched else None
    update = model.train

    def wait() -> None:
        turns.send(True)
        turns.recv()

    def update_and_wait(**settings: Any) -> None:
        update(**settings)
        if model.num_timesteps % STEPS_A_TURN == 0:
            wait()

    model.train = update_and_wait
    wait()
    model.learn(STEPS, callback=callback)
    turns.send(False)
    turns.recv()  # an exit now would slow the others' last turn


def in_turns(algorithm: Any, watched: list[bool], seed: int) -> list[float]:
    """The seconds that each run takes."""
    context = multiprocessing.get_context("spawn")
    runs = []
    for with_callback in watched:
        ours, theirs = context.Pipe()
        process = context.Process(target=train, args=(algorithm, with_callback, seed, theirs), daemon=True)
        process.start()
        theirs.close()
        ours.recv()
        runs.append((process, ours))
    seconds, more = [0.0] * len(runs), True
    while more:
        for number, (_, turns) in enumerate(runs):
            start = time.perf_counter()
            turns.send(None)
            more = turns.recv()
            seconds[number] += time.perf_counter() - start
    for process, turns in runs:
        turns.send(None)
        process.join()
    return seconds


def compile_once() -> None:
    """Fill numba's cache, or the first round after an install would time the compiler."""
    with warnings.catch_warnings(action="ignore"):
        callback = OffPolicyEvalCallback(PROBLEMS["CartPole"]().target)
        PPO("MlpPolicy", "CartPole-v1", device="cpu").learn(3 * STEPS_A_TURN, callback=callback)


def main() -> None:
    compile_once()
    for algorithm, goal in ((PPO, "at most +5%"), (DQN, "at most +15%")):
        before, watched, after = np.array([in_turns(algorithm, [False, True, False], seed) for seed in range(ROUNDS)]).T
        plain = (before + after) / 2
        added, noise = watched / plain - 1, after / before - 1
        what = f"{algorithm.__name__} on CartPole with the callback ({plain.mean():.0f} s without)"
        show(what, f"{added.mean():+.1%}", goal)
        show(f"the least and the most of {ROUNDS} rounds", f"{added.min():+.1%} to {added.max():+.1%}")
        show("one run without it, over another", f"{noise.min():+.1%} to {noise.max():+.1%}")


if __name__ == "__main__":
    main()
