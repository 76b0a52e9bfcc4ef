"""The Rooms task and the High Variance Rooms task of Ghiassian and Sutton (2021)."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from gbe_gym.data.transitions import Transitions
from gbe_gym.envs._model import Model
from gbe_gym.envs.finite import FiniteEnv
from gbe_gym.features.tabular import Lookup
from gbe_gym.prediction import Prediction

Cell = tuple[int, int]
UP, DOWN, RIGHT, LEFT = range(4)
MOVES = ((0, 1), (0, -1), (1, 0), (-1, 0))
SIDE, GAMMA = 11, 0.9
HALLWAYS = {"south": (5, 1), "west": (1, 5), "north": (5, 8), "east": (8, 4)}
TILE_EDGES = (10, 7, 4)  # each cuts the grid into four tiles


class Room(NamedTuple):
    xs: range
    ys: range
    hallways: tuple[str, str]

    @property
    def cells(self) -> list[Cell]:
        return [(x, y) for x in self.xs for y in self.ys]


ROOMS = {
    "southwest": Room(range(5), range(5), ("south", "west")),
    "northwest": Room(range(5), range(6, 11), ("west", "north")),
    "northeast": Room(range(6, 11), range(5, 11), ("north", "east")),
    "southeast": Room(range(6, 11), range(4), ("east", "south")),
}
CELLS = sorted([*HALLWAYS.values(), *(cell for room in ROOMS.values() for cell in room.cells)])
STATES = {cell: state for state, cell in enumerate(CELLS)}


class RoomsEnv(FiniteEnv):
    """Four rooms on an 11 by 11 grid, joined by four hallways, and a walk through them that never ends.

    - Actions: 0 up, 1 down, 2 right, 3 left. A wall stops a move. Observations: 0 to 103, by x and then y.
    - Start: the lower left corner. The behavior takes each action evenly.
    - `predictions`: for each room and each of its hallways, the discounted arrival there by the shortest way. Each is
      of interest in its room and at the room's other hallway, and has a discount of 0.9 there and 0 elsewhere.
    - The environment's own reward, target and discount are those of the first prediction.
    - Features: three tilings of four tiles each.
    """

    _habits: ClassVar[dict[Cell, int]] = {}  # where the behavior nearly always takes one action

    def __init__(self, render_mode: str | None = None) -> None:
        following = np.array([[STATES.get((x + dx, y + dy), STATES[x, y]) for dx, dy in MOVES] for x, y in CELLS])
        transitions = np.eye(len(CELLS))[following]
        self.predictions = {
            f"{name} to {goal}": _shortest_way(room, goal, following)
            for name, room in ROOMS.items()
            for goal in room.hallways
        }
        behavior = np.full(following.shape, 1 / len(MOVES))
        for cell, action in self._habits.items():
            behavior[STATES[cell]] = np.where(np.arange(len(MOVES)) == action, 0.97, 0.01)
        first = self.predictions["southwest to south"]
        assert callable(first.gamma)
        x, y = np.transpose(CELLS)
        super().__init__(
            transitions,
            following == STATES[HALLWAYS["south"]],
            behavior=behavior,
            target=first.target,
            gamma=first.gamma(np.arange(len(CELLS))),
            start=np.eye(len(CELLS))[0],
            features=np.hstack([np.eye(4)[(x >= edge) + 2 * (y >= edge)] for edge in TILE_EDGES]),
            positions=np.array(CELLS) * 2 / (SIDE - 1) - 1,
            render_mode=render_mode,
        )


class HighVarianceRoomsEnv(RoomsEnv):
    """The same, but in one cell of each room the behavior takes one action 97% of the time. Ratios there reach 50."""

    _habits: ClassVar[dict[Cell, int]] = {(1, 1): LEFT, (1, 8): LEFT, (8, 1): RIGHT, (8, 8): RIGHT}


@dataclass(frozen=True)
class Arrival:
    """A cumulant that is 1 on reaching a state."""

    state: int

    def __call__(self, data: Transitions) -> np.ndarray:
        return np.asarray(np.ravel(data.next_observations) == self.state, np.float64)


def _shortest_way(room: Room, goal: str, following: np.ndarray) -> Prediction:
    """The target draws evenly among the moves that lead closer. Outside the room it draws among all."""
    (entrance,) = set(room.hallways) - {goal}
    is_inside = np.isin(np.arange(len(CELLS)), [STATES[cell] for cell in (*room.cells, HALLWAYS[entrance])])
    last = STATES[HALLWAYS[goal]]
    distance = np.where(np.arange(len(CELLS)) == last, 0, np.inf)
    for _ in range(2 * SIDE):
        distance = np.where(is_inside, 1 + distance[following].min(axis=1), distance)
    is_chosen = (distance[following] < distance[:, None]) | ~is_inside[:, None]
    target = is_chosen / is_chosen.sum(axis=1, keepdims=True)
    transitions = np.eye(len(CELLS))[following]
    arrivals = np.broadcast_to(np.eye(len(CELLS))[last], transitions.shape)
    model = Model(transitions, arrivals, np.zeros(transitions.shape, bool), np.eye(len(CELLS))[0])
    values = model.values(target, GAMMA * is_inside)
    return Prediction(target, Lookup(GAMMA * is_inside), Arrival(last), Lookup(1.0 * is_inside), Lookup(values))
