"""How the time and the memory of a ranking by the learned model grow with the log. Linux only."""

import multiprocessing
import time
from functools import partial

import numpy as np

from gbe_agents import rank
from gbe_gym import Transitions
from scripts.benchmarks.timing import peak_gigabytes, show
from scripts.control import act

STATES, ACTIONS, LENGTH, CANDIDATES = 17, 6, 1000, 11  # the sizes of HalfCheetah


def cost(steps: int) -> tuple[float, float]:
    """Seconds and gigabytes, on a random nonlinear system."""
    rng, episodes = np.random.default_rng(0), steps // LENGTH
    mixing = rng.normal(size=(STATES + ACTIONS, STATES)) / 4
    states = rng.normal(size=(episodes, LENGTH + 1, STATES)).astype(np.float32)
    actions = rng.uniform(-1, 1, (episodes, LENGTH, ACTIONS)).astype(np.float32)
    for t in range(LENGTH):
        states[:, t + 1] = 0.7 * states[:, t] + 0.3 * np.tanh(np.hstack([states[:, t], actions[:, t]]) @ mixing)
    now, after = states[:, :-1].reshape(steps, -1), states[:, 1:].reshape(steps, -1)
    limits = np.arange(steps) % LENGTH == LENGTH - 1
    data = Transitions(now, actions.reshape(steps, -1), after[:, 0], after, limits & False, limits, None, None)
    candidates = {str(n): partial(act, rng.normal(size=(STATES + 1, ACTIONS)) / 4) for n in range(CANDIDATES)}
    began = time.perf_counter()
    rank(data, candidates, gamma=0.99)
    return time.perf_counter() - began, peak_gigabytes()


def main() -> None:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        (small, _), (usual, _), (large, memory) = pool.map(cost, [20_000, 200_000, 1_000_000], chunksize=1)
    show(f"20,000 steps against 200,000 ({usual:.0f} s)", f"{small / usual:.2f} x the time", "under 1")
    show("a million steps against 200,000", f"{large / usual:.2f} x the time", "at most 1.5")
    show("peak memory for a million steps", f"{memory:.2f} GB", "under 2")


if __name__ == "__main__":
    main()
