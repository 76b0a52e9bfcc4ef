"""Beyond the paper: the bound that `Auto` picks without the truth, beside the fixed ones."""

import numpy as np

from gbe_agents import Auto, Bounded, GBEAgent
from gbe_gym import collect
from scripts.paper.common import TOY, Study, car_data, car_error, car_values, panels, toy_distance

BOUNDS = (0, 2, 5, 10, 25, 50, 125, 300, 1000)
RULES = [Auto(), *map(Bounded, BOUNDS)]


def toy_errors(steps: int, seed: int) -> list[float]:
    data = collect(TOY, steps, seed=seed)
    return [toy_distance(GBEAgent(TOY, trace=rule).update(data).theta) for rule in RULES]


def car_errors(steps: int, seed: int) -> list[float]:
    data = car_data(steps, seed)
    return [car_error(car_values(data, rule)) for rule in RULES]


def run(study: Study) -> None:
    figure, axes_list = panels(1, 2, 5.5, 3.6)
    cases = {"toy chain": (toy_errors, (10_000, 300_000)), "Mountain Car": (car_errors, (100_000, 600_000))}
    for axes, (name, (errors, sizes)) in zip(axes_list, cases.items(), strict=True):
        for steps in map(study.steps, sizes):
            auto, *fixed = np.mean([errors(steps, seed) for seed in study.seeds(name)], axis=0)
            (line,) = axes.plot(list(map(str, BOUNDS)), fixed, "o-", label=f"{steps:,} steps")
            axes.axhline(auto, color=line.get_color(), linestyle="--", label="Auto")
            study.record(f"{name}, {steps:,} steps: Auto, best fixed bound", (auto, min(fixed)))
        axes.set(title=name, xlabel="bound")
        axes.legend(fontsize=8)
    axes_list[0].set(ylabel="distance to TD(1)'s weights", yscale="log")
    axes_list[1].set(ylabel="approximation error", ylim=(12, 24))
    study.save(figure, "auto_bound")


if __name__ == "__main__":
    run(Study())
