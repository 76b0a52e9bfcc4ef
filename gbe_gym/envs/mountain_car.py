"""Off-policy Mountain Car, after Yu, Mahmood and Sutton (2018), section 4.2.2."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from gymnasium import spaces

from gbe_gym.collection import collect
from gbe_gym.data import checks
from gbe_gym.envs import _car as car
from gbe_gym.envs._sampling import cumulative, empty_columns
from gbe_gym.features import TileCoding
from gbe_gym.policies import Fixed
from gbe_gym.problem import OffPolicyEnv

LOW = np.array([car.LEFT, -car.TOP_SPEED])
HIGH = np.array([car.GOAL, car.TOP_SPEED])
GRID = (171, 141)
WEIGHT_STEPS = 800_000
TILINGS = (
    ((-0.9, -0.7, -0.5, -0.3, -0.1, 0.1, 0.3), (-0.05, -0.03, -0.01, 0, 0.01, 0.03, 0.05)),
    ((-1, -0.8, -0.6, -0.4, -0.2, 0, 0.2, 0.4), (-0.06, -0.04, -0.02, -0.005, 0.005, 0.02, 0.04, 0.06)),
)


@dataclass(frozen=True)
class PumpEnergy:
    """The target: coast on the left hill, and otherwise push along the velocity."""

    def __call__(self, observations: Any) -> np.ndarray:
        return car.target_distribution(_states(observations))


class MountainCarEnv(OffPolicyEnv):
    """An underpowered car in a valley, with a behavior that explores by jumping.

    - Actions: 0 back, 1 coast, 2 forward, 3 jump to a uniformly drawn state.
    - Observations: position in [-1.2, 0.5] and velocity in [-0.07, 0.07].
    - Rewards: -1.5, 0, -1 and 0 for the four actions. The discount is 1.
    - Start: evenly, at rest near the valley's bottom or anywhere. End: at position 0.5; no time limit.
    - Policies: the target pumps energy and never jumps; the behavior is (0.3, 0.3, 0.3, 0.1).
    - Features: 145, from an 8 x 8 and a 9 x 9 uneven tiling.
    """

    def __init__(self, render_mode: str | None = None) -> None:
        super().__init__(render_mode)
        self.observation_space = spaces.Box(LOW, HIGH, dtype=np.float64)
        self.action_space = spaces.Discrete(4)
        self.behavior = Fixed((0.3, 0.3, 0.3, 0.1))
        self.target = PumpEnergy()
        self.features = TileCoding(TILINGS)
        self.gamma = 1.0

    def true_values(self, observations: Any) -> np.ndarray:
        return car.target_values(_states(observations))

    def error_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """A 171 x 141 grid, velocity varying fastest, weighted by the behavior's visits."""
        points, weights = _weighted_grid()
        return points.copy(), weights.copy()

    def _start(self) -> np.ndarray:
        return np.array(car.start(self.np_random))

    def _move(self, action: int) -> tuple[np.ndarray, float, bool]:
        x, v, reward, terminated = car.move(self.state[0], self.state[1], action, self.np_random)
        return np.array([x, v]), reward, terminated

    def _move_each(self, states: np.ndarray, actions: np.ndarray, tasks: np.ndarray, noise: Any, out: Any) -> None:
        car.move_each(states, actions, tasks, noise, out)

    def _sample(
        self, behavior: Any, steps: int, elapsed: int, limit: int, rng: np.random.Generator
    ) -> tuple[dict[str, np.ndarray], int] | None:
        if type(behavior.given) is not Fixed:
            return None
        probs = behavior(self.state[None])[0]
        columns = empty_columns(steps, self.state)
        x, v, elapsed = car.run(
            (probs, cumulative(probs), rng.random(steps)),
            (*self.state.tolist(), elapsed, limit),
            self.np_random,
            tuple(columns.values()),
        )
        self.state = np.array([x, v])
        return columns, elapsed

    def _draw(self) -> np.ndarray:
        from gbe_gym.envs._drawing import draw_car

        return draw_car(self.state[0])


def _states(observations: Any) -> np.ndarray:
    states = checks.plain(np.asarray(observations), np.float64)
    if states.ndim != 2 or states.shape[1] != 2:
        raise ValueError(f"Mountain Car's observations have shape (T, 2); got {states.shape}.")
    checks.finite(states, "observations", checks.row_number)
    return states


@cache
def _weighted_grid() -> tuple[np.ndarray, np.ndarray]:
    """The paper's error measure: visits at steps that are no jumps, leaving out the left wall at rest."""
    data = collect(MountainCarEnv(), WEIGHT_STEPS * 8 // 7, seed=0)
    visited = data.observations[data.actions != car.JUMP][:WEIGHT_STEPS]
    cells = np.rint((visited - LOW) / (HIGH - LOW) * (np.array(GRID) - 1)).astype(np.int64)
    counts = np.bincount(cells[:, 0] * GRID[1] + cells[:, 1], minlength=GRID[0] * GRID[1])
    counts[GRID[1] // 2] = 0
    axes = [np.linspace(low, high, size).round(6) for low, high, size in zip(LOW, HIGH, GRID, strict=True)]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2), counts / counts.sum()
