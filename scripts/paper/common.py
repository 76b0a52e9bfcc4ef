"""What the experiments share: their size, where results go, and the two problems' data and measures."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure
from rich.progress import track

from gbe_agents import Bounded, Composite, Constant, GBEAgent
from gbe_agents.theory import Problem
from gbe_gym import Transitions, collect

TOY: Any = gym.make("GBEToy-v0")
CAR: Any = gym.make("GBEMountainCar-v0")
JUMP = 3
EVERY = 2000  # effective steps between the points of an error curve


@dataclass
class Study:
    """`scale` shrinks the paper's numbers of steps and runs. `results` gathers the figures that are printed."""

    folder: Path = Path("out/paper")
    scale: float = 1.0
    results: dict[str, Any] = field(default_factory=dict)

    def steps(self, count: int) -> int:
        return int(count * self.scale)

    def seeds(self, label: str, runs: int = 10) -> Iterable[int]:
        return track(range(max(2, round(runs * self.scale))), label, transient=True)

    def record(self, name: str, value: Any) -> None:
        self.results[name] = value
        print(f"  {name}: {' '.join(f'{number:.3g}' for number in np.ravel(value))}", flush=True)

    def save(self, figure: Figure, name: str) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.folder / f"{name}.png", dpi=80)


def panels(rows: int, columns: int, width: float = 4.2, height: float = 3.2, **sharing: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing).ravel()


@cache
def toy_limit() -> np.ndarray:
    return Problem(TOY).operator(Constant(1)).lstd_limit()


def toy_distance(theta: np.ndarray) -> float:
    """To the weights of TD(1), over their norm."""
    return float(np.linalg.norm(theta - toy_limit()) / np.linalg.norm(toy_limit()))


def car_data(effective: int, seed: int) -> Transitions:
    """A trajectory with this many effective steps, which are those that are no jumps."""
    data = collect(CAR, int(effective * 1.2) + 100, seed=seed)
    return data[: np.flatnonzero(data.actions != JUMP)[effective - 1] + 1]


@cache
def car_grid() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The grid points, their weights and their true values."""
    points, weights = CAR.unwrapped.error_weights()
    return points, weights, CAR.unwrapped.true_values(points)


def car_error(values: np.ndarray) -> float:
    _, weights, truth = car_grid()
    return float(np.sqrt(weights @ (values - truth) ** 2))


def car_values(data: Transitions, rule: Any, method: Any = None) -> np.ndarray:
    return GBEAgent(CAR, trace=rule, method=method).update(data).value(car_grid()[0])


def composite(first: float, second: float) -> Composite:
    """One bound for states on the left hill or moving fast to the right, and another for the rest."""
    return Composite(lambda s: (s[:, 0] > -0.9) & (s[:, 1] < 0.04), [Bounded(first), Bounded(second)])


def draw_costs(axes: Any, values: np.ndarray, title: str, top: float | None = 180) -> Any:
    axes.set(title=title, xlabel="position", ylabel="velocity")
    grid = -values.reshape(171, 141).T
    return axes.imshow(grid, origin="lower", extent=(-1.2, 0.5, -0.07, 0.07), aspect="auto", vmin=0, vmax=top)


def final_errors(study: Study, schemes: dict[str, tuple[Any, ...]], name: str) -> None:
    """The mean and deviation of each scheme's error over ten runs. A scheme is a rule and perhaps a method."""
    runs = (car_data(study.steps(600_000), seed) for seed in study.seeds(name))
    errors = np.array([[car_error(car_values(data, *scheme)) for scheme in schemes.values()] for data in runs])
    figure, (axes,) = panels(1, 1, 11, 4)
    means, deviations, top = errors.mean(axis=0), errors.std(axis=0, ddof=1), 26
    axes.errorbar(list(schemes), np.where(means < top, means, np.nan), deviations, fmt="o", capsize=3)
    for place, (label, mean, deviation) in enumerate(zip(schemes, means, deviations, strict=True)):
        study.record(f"{label}: error, deviation", (mean, deviation))
        if mean >= top:
            axes.annotate(f"{mean:.0f}", (place, top), (place, top - 2), ha="center", arrowprops={"arrowstyle": "->"})
    axes.set(ylabel="approximation error", ylim=(12, top))
    axes.set_xticks(range(len(schemes)), list(schemes), rotation=45, ha="right")
    study.save(figure, name)


def error_curve(data: Transitions, rule: Any, method: Any = None) -> np.ndarray:
    """After each `EVERY` effective steps."""
    stops, agent = (
        np.flatnonzero(data.actions != JUMP)[EVERY - 1 :: EVERY] + 1,
        GBEAgent(CAR, trace=rule, method=method),
    )
    parts = (data[first:stop] for first, stop in zip([0, *stops], stops, strict=False))
    return np.array([car_error(agent.update(part).value(car_grid()[0])) for part in parts])


def error_curves(study: Study, groups: list[dict[str, tuple[Any, ...]]], effective: int, name: str) -> dict[str, Any]:
    """One panel for each group of schemes, with their errors along one run."""
    data = car_data(study.steps(effective), seed=0)
    schemes = {label: scheme for group in groups for label, scheme in group.items()}
    curves = {label: error_curve(data, *scheme) for label, scheme in track(schemes.items(), name, transient=True)}
    figure, axes_list = panels(1, len(groups), sharey=True)
    for axes, group in zip(axes_list, groups, strict=True):
        for label in group:
            axes.plot(EVERY * np.arange(1, len(curves[label]) + 1) / 1000, curves[label], linewidth=1, label=label)
        axes.set(xlabel="thousands of effective steps", ylim=(12, 32))
        axes.legend(fontsize=8)
    axes_list[0].set_ylabel("approximation error")
    study.save(figure, name)
    return curves


def overtakes(curve: np.ndarray, rival: np.ndarray) -> int:
    """The effective step from which a curve stays below its rival's."""
    return int(EVERY * (np.flatnonzero(curve >= rival).max(initial=-1) + 2))
