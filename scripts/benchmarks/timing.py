"""Timing rivals in turn, so that a busy machine slows them alike; and peak memory."""

import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any


def best_times(*rivals: Callable[[], Any], rounds: int = 5) -> list[float]:
    best = [float("inf")] * len(rivals)
    for _ in range(rounds):
        for number, rival in enumerate(rivals):
            start = time.perf_counter()
            rival()
            best[number] = min(best[number], time.perf_counter() - start)
    return best


def peak_gigabytes() -> float:
    """Of this process so far. Linux only."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e9


def show(what: str, figure: str, goal: str = "") -> None:
    print(f"{what:<68}{figure:>22}   {goal}", flush=True)
