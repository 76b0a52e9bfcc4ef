"""The field's three tasks: its eleven algorithms, each tuned, beside our defaults.

python -m scripts.benchmarks.prediction [RUNS]
"""

import math
import sys
import time
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gbe_agents import ETD, TD, TDRC, Bounded, Constant, GTDb, Study, sweep
from gbe_agents.cli.sweep import env_of_run
from gbe_agents.sweeps.grid import LAMBDAS, STEP_SIZES, Label, fields_grid
from scripts.benchmarks.timing import show

TASKS = {"GBECollision-v0": 20_000, "GBERooms-v0": 50_000, "GBEHighVarianceRooms-v0": 50_000}
FIRST_SEED = 1000
DEFAULTS: dict[Any, Any] = {
    "ETD()": (ETD(), None),
    "TDRC()": (TDRC(), None),
    "GTDb()": (GTDb(), None),
    "ETD(), unbounded": (ETD(bound=math.inf), Constant(0.9)),
}
BOUNDED = {
    Label("TD, bounded", size, lam, bound): (TD(step_size=size), Bounded(bound, lam))
    for size in STEP_SIZES
    for lam in LAMBDAS[4:]
    for bound in (3, 10, 30, 100, 300)
}


def best_curves(study: Study) -> dict[str, np.ndarray]:
    """Return the mean curve of each algorithm's best setting."""
    curves: dict[str, np.ndarray] = {}
    for label, errors in study.errors.items():
        name = getattr(label, "algorithm", label)
        if name not in curves or errors.mean() < curves[name].mean():
            curves[name] = errors.mean(axis=0)
    return curves


def compare(runs: int = 20) -> None:
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    for axes, (task, steps) in zip(figure.subplots(1, 3), TASKS.items(), strict=True):
        run: Any = partial(
            sweep, partial(env_of_run, task, FIRST_SEED), steps=steps, runs=runs, seed=FIRST_SEED, workers=1
        )
        start = time.perf_counter()
        grid = run(fields_grid())
        show(f"{task}: {len(grid.errors):,} settings, {runs} runs, one core", f"{time.perf_counter() - start:.0f} s")
        tuned, ours = best_curves(grid), best_curves(run(BOUNDED | DEFAULTS))
        best = min(curve.mean() for curve in tuned.values())
        for name, curve in (tuned | ours).items():
            show(f"  {name}", f"{curve.mean():.3f}", f"{curve.mean() / best:.2f} of the best tuned")
        for number, curve in enumerate(tuned.values()):
            axes.plot(grid.steps, curve, color="0.7", linewidth=1, label=None if number else "the eleven, each tuned")
        for name in ("TD, bounded", "TDRC()", "ETD()"):
            axes.plot(grid.steps, ours[name], linewidth=2, label=name.replace("bounded", "bounded and tuned"))
        axes.set(title=task, xlabel="steps", ylim=(0, 0.45))
    figure.axes[0].set_ylabel("root mean squared error")
    figure.axes[0].legend(frameon=False)
    figure.savefig("docs/figures/prediction.png", dpi=110)


if __name__ == "__main__":
    compare(*map(int, sys.argv[1:]))
