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
        whole = Path(folder, "run.parquet")
        pieces, runs = ([Path(folder, f"{kind}{number}.parquet") for number in range(4)] for kind in ("piece", "run"))
        logs.write(data, whole)
        for number, (piece, run) in enumerate(zip(pieces, runs, strict=True)):
            logs.write(data[number * STEPS // 4 : (number + 1) * STEPS // 4], piece)
            logs.write(collect(gym.make("GBEToy-v0"), STEPS // 4, seed=number), run)
        rivals = partial(evaluate, data), *(partial(evaluate_logs, paths) for paths in (whole, pieces, runs))
        memory, file, chained, apart = best_times(*rivals, rounds=2)
        show(
            f"20M transitions from Parquet ({memory:.1f} s from memory)",
            f"{file / memory:.2f} x the time",
            "at most 1.4",
        )
        show("the same in four files, which one worker reads in turn", f"{chained / memory:.2f} x the time")
        show("as many from four separate runs, on all cores", f"{apart / memory:.2f} x the time")
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            show(
                "peak memory of the process that reads the file",
                f"{pool.apply(peak_memory, [whole]):.2f} GB",
                "at most 1",
            )


if __name__ == "__main__":
    main()
