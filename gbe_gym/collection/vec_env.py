"""A `VecEnv` of Stable-Baselines3 as a Gymnasium vector environment. It imports neither that library nor torch."""

from typing import Any, Protocol

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space

from gbe_gym.data.types import is_instance

VEC_ENVS = "stable_baselines3.common.vec_env"
MOVING = (
    "VecNormalize is still training, so the meaning of an observation changes while its value is being learned. "
    "Set its training to False, or pass the environment under it."
)


class VecEnv(Protocol):
    def step_wait(self) -> Any: ...


class FromVecEnv(gym.vector.VectorEnv):
    """It resets within an episode's last step. Its rewards are the environment's own, also under `VecNormalize`."""

    autoreset_mode = "SameStep"

    def __init__(self, vec_env: Any) -> None:
        self.vec_env, self.num_envs = vec_env, vec_env.num_envs
        self.single_observation_space, self.single_action_space = vec_env.observation_space, vec_env.action_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.normalizer = vec_env
        while self.normalizer is not None and not is_instance(self.normalizer, VEC_ENVS, "VecNormalize"):
            self.normalizer = vars(self.normalizer).get("venv")

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, Any]:
        if seed is not None:
            self.vec_env.seed(seed)
        self._refuse_moving_observations()
        return self.vec_env.reset(), {}

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Any]:
        """The infos come as a list, as from Gymnasium's `DictInfoToList`."""
        self._refuse_moving_observations()
        observations, rewards, dones, infos = self.vec_env.step(actions)
        truncated = np.zeros(self.num_envs, bool)
        infos = list(infos)
        for i in np.flatnonzero(dones):
            truncated[i] = infos[i].get("TimeLimit.truncated", False)
            if "terminal_observation" in infos[i]:
                infos[i] = infos[i] | {"final_obs": infos[i]["terminal_observation"], "final_info": infos[i]}
        rewards = rewards if self.normalizer is None else self.normalizer.get_original_reward()
        return observations, rewards, dones & ~truncated, truncated, infos

    def get_attr(self, name: str) -> list[Any]:
        return list(self.vec_env.get_attr(name))

    def first_member(self) -> Any:
        """Return the first environment without its wrappers, or a copy, if it brings a problem."""
        has_problem = all(self.vec_env.env_method("has_wrapper_attr", "error_weights"))
        return self.vec_env.get_attr("unwrapped", 0)[0] if has_problem else None

    def _refuse_moving_observations(self) -> None:
        if self.normalizer is not None and self.normalizer.training and self.normalizer.norm_obs:
            raise ValueError(MOVING)
