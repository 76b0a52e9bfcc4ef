"""The base of environments that come with their own evaluation problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np


class Outcome(NamedTuple):
    """What the environment itself last did. A collector compares it with what its wrappers report."""

    count: int  # type: ignore[assignment]
    action: int
    observation: Any
    reward: float
    terminated: bool


class OffPolicyEnv(gym.Env[Any, Any], ABC):
    """An environment with a behavior policy, a target policy, features, a discount and true values.

    `info` has the same keys from `reset` and `step`:

    - `behavior_prob`, `target_prob`, `rho`: of the action just taken; 1.0 on reset.
    - `behavior_distribution`, `target_distribution`: of all actions at the returned observation.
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
    def _move(self, action: int) -> tuple[Any, float, bool]:
        """Draw the next state, the reward and whether the episode terminates."""

    @abstractmethod
    def _draw(self) -> np.ndarray:
        """A picture of the current state."""

    def _sample(
        self, behavior: Any, steps: int, elapsed: int, limit: int, rng: np.random.Generator
    ) -> tuple[dict[str, np.ndarray], int] | None:
        """Run many steps in compiled code, exactly as `step` and `reset` would.

        Returns the columns and the length of the unfinished episode, or None if this behavior cannot be
        compiled. `limit` is the time limit, or 0.
        """
        return None

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.state = self._start()
        return self._observation(), self._info(1.0, 1.0, terminated=False)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self.state is None:
            raise gym.error.ResetNeeded("Call reset() before step().")
        if not self.action_space.contains(action):
            raise ValueError(f"action {action!r} is not in {self.action_space}.")
        action = int(action)
        behavior_prob = self._at(self.behavior)[action]
        target_prob = self._at(self.target)[action]
        self.state, reward, terminated = self._move(action)
        reward = float(reward)
        terminated = bool(terminated)
        self._outcome = Outcome(self._outcome.count + 1, action, self._observation(), reward, terminated)
        info = self._info(float(behavior_prob), float(target_prob), terminated)
        return self._observation(), reward, terminated, False, info

    def render(self) -> Any:
        return self._draw() if self.render_mode == "rgb_array" else None

    def _observation(self) -> Any:
        return self.state.copy() if isinstance(self.state, np.ndarray) else int(self.state)

    def _at(self, table_or_function: Any) -> Any:
        if callable(table_or_function):
            return table_or_function(np.array([self.state]))[0]
        return table_or_function[self.state]

    def _info(self, behavior_prob: float, target_prob: float, terminated: bool) -> dict[str, Any]:
        discount = self._at(self.gamma) if callable(self.gamma) else self.gamma
        return {
            "behavior_prob": behavior_prob,
            "target_prob": target_prob,
            "rho": target_prob / behavior_prob if behavior_prob else 0.0,
            "behavior_distribution": np.array(self._at(self.behavior), dtype=np.float64),
            "target_distribution": np.array(self._at(self.target), dtype=np.float64),
            "discount": 0.0 if terminated else float(discount),
        }
