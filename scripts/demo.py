"""The main job: the agent beside its field, the paper's Mountain Car, a ranking from a log, and a table's decision."""

import math
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure
from rich.console import Console
from rich.table import Table

from gbe_agents import ETD, TDRC, Bounded, Constant, GBEAgent, Retrace, TensorBoardCallback, rank, sweep
from gbe_agents.sweeps.grid import fields_grid
from gbe_gym import collect, logs
from scripts.stock import exact_return, softened_optimum
from scripts.worlds import Members

LAKE, LOG_STEPS, HORIZON = "FrozenLake-v1", 100_000, 100
CAR, CAR_STEPS = "GBEMountainCar-v0", 666_667
RULES = {"bound 125": Bounded(125), "Retrace": Retrace(), "lambda 0": Constant(0), "lambda 1": Constant(1)}


def value_pictures(env: Any, agents: dict[str, GBEAgent]) -> Figure:
    points, _ = env.unwrapped.error_weights()
    truth = env.unwrapped.true_values(points)
    panels = {"true values": truth} | {name: agent.value(points) for name, agent in agents.items()}
    figure = Figure(figsize=(12.5, 2.9), layout="constrained")
    for axes, (name, values) in zip(figure.subplots(1, len(panels), sharey=True), panels.items(), strict=True):
        extent = (*points[[0, -1], 0], *points[[0, -1], 1])
        grid = values.reshape(len(np.unique(points[:, 0])), -1).T
        image = axes.imshow(grid, origin="lower", extent=extent, aspect="auto", vmin=truth.min(), vmax=0)
        error = f": error {agents[name].report().error:.1f}" if name in agents else ""
        axes.set(title=name + error, xlabel="position")
    figure.axes[0].set_ylabel("velocity")
    figure.colorbar(image, ax=figure.axes, label="value", pad=0.01)
    return figure


def rank_from_a_log(folder: Path, steps: int) -> None:
    data = collect(gym.make(LAKE), steps, behavior=softened_optimum(LAKE, 0.6), seed=0)
    logs.write(replace(data, behavior_probs=None), folder / "lake.csv")
    policies = {f"{share:.0%} random": softened_optimum(LAKE, share) for share in (0, 0.1, 0.3, 1)}
    ranking = rank(folder / "lake.csv", policies, horizon=HORIZON)
    ranking.to_html(folder / "ranking.html")
    ranking.plot(folder / "ranking.png")
    table = Table("policy", "estimate", "95% interval", "exact", title="Episode returns on FrozenLake")
    for name, report in ranking.reports.items():
        interval = " to ".join(f"{end:.3f}" for end in report.interval or ())
        table.add_row(name, f"{report.value:.3f}", interval, f"{exact_return(LAKE, policies[name], HORIZON):.3f}")
    Console().print(table)
    print(f"From {folder / 'lake.csv'}: {steps:,} steps with no probabilities, whose own episodes return only ", end="")
    print(f"{report.baselines['behavior']:.3f}.\n")


def compare_rules(folder: Path, steps: int) -> None:
    table, agents = Table("rule", "error", "estimate", "true value", title="Off-policy Mountain Car"), {}
    for name, rule in RULES.items():
        env, board = gym.make(CAR), TensorBoardCallback(folder / "runs" / name, freq=CAR_STEPS // 20)
        agents[name] = GBEAgent(env, trace=rule, seed=0).learn(steps, board)  # one seed, one trajectory
        report = agents[name].report()
        table.add_row(name, f"{report.error:.1f}", f"{report.value:.1f}", f"{report.true_value:.1f}")
    Console().print(table)
    value_pictures(env, agents).savefig(folder / "mountain_car.png", dpi=100)
    print("error: the weighted error of the whole value function. estimate: its mean over the episode starts.\n")


def compare_with_the_field(folder: Path, steps: int, runs: int) -> str:
    """The field's algorithms with one step size each, tuned on this very task, beside our defaults."""
    tuned = {label: one for label, one in fields_grid().items() if label.other is None}
    settings: dict[Any, Any] = tuned | {"ETD()": (ETD(), None), "TDRC()": (TDRC(), None)}
    study = sweep(gym.make("GBEHighVarianceRooms-v0"), settings, steps=steps, runs=runs, points=40, workers=1)
    study.plot(folder / "rooms.png")
    return f"High Variance Rooms, by the best setting of each method:\n{study}\n"


def decide_from_a_table(folder: Path) -> None:
    world = Members(4000)
    world.log(seed=0).write_csv(folder / "members.csv")
    asked: dict[str, Any] = {"outcomes": ["left", "cost"], "by": "plan", "quantiles": [0.1]}
    ranking = rank(folder / "members.csv", world.candidates, **world.question, **asked)
    ranking.to_html(folder / "decision.html")
    print(
        f"Whom should a gym phone? From {folder / 'members.csv'}, with words, gaps and no probabilities:\n{ranking}\n"
    )


def main(folder: Path = Path("out"), scale: float = 1.0) -> None:
    with ProcessPoolExecutor(1, get_context("spawn")) as other_core:
        field = other_core.submit(compare_with_the_field, folder, int(50_000 * scale), math.ceil(4 * scale))
        rank_from_a_log(folder, int(LOG_STEPS * scale))
        compare_rules(folder, int(CAR_STEPS * scale))
        print(field.result())
    decide_from_a_table(folder)
    print(f"The pictures are rooms.png, ranking.png and mountain_car.png, in {folder}.")
    print(f"For the learning curves, run: {Path(sys.executable).with_name('tensorboard')} --logdir {folder / 'runs'}")
    print(f"Open the decision in a browser: {(folder / 'decision.html').resolve()}")


if __name__ == "__main__":
    main()
