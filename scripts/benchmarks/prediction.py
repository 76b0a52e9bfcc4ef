"""The field's three tasks: its eleven algorithms, each tuned, beside our defaults; and the speed of a sweep.

python -m scripts.benchmarks.prediction compare|speed [RUNS]
"""

import math
import sys
import time
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

from gbe_agents import ETD, TD, TDRC, Bounded, Constant, GBEAgent, GTDb, Horde, Prediction, Study, sweep
from gbe_agents.cli.sweep import env_of_run
from gbe_agents.sweeps.grid import LAMBDAS, STEP_SIZES, Label, fields_grid
from gbe_gym import collect
from scripts.benchmarks.timing import best_times, show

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


def plain_loop(steps: list[tuple[Any, ...]], predictions: int, has_second_weights: bool) -> None:
    """One setting in NumPy: all the predictions are rows of one matrix."""
    theta, x, traces = np.zeros((3, predictions, len(steps[0][0])))
    carry = np.zeros(predictions)
    for phi, after, interest, ratios, discounts, rewards in steps:
        traces = ratios[:, None] * (carry[:, None] * traces + interest[:, None] * phi)
        update = (rewards + discounts * (theta @ after) - theta @ phi)[:, None] * traces
        theta += 0.001 * update
        if has_second_weights:
            theta -= 0.001 * np.outer(0.5 * discounts * (traces * x).sum(axis=1), after)
            x += 0.001 * (update - np.outer(interest * (x @ phi), phi))
        carry = 0.5 * discounts


def speed(runs: int = 2) -> None:
    env = gym.make("GBERooms-v0")
    problem: Any = env.unwrapped
    data = collect(env, 50_000, seed=0)
    rng = np.random.default_rng(0)  # the loop's time does not depend on these numbers
    features = problem.features(data.observations[:5001])
    steps = [(features[t], features[t + 1], *rng.random((4, 8))) for t in range(5000)]
    grid = fields_grid()
    for name, copies in (("TD", 8), ("GTD", 1)):
        settings = {(label, copy): grid[label] for label in grid if label.algorithm == name for copy in range(copies)}
        ours, plain = best_times(
            partial(sweep, env, settings, steps=len(data), runs=runs, workers=1),
            partial(plain_loop, steps, 8, name == "GTD"),
            rounds=3,
        )
        rate = len(settings) * len(data) * runs / ours
        show(f"{name}: {rate / 1e6:.0f} million steps a second", f"{rate * plain / len(steps):,.0f} x a plain loop")

    horde_speed("Rooms", env, problem.predictions, 200_000)
    horde_speed("Rooms, through step()", gym.wrappers.RecordEpisodeStatistics(env), problem.predictions, 10_000)


def horde_speed(name: str, env: gym.Env, predictions: dict[str, Prediction], steps: int) -> None:
    def one_by_one() -> None:
        for one in predictions.values():
            GBEAgent(env, target=one.target, gamma=one.gamma, interest=one.interest, method=ETD(), seed=0).learn(steps)

    together, apart = best_times(lambda: Horde(env, predictions=predictions, seed=0).learn(steps), one_by_one, rounds=2)
    show(f"A horde of eight predictions on {name}", f"{together / apart:.2f} x eight agents", "at most 0.5")


if __name__ == "__main__":
    {"compare": compare, "speed": speed}[sys.argv[1]](*map(int, sys.argv[2:]))
