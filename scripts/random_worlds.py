"""How often a lift's interval misses with no warning, on tables drawn at random: [first world] [how many]

Each number draws its own columns, actions, length and shapes. Nothing is hidden, and every action is always possible.
"""

import sys
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy.special import expit, softmax

from gbe_agents import rank

State = dict[str, np.ndarray]
Shape = Callable[[State], np.ndarray]
TRUE_EPISODES = 200_000


def _shape(rng: np.random.Generator, numbers: list[str], branches: int) -> Shape:
    """Return a function of the state, of one of six kinds, with a deviation of about 1."""
    one, two = rng.choice(numbers, 2, replace=False)
    cut = rng.uniform(-0.7, 0.7)
    of_branch = rng.normal(size=branches)
    of_pair = rng.normal(size=(5, 3))
    shapes: list[Shape] = [
        lambda x: 2.0 * (np.abs(x[one] - cut) < 0.6),
        lambda x: 2.0 * (x[one] ** 2 + x[two] ** 2 < 1.4),
        lambda x: 1.2 * np.maximum(x[one], x[two]),
        lambda x: np.where(x[one] > cut, x[two], -x[two]).clip(-2, 2),
        lambda x: of_branch[x["branch"]],
        lambda x: of_pair[x["branch"] % 5, x["tier"]],
    ]
    return shapes[rng.integers(len(shapes))]


class RandomWorld:
    """Two shapes sway both the action and the reward, and a third the action's effect."""

    def __init__(self, number: int) -> None:
        rng = np.random.default_rng([number, 37])
        self.horizon = int(rng.choice([1, 1, 2, 4]))
        self.episodes = int(rng.choice([3000, 8000])) // self.horizon
        self.numbers = [f"x{place}" for place in range(rng.choice([2, 5, 10]))]
        self.branches = int(rng.choice([5, 30, 250]))
        self.level = float(rng.choice([0, 5, 3000 * (self.horizon == 1)]))
        self.effects = rng.normal(0, 0.5, (2, rng.choice([2, 2, 4])))
        self.shapes = [_shape(rng, self.numbers, self.branches) for _ in range(3)]
        self.candidates = {
            "first": lambda x: np.zeros(len(x["x0"]), int),
            "rule": lambda x: 1 * (np.asarray(x["x1"]) > 0),
        }

    def run(self, rule: Callable[[Any], np.ndarray] | None, episodes: int, rng: np.random.Generator) -> pl.DataFrame:
        state: State = {name: rng.normal(size=episodes) for name in self.numbers}
        state |= {"branch": rng.integers(self.branches, size=episodes), "tier": rng.integers(3, size=episodes)}
        state["episode"] = np.arange(episodes)
        steps = []
        for step in range(self.horizon):
            count = len(state["episode"])
            sway = 0.7 * (self.shapes[0](state) + self.shapes[1](state))
            actions = self._behave(sway, rng) if rule is None else rule(state)
            mean = self.level + sway + self.effects[0, actions] + self.effects[1, actions] * self.shapes[2](state)
            ended = (rng.random(count) < 0.2 * expit(-state["x0"])) | (self.horizon == 1)
            row = {"step": step, "action": actions, "mean": mean, "reward": rng.normal(mean), "terminated": ended}
            steps.append(pl.DataFrame(state | row))
            moved = 0.8 * state["x0"] + self.effects[0, actions] + 0.5 * rng.normal(size=count)
            state = {name: column[~ended] for name, column in (state | {"x0": moved}).items()}
        return pl.concat(steps).sort("episode", "step")

    def true_lifts(self) -> dict[str, float]:
        def value(rule: Callable[[Any], np.ndarray] | None) -> float:
            return float(self.run(rule, TRUE_EPISODES, np.random.default_rng(0))["mean"].sum()) / TRUE_EPISODES

        own = value(None)
        return {name: value(rule) - own for name, rule in self.candidates.items()}

    def _behave(self, sway: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        count = self.effects.shape[1]
        chances = 0.15 / count + 0.85 * softmax(np.outer(sway - sway.mean(), np.linspace(0.7, -0.7, count)), axis=1)
        return np.asarray((rng.random((len(sway), 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1))


class Score(NamedTuple):
    """Shares of the lifts; and their mean error and median width, in units of the rewards' noise."""

    silent_misses: float
    held: float
    warned: float
    error: float
    width: float


def score(numbers: Iterable[int]) -> Score:
    rows = []
    for number in numbers:
        world = RandomWorld(number)
        log = world.run(None, world.episodes, np.random.default_rng(number)).drop("mean")
        columns = {"observations": [*world.numbers, "branch", "tier"], "labels": ["branch", "tier"]}
        reports = rank(log, world.candidates, horizon=world.horizon, columns=columns).reports
        for name, true in world.true_lifts().items():
            lift = reports[name].lift
            assert lift is not None
            low, high = lift.interval
            rows.append([low <= true <= high, bool(reports[name].warnings), abs(lift.value - true), high - low])
    held, warned, error, width = np.array(rows, float).T
    return Score(np.mean((1 - held) * (1 - warned)), held.mean(), warned.mean(), error.mean(), float(np.median(width)))


def main(first: int = 0, count: int = 60) -> None:
    found = score(range(first, first + count))
    print("| Worlds | Silent misses | Held | Warned | Mean error | Median width |")
    print(
        f"| {count} | {found.silent_misses:.0%} | {found.held:.0%} | {found.warned:.0%} | {found.error:.3f} | "
        f"{found.width:.2f} |"
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
