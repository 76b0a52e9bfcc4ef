"""Recording a log from a loop of the user's own."""

from typing import Any, SupportsFloat

import gymnasium as gym

from gbe_gym.collection.rows import Row, own_copy
from gbe_gym.data.files import PathLike
from gbe_gym.data.transitions import Transitions
from gbe_gym.logs.tape import Tape
from gbe_gym.logs.vector_recorder import VectorRecorder
from gbe_gym.policies.base import PolicyLike


class Recorder(gym.Wrapper[Any, Any, Any, Any]):
    """Records every step, and writes the log as it goes. Make it the outermost wrapper.

    A step that cannot be recorded raises an error, and the steps before it are kept.

    Args:
        env: The environment. A vector environment's episodes are written whole, as each ends, and its `step` takes a
            probability for each environment.
        path: The log, whose format follows its name. With none, the steps are held in memory.
        behavior: The policy that acts, to be asked for each action's probability. Or give that to `step`.
        target: The same for the policy to evaluate.

    Examples:
        >>> import gymnasium as gym
        >>> with Recorder(gym.make("CartPole-v1"), "run.csv") as env:
        ...     observation, info = env.reset(seed=0)
        ...     result = env.step(1, behavior_prob=0.5)
        ...     len(env.transitions)
        1
    """

    def __new__(
        cls,
        env: Any = None,
        path: PathLike | None = None,
        *,
        behavior: PolicyLike | None = None,
        target: PolicyLike | None = None,
    ) -> Any:
        if isinstance(env, gym.vector.VectorEnv):
            return VectorRecorder(env, path, behavior=behavior, target=target)
        return super().__new__(cls)

    def __init__(
        self,
        env: gym.Env[Any, Any],
        path: PathLike | None = None,
        *,
        behavior: PolicyLike | None = None,
        target: PolicyLike | None = None,
    ) -> None:
        super().__init__(env)
        self._tape = Tape(path, self.observation_space, self.action_space, {"behavior": behavior, "target": target})
        self._observation: Any = None
        self._starting = True

    @property
    def transitions(self) -> Transitions:
        """All that has been recorded. With a path, it is read back from there."""
        return self._tape.read()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._observation, self._starting = own_copy(observation), True
        return observation, info

    def step(
        self, action: Any, *, behavior_prob: float | None = None, target_prob: float | None = None
    ) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        if self._observation is None:
            raise gym.error.ResetNeeded("Call reset() first, and again after each episode's end.")
        now, action = self._observation, own_copy(action)
        row = Row(now, action, 0.0, now, False, False, behavior_prob, self._starting, None, target_prob)
        (row,) = self._tape.with_probabilities([row])  # before the environment moves
        observation, reward, terminated, truncated, info = self.env.step(action)
        row = row._replace(reward=float(reward), next_observation=own_copy(observation))
        self._observation, self._starting = None if terminated or truncated else row.next_observation, False
        self._tape.check_outcome(row)
        self._tape.add([row._replace(terminated=terminated, truncated=truncated)])
        return observation, reward, terminated, truncated, info

    def close(self) -> None:
        try:
            self._tape.close()
        finally:
            super().close()
