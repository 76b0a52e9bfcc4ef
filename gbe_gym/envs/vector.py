"""Many copies of a registered problem, stepped together in compiled code. `gym.make_vec` makes these."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space

from gbe_gym.data import checks
from gbe_gym.envs._sampling import MOST_DRAWS, MOVE, START, STAY
from gbe_gym.envs.baird import BairdEnv
from gbe_gym.envs.collision import CollisionEnv
from gbe_gym.envs.mountain_car import MountainCarEnv
from gbe_gym.envs.rooms import HighVarianceRoomsEnv, RoomsEnv
from gbe_gym.envs.toy import ToyEnv
from gbe_gym.envs.two_state import TwoStateEnv
from gbe_gym.problem import OffPolicyEnv, Outcome

DRAWN_AHEAD = 256  # numbers for each member: enough that the calls of its generator cost little


class OffPolicyVectorEnv(gym.vector.VectorEnv):
    """Member i gives the very steps and `info` of the single environment with seed + i, as in `SyncVectorEnv`.

    A member whose episode has ended is reset by the next step.

    Attributes:
        problem: The single environment whose dynamics, policies, features and true values all members share.
    """

    def __init__(
        self, make: Callable[..., OffPolicyEnv], num_envs: int = 1, max_episode_steps: int | None = None, **options: Any
    ) -> None:
        checks.setting(num_envs, "num_envs", 1)
        self.problem = problem = make(**options)
        self.num_envs, self.max_episode_steps, self.render_mode = num_envs, max_episode_steps, problem.render_mode
        modes = getattr(gym.vector, "AutoresetMode", None)  # Gymnasium 1.0 has one mode, with no name
        self.metadata = problem.metadata | ({"autoreset_mode": modes.NEXT_STEP} if modes else {})
        self.single_observation_space, self.single_action_space = problem.observation_space, problem.action_space
        self.observation_space = batch_space(problem.observation_space, num_envs)
        self.action_space = batch_space(problem.action_space, num_envs)
        self._states = np.zeros(self.observation_space.shape or (), self.observation_space.dtype)
        self._elapsed = np.zeros(num_envs, np.int64)
        self._ended = np.zeros(num_envs, bool)
        self._generators: list[Any] = [None] * num_envs
        self._noise = np.empty((num_envs, DRAWN_AHEAD))
        self._used = np.full(num_envs, DRAWN_AHEAD)
        self._distributions: list[np.ndarray] = []  # the behavior's and the target's, at the states
        self._outcome = Outcome(np.zeros(num_envs, np.int64), None, None, None, None)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        count = self.num_envs
        seeds = seed if isinstance(seed, Sequence) else [None if seed is None else seed + i for i in range(count)]
        chosen = np.array((options or {}).get("reset_mask", [True] * count), bool)
        if len(seeds) != count or chosen.shape != (count,):
            raise ValueError(f"A list of seeds, and a reset_mask, must have an entry for each of the {count} members.")
        if not (self._distributions or chosen.all()):
            raise gym.error.ResetNeeded("Reset all members before you reset some.")
        super().reset(seed=None if seeds[0] is None else int(seeds[0]))
        for i in np.flatnonzero(chosen).tolist():
            if seeds[i] is not None or self._generators[i] is None:
                self._generators[i], self._used[i] = np.random.default_rng(seeds[i]), DRAWN_AHEAD
        _, terminated = self._do(np.where(chosen, START, STAY), np.zeros(count, np.int64))
        self._elapsed[chosen], self._ended[chosen] = 0, False
        return self._states.copy(), self._info(np.ones(count), np.ones(count), terminated, chosen)

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        if not self._distributions:
            raise gym.error.ResetNeeded("Call reset() before step().")
        actions = np.asarray(actions)
        choices = self._distributions[0].shape[1]
        moving = ~self._ended
        is_whole = actions.shape == moving.shape and actions.dtype.kind in "iu"
        if not (is_whole and actions.min() >= 0 and actions.max() < choices):
            raise ValueError(f"actions {actions!r} are not {self.num_envs} actions in {self.single_action_space}.")
        actions = actions.astype(np.int64)
        taken = np.arange(0, choices * self.num_envs, choices) + actions
        behavior, target = (np.where(moving, probs.take(taken), 1.0) for probs in self._distributions)
        rewards, terminated = self._do(np.where(moving, MOVE, START), actions)
        self._elapsed = (self._elapsed + 1) * moving
        truncated = self._elapsed == (self.max_episode_steps or -1)
        self._ended = terminated | truncated
        self._outcome = Outcome(self._outcome.moves + moving, actions, self._states, rewards, terminated)
        info = self._info(behavior, target, terminated, np.ones(self.num_envs, bool))
        return self._states.copy(), rewards.copy(), terminated.copy(), truncated, info

    def render(self) -> tuple[Any, ...]:
        return self.call("render")

    def call(self, name: str, *arguments: Any, **keywords: Any) -> tuple[Any, ...]:
        """Return an attribute, or the result of a method that changes nothing, for each member."""
        results = []
        for state in self._states.copy():
            self.problem.state = state
            found = getattr(self.problem, name)
            results.append(found(*arguments, **keywords) if hasattr(found, "__self__") else found)
        return tuple(results)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        return self.call(name)

    def _do(self, tasks: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rewards, and which members have terminated."""
        for i in np.flatnonzero(self._used > DRAWN_AHEAD - MOST_DRAWS).tolist():
            noise = self._noise[i]
            left = DRAWN_AHEAD - self._used[i]
            noise[:left] = noise[DRAWN_AHEAD - left :]
            self._generators[i].random(out=noise[left:])
            self._used[i] = 0
        out = np.zeros(self.num_envs), np.zeros(self.num_envs, bool)
        self.problem._move_each(self._states, actions, tasks, (self._noise, self._used), out)
        self._distributions = [self._at(self.problem.behavior), self._at(self.problem.target)]
        return out

    def _at(self, table_or_function: Any) -> np.ndarray:
        if callable(table_or_function):
            return np.asarray(table_or_function(self._states), np.float64)
        return np.asarray(table_or_function, np.float64).take(self._states, axis=0)

    def _info(self, behavior: np.ndarray, target: np.ndarray, terminated: np.ndarray, shown: np.ndarray) -> Any:
        """Gymnasium marks, under each key with an underscore before it, the members that have that key."""
        gamma = self.problem.gamma
        info = {
            "behavior_prob": behavior,
            "target_prob": target,
            "rho": np.divide(target, behavior, out=np.zeros(self.num_envs), where=behavior > 0),
            "behavior_distribution": self._distributions[0].copy(),
            "target_distribution": self._distributions[1].copy(),
            "discount": np.where(terminated, 0.0, self._at(gamma) if callable(gamma) else gamma),
        }
        return info | {f"_{key}": shown.copy() for key in info}


toy = partial(OffPolicyVectorEnv, ToyEnv)
mountain_car = partial(OffPolicyVectorEnv, MountainCarEnv)
two_state = partial(OffPolicyVectorEnv, TwoStateEnv)
baird = partial(OffPolicyVectorEnv, BairdEnv)
collision = partial(OffPolicyVectorEnv, CollisionEnv)
rooms = partial(OffPolicyVectorEnv, RoomsEnv)
high_variance_rooms = partial(OffPolicyVectorEnv, HighVarianceRoomsEnv)
