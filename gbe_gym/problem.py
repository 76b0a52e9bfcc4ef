"""The base of environments that come with their own evaluation problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy, deepcopy
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from gbe_gym.data import batches


class Outcome(NamedTuple):
    """What the environment itself last did. A collector compares it with what its wrappers report.

    A vector environment's has a batch in each field.
    """

    moves: Any  # so far
    action: Any
    observation: Any
    reward: Any
    terminated: Any


class OffPolicyEnv(gym.Env[Any, Any], ABC):
    """An environment with a behavior policy, a target policy, features, a discount and true values.

    A subclass sets the two spaces, `behavior`, `target`, `features` and `gamma`, and writes `_start`, `_move`,
    `true_values` and `error_weights`. It may write `_observation` and `_draw`. A policy is a table, a function that
    gives the probabilities of all actions, or an object with `sample` and `log_prob`, as continuous actions need.

    `info` has the same keys from `reset` and `step`:

    - `behavior_prob`, `target_prob`, `rho`: of the action just taken; 1.0 on reset.
    - `behavior_distribution`, `target_distribution`: of all actions at the returned observation, where a policy
      gives those.
    - `discount`: at the returned observation; 0.0 once the episode has terminated.

    Args:
        render_mode: "rgb_array" or None.

    Examples:
        >>> import gymnasium as gym
        >>> env = gym.make("GBEToy-v0")
        >>> isinstance(env.unwrapped, OffPolicyEnv), env.reset(seed=0)[1]["rho"]
        (True, 1.0)
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 15}  # noqa: RUF012
    behavior: Any
    target: Any
    features: Callable[[Any], Any]
    gamma: float | Callable[[Any], np.ndarray]

    def __init__(self, render_mode: str | None = None) -> None:
        if render_mode not in (None, "rgb_array"):
            raise ValueError(f"render_mode must be None or 'rgb_array'; got {render_mode!r}.")
        self.render_mode = render_mode
        self.state: Any = None
        self._outcome = Outcome(0, 0, None, 0.0, False)

    @abstractmethod
    def true_values(self, observations: Any) -> np.ndarray:
        """The target policy's value at each observation.

        Args:
            observations: A batch, with time first.
        """

    @abstractmethod
    def error_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """The observations at which approximation error is measured, and weights that sum to 1."""

    @abstractmethod
    def _start(self) -> Any:
        """Draw a first state."""

    @abstractmethod
    def _move(self, action: Any) -> tuple[Any, float, bool]:
        """Draw the next state, the reward and whether the episode terminates. A `Box` action comes clipped."""

    def _observation(self) -> Any:
        """What is seen of the current state, in memory of its own. By default that is the state itself."""
        space = self.observation_space
        if isinstance(space, spaces.Discrete):
            return int(self.state)
        if space.shape is None:
            return deepcopy(self.state)
        return np.array(self.state, space.dtype).reshape(space.shape)

    def _draw(self) -> np.ndarray:
        """A picture of the current state."""
        raise NotImplementedError(f"{type(self).__name__} has no picture. Write its _draw, or leave out render_mode.")

    def _sample(
        self, behavior: Any, steps: int, elapsed: int, limit: int, rng: np.random.Generator
    ) -> tuple[dict[str, np.ndarray], int] | None:
        """Run many steps in compiled code, exactly as `step` and `reset` would.

        Returns the columns and the length of the unfinished episode, or None if this behavior cannot be
        compiled. `limit` is the time limit, or 0.
        """
        return None

    def _move_each(self, states: np.ndarray, actions: np.ndarray, tasks: np.ndarray, noise: Any, out: Any) -> None:
        """For a native vector environment: do each member's task in place, exactly as `_start` and `_move` would."""
        raise NotImplementedError

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.state = self._start()
        observation = self._observation()
        return observation, self._info(observation, 1.0, 1.0, terminated=False)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self.state is None:
            raise gym.error.ResetNeeded("Call reset() before step().")
        action = self._checked(action)
        space = self.action_space
        before = self._observation()
        chances = self._chance(self.behavior, before, action), self._chance(self.target, before, action)
        if isinstance(space, spaces.Box):
            action = np.clip(action, space.low, space.high)
        self.state, reward, terminated = self._move(copy(action))
        reward = float(reward)
        terminated = bool(terminated)
        observation = self._observation()
        self._outcome = Outcome(self._outcome.moves + 1, action, self._observation(), reward, terminated)
        return observation, reward, terminated, False, self._info(observation, *chances, terminated)

    def render(self) -> Any:
        return self._draw() if self.render_mode == "rgb_array" else None

    def _checked(self, action: Any) -> Any:
        space = self.action_space
        if isinstance(space, spaces.Box) and np.size(action) == space.low.size and np.isfinite(action).all():
            return np.array(action, np.float64).reshape(space.shape)
        if isinstance(space, spaces.Box) or not space.contains(action):
            raise ValueError(f"action {action!r} is not in {space}.")
        return int(action) if isinstance(space, spaces.Discrete) else np.array(action)

    def _chance(self, policy: Any, observation: Any, action: Any) -> float:
        """Return the probability or the density of an action."""
        if hasattr(policy, "log_prob"):
            batch = batches.stack([observation], self.observation_space)
            return float(np.exp(policy.log_prob(batch, np.array([action]))).item())
        if not isinstance(self.action_space, spaces.Discrete):
            raise ValueError(
                f"Over {self.action_space}, the environment's behavior and target need sample and log_prob. "
                "gbe_gym.policies.Gaussian(function, std) gives them to a function."
            )
        return float(self._at(policy, observation)[action - self.action_space.start])

    def _at(self, table_or_function: Any, observation: Any) -> Any:
        if callable(table_or_function):
            return table_or_function(batches.stack([observation], self.observation_space))[0]
        return table_or_function[observation - getattr(self.observation_space, "start", 0)]

    def _info(self, observation: Any, behavior_prob: float, target_prob: float, terminated: bool) -> dict[str, Any]:
        info: dict[str, Any] = {
            "behavior_prob": behavior_prob,
            "target_prob": target_prob,
            "rho": target_prob / behavior_prob if behavior_prob else 0.0,
        }
        for name, policy in (("behavior", self.behavior), ("target", self.target)):
            if isinstance(self.action_space, spaces.Discrete) and not hasattr(policy, "log_prob"):
                info[f"{name}_distribution"] = np.array(self._at(policy, observation), dtype=np.float64)
        discount = self._at(self.gamma, observation) if callable(self.gamma) else self.gamma
        return info | {"discount": 0.0 if terminated else float(discount)}
