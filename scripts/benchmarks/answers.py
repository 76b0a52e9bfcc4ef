"""How soon a user gets an answer, and how that grows with the data."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym

from gbe_agents import GBEAgent, evaluate
from scripts.benchmarks.timing import best_times, show
from scripts.stock import GAMMA, PROBLEMS


def peak_memory(pieces: Any) -> int:
    tracemalloc.start()
    evaluate(pieces, gamma=GAMMA)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def learn(env: Any, steps: int) -> None:
    GBEAgent(env, seed=0).learn(steps).report()


def main() -> None:
    for env_id in ("GBEToy-v0", "GBEMountainCar-v0"):
        plain, wrapped = gym.make(env_id), gym.Wrapper[Any, Any, Any, Any](gym.make(env_id))
        fast, slow = best_times(partial(learn, plain, 3_000_000), partial(learn, wrapped, 30_000), rounds=3)
        show(
            f"learn on {env_id}, {100 * slow / fast:.0f} x the rate through step()",
            f"{3 / fast:.1f}M steps/s",
            "at least 1M",
        )
    with tempfile.TemporaryDirectory() as cache:
        command = [str(Path(sys.executable).with_name("gbe")), "evaluate", "GBEToy-v0"]
        run = partial(
            subprocess.run, command, check=True, capture_output=True, env=os.environ | {"NUMBA_CACHE_DIR": cache}
        )
        show("gbe evaluate GBEToy-v0, first run", f"{best_times(run, rounds=1)[0]:.1f} s", "at most 15")
        show("gbe evaluate GBEToy-v0", f"{best_times(run, rounds=3)[0]:.1f} s", "at most 3")
    for name, goal in (("CartPole", 3), ("Taxi", 5)):
        data = PROBLEMS[name]().collect(0, 500_000)
        short, long = best_times(*(partial(evaluate, part, gamma=GAMMA) for part in (data[:50_000], data)), rounds=3)
        show(f"evaluate {name}, 50,000 steps", f"{short:.2f} s", f"at most {goal}")
        show(f"evaluate {name}, ten times the data", f"{long / short:.1f} x the time", "at most 11")
        peaks = [peak_memory(data[t : t + 5000] for t in range(0, steps, 5000)) for steps in (50_000, 500_000)]
        show(
            f"a stream of ten times the data ({peaks[1] / 1e6:.0f} MB)",
            f"{peaks[1] / peaks[0]:.2f} x the memory",
            "near 1",
        )


if __name__ == "__main__":
    main()
