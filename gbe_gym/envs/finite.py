"""The shared base of finite problems."""

from typing import Any

import numpy as np
from gymnasium import spaces
from numba import njit
from numba.extending import register_jitable

from gbe_gym.data import checks
from gbe_gym.data.source import Source
from gbe_gym.envs._model import Model
from gbe_gym.envs._sampling import MOVE, START, cumulative, draw, empty_columns, uniform
from gbe_gym.features import Lookup, OneHot
from gbe_gym.policies.conversion import as_policy
from gbe_gym.policies.example import Example
from gbe_gym.policies.results import checked_table
from gbe_gym.problem import OffPolicyEnv


class FiniteEnv(OffPolicyEnv):
    """A finite problem, given as tables.

    Args:
        transitions: Probabilities, with shape (states, actions, states).
        rewards: By state, by (state, action), or by (state, action, next state).
        behavior: Probabilities with shape (states, actions), or one row for all states.
        target: In the same forms as `behavior`.
        gamma: A number, or the discount at each state.
        start: The distribution of the first state; uniform by default.
        terminates: Which steps end an episode, in the same forms as `rewards`.
        features: A feature function or a (states, n) table; one-hot by default.
        positions: Where to draw each state, in [-1, 1] x [-1, 1]; on a circle by default.
        render_mode: "rgb_array" or None.

    Examples:
        >>> stay_or_switch = [[[1, 0], [0, 1]], [[0, 1], [1, 0]]]
        >>> env = FiniteEnv(stay_or_switch, rewards=[0, 1], behavior=[0.5, 0.5], target=[[0, 1], [1, 0]], gamma=0.5)
        >>> env.true_values([0, 1]).round(6)
        array([1., 2.])
    """

    def __init__(
        self,
        transitions: Any,
        rewards: Any,
        *,
        behavior: Any,
        target: Any,
        gamma: Any,
        start: Any = None,
        terminates: Any = False,
        features: Any = None,
        positions: Any = None,
        render_mode: str | None = None,
    ) -> None:
        super().__init__(render_mode)
        self._model = _checked_model(transitions, rewards, terminates, start)
        states, actions, _ = self._model.transitions.shape
        self.observation_space = spaces.Discrete(states)
        self.action_space = spaces.Discrete(actions)
        self.behavior = checked_table(_spread(behavior, (states, actions), "behavior"), "behavior")
        self.target = checked_table(_spread(target, (states, actions), "target"), "target")
        discounts = _spread(gamma, (states,), "gamma")
        checks.within(discounts, "gamma", 0, 1, checks.row_number)
        self.gamma = Lookup(discounts) if np.ndim(gamma) else float(gamma)
        features = OneHot(states) if features is None else features
        self.features = features if callable(features) else Lookup(features)
        self._positions = positions
        self._first = cumulative(self._model.start)
        self._tables = (cumulative(self._model.transitions), self._model.rewards, self._model.terminates)
        self._solved: tuple[bytes, np.ndarray] | None = None

    def true_values(self, observations: Any) -> np.ndarray:
        target = self._table(self.target, "target")
        states = np.arange(len(target))
        discounts = self.gamma(states) if callable(self.gamma) else np.full(len(states), self.gamma)
        key = target.tobytes() + discounts.tobytes()
        if self._solved is None or self._solved[0] != key:
            self._solved = key, self._model.values(target, discounts)
        return Lookup(self._solved[1])(observations)

    def error_weights(self) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(len(self._first)), self._model.distribution(self._table(self.behavior, "behavior"))

    def _table(self, policy: Any, name: str) -> np.ndarray:
        states = np.arange(len(self._first))
        return as_policy(policy, Example.of_spaces(states, self.action_space, Source()), name).distribution(states)

    def _start(self) -> int:
        return draw(self._first, self.np_random.random())

    def _move(self, action: int) -> tuple[int, float, bool]:
        return _move(self._tables, self.state, action, self.np_random.random())

    def _move_each(self, states: np.ndarray, actions: np.ndarray, tasks: np.ndarray, noise: Any, out: Any) -> None:
        _move_each(self._tables, self._first, states, actions, tasks, noise, out)

    def _sample(
        self, behavior: Any, steps: int, elapsed: int, limit: int, rng: np.random.Generator
    ) -> tuple[dict[str, np.ndarray], int] | None:
        table = self._table(behavior, "behavior")
        columns = empty_columns(steps, np.array(self.state, dtype=np.int64))
        self.state, elapsed = _run(
            self._tables,
            self._first,
            (table, cumulative(table), rng.random(steps)),
            (self.state, elapsed, limit),
            self.np_random,
            tuple(columns.values()),
        )
        return columns, elapsed

    def _draw(self) -> np.ndarray:
        from gbe_gym.envs._drawing import draw_graph

        return draw_graph(self._model, self._positions, self.state)


@register_jitable
def _move(tables: Any, state: int, action: int, number: float) -> tuple[int, float, bool]:
    sums, rewards, terminates = tables
    following = draw(sums[state, action], number)
    return following, rewards[state, action, following], terminates[state, action, following]


@njit(cache=True)
def _run(tables: Any, first: np.ndarray, behavior: Any, clock: Any, noise: Any, out: Any) -> tuple[int, int]:
    probs, sums, uniforms = behavior
    state, elapsed, limit = clock
    states, actions, rewards, following, terminated, truncated, behavior_probs = out
    for t in range(len(uniforms)):
        action = draw(sums[state], uniforms[t])
        states[t], actions[t], behavior_probs[t] = state, action, probs[state, action]
        state, rewards[t], terminated[t] = _move(tables, state, action, noise.random())
        elapsed += 1
        following[t], truncated[t] = state, elapsed == limit
        if terminated[t] or truncated[t]:
            state, elapsed = draw(first, noise.random()), 0
    return state, elapsed


@njit(cache=True)
def _move_each(
    tables: Any, first: np.ndarray, states: np.ndarray, actions: np.ndarray, tasks: np.ndarray, noise: Any, out: Any
) -> None:
    rewards, terminated = out
    for i in range(len(states)):
        if tasks[i] == MOVE:
            states[i], rewards[i], terminated[i] = _move(tables, states[i], actions[i], uniform((*noise, i)))
        elif tasks[i] == START:
            states[i] = draw(first, uniform((*noise, i)))


def _spread(values: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    array = checks.numeric(values, name)
    try:
        return np.array(np.broadcast_to(array, shape), dtype=np.float64, order="C")
    except ValueError:
        raise ValueError(f"{name} has shape {array.shape}, which does not fit {shape}.") from None


def _checked_model(transitions: Any, rewards: Any, terminates: Any, start: Any) -> Model:
    shape = checks.numeric(transitions, "transitions").shape
    if len(shape) != 3 or shape[0] != shape[2]:
        raise ValueError(f"transitions must have shape (states, actions, states); got {shape}.")

    def by_outcome(values: Any, name: str) -> np.ndarray:
        array = checks.numeric(values, name)
        spread = _spread(array.reshape(array.shape + (1,) * (3 - array.ndim)), shape, name)
        checks.finite(spread, name, checks.row_number)
        return spread

    transitions = by_outcome(transitions, "transitions")
    for action in range(shape[1]):
        checked_table(transitions[:, action], f"transitions[:, {action}]")
    start = _spread(1 / shape[0] if start is None else start, (1, shape[0]), "start")
    ends = by_outcome(terminates, "terminates").astype(bool)
    return Model(transitions, by_outcome(rewards, "rewards"), ends, checked_table(start, "start")[0])
