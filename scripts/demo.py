"""The main job: evaluate the two problems of the paper from behavior data, under four trace rules."""

import sys
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure
from rich.console import Console
from rich.table import Table

from gbe_agents import Bounded, Constant, GBEAgent, Retrace, TensorBoardCallback

PROBLEMS = {"GBEToy-v0": (300_000, 50), "GBEMountainCar-v0": (666_667, 125)}  # steps, and the paper's bound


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


def main(folder: Path = Path("out"), scale: float = 1.0) -> None:
    table = Table("problem", "rule", "error", "estimate", "true value", title="Off-policy LSTD")
    for env_id, (steps, bound) in PROBLEMS.items():
        rules = {
            f"bound {bound}": Bounded(bound),
            "Retrace": Retrace(),
            "lambda 0": Constant(0),
            "lambda 1": Constant(1),
        }
        agents = {}
        for name, rule in rules.items():
            env = gym.make(env_id)
            board = TensorBoardCallback(folder / "runs" / env_id / name, freq=steps // 20)
            agents[name] = GBEAgent(env, trace=rule, seed=0).learn(
                int(steps * scale), board
            )  # one seed, one trajectory
            report = agents[name].report()
            table.add_row(env_id, name, f"{report.error:.3f}", f"{report.value:z.2f}", f"{report.true_value:z.2f}")
        table.add_section()
    Console().print(table)
    value_pictures(env, agents).savefig(folder / "mountain_car.png", dpi=100)
    print("error: the weighted error of the whole value function. estimate: its mean over the episode starts.")
    print(f"Mountain Car's true and estimated values are in {folder / 'mountain_car.png'}")
    print(
        f"To see the learning curves, run: {Path(sys.executable).with_name('tensorboard')} --logdir {folder / 'runs'}"
    )


if __name__ == "__main__":
    main()
