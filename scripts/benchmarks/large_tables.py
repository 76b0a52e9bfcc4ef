"""A table of ten million rows from Parquet, beside one of a million. Measures memory on Linux only."""

import multiprocessing
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl
from scipy.special import expit

from gbe_agents import evaluate
from scripts.benchmarks.timing import peak_gigabytes, show

MILLION, BRANCHES, EFFECT = 1_000_000, 300, 0.2
PULL = np.random.default_rng(0).normal(size=BRANCHES)


def write(path: Path, seed: int) -> None:
    """A million offers. The branch sways both who gets one and what they spend."""
    rng = np.random.default_rng(seed)
    branch = rng.integers(BRANCHES, size=MILLION)
    age = rng.normal(size=MILLION)
    offered = rng.random(MILLION) < expit(PULL[branch])
    names = pl.Series([f"branch {number}" for number in range(BRANCHES)]).gather(branch)
    reward = rng.normal(20 + PULL[branch] + age + EFFECT * offered)
    pl.DataFrame({"branch": names, "age": age, "action": 1 * offered, "reward": reward}).write_parquet(path)


def answer(path: Path) -> tuple[float, float, str]:
    """Return the seconds, the peak memory and the lift, in a process of its own."""
    began = time.perf_counter()
    columns = {"observations": ["branch", "age"]}
    lift = evaluate(path, target=lambda x: np.ones(len(x), int), horizon=1, ends="step", columns=columns).lift
    assert lift is not None
    return time.perf_counter() - began, peak_gigabytes(), f"{lift.interval[0]:.4f} to {lift.interval[1]:.4f}"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        parts = [Path(folder, f"{number}.parquet") for number in range(10)]
        for number, path in enumerate(parts):
            write(path, number)
        whole = Path(folder, "whole.parquet")
        pl.scan_parquet(parts).sink_parquet(whole)
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            small, _, _ = pool.apply(answer, [parts[0]])
            large, memory, lift = pool.apply(answer, [whole])
    show("the lift's interval from ten million rows", lift, f"holds {EFFECT * np.mean(1 - expit(PULL)):.4f}")
    show(f"their time, over that of a million ({small:.0f} s)", f"{large / small:.1f} x", "at most 11")
    show("their peak memory", f"{memory:.2f} GB", "under 2")


if __name__ == "__main__":
    main()
