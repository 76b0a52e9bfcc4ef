"""Twenty million transitions from Parquet, against the same from memory. Measures memory on Linux only."""

import multiprocessing
import tempfile
from functools import partial
from pathlib import Path

import gymnasium as gym

from gbe_agents import evaluate, evaluate_logs
from gbe_gym import collect, logs
from scripts.benchmarks.timing import best_times, peak_gigabytes, show

STEPS = 20_000_000


def peak_memory(path: Path) -> float:
    """Of a fresh process that evaluates the file, in GB."""
    evaluate_logs(path)
    return peak_gigabytes()


def main() -> None:
    data = collect(gym.make("GBEToy-v0"), STEPS, seed=0)
    with tempfile.TemporaryDirectory() as folder:
        whole, shards = Path(folder, "run.parquet"), [Path(folder, f"{number}.parquet") for number in range(4)]
        logs.write(data, whole)
        for number, path in enumerate(shards):
            logs.write(data[number * STEPS // 4 : (number + 1) * STEPS // 4], path)
        rivals = partial(evaluate, data), partial(evaluate_logs, whole), partial(evaluate_logs, shards)
        memory, file, sharded = best_times(*rivals, rounds=2)
        show(
            f"20M transitions from Parquet ({memory:.1f} s from memory)",
            f"{file / memory:.2f} x the time",
            "at most 1.4",
        )
        show("the same as four shards, on all cores", f"{sharded / memory:.2f} x the time")
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            show(
                "peak memory of the process that reads the file",
                f"{pool.apply(peak_memory, [whole]):.2f} GB",
                "at most 1",
            )


if __name__ == "__main__":
    main()
