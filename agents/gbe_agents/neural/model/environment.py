"""A learned model as a Gymnasium environment."""

import copy
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec

from gbe_agents.neural.model.fitting import FittedModel
from gbe_agents.neural.model.simulator import MEMBERS
from gbe_agents.neural.model.world import FARTHEST_ACTION
from gbe_agents.neural.session import as_tensor
from gbe_gym.data import batches


def make_env(model: FittedModel) -> gym.Env:
    return gym.make(EnvSpec("LearnedModel", partial(ModelEnv, model), max_episode_steps=model.log.time_limit))


class ModelEnv(gym.Env):
    """As in the reports, each episode follows one member, with all of the model's noise or only the system's own."""

    def __init__(self, model: FittedModel) -> None:
        self.model, source = model, model.log.source
        assert source.observation_space is not None and source.action_space is not None
        self.observation_space, self.action_space = copy.deepcopy((source.observation_space, source.action_space))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        starts, rng = self.model.log.starts, self.np_random
        start = batches.take(starts, rng.integers(batches.length(starts), size=1))
        states = self.model.encodings.encode_states(start)
        quiet = rng.random(1) >= self.model.noisy_share
        self._lanes = self.model.simulator.start(states, quiet, draws=np.zeros(1, int))
        self._member = int(rng.integers(MEMBERS))
        return element(start, self.observation_space), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        model, rng, member = self.model, self.np_random, self._member
        actions = self._encoded(action)
        point = np.hstack([self._lanes.states[member].cpu().numpy(), actions])
        tensor = as_tensor(actions, model.simulator.device).expand(MEMBERS, -1, -1)
        self._lanes, payment = model.simulator.step(self._lanes, tensor, rng)
        terminated = bool(rng.random() < float(payment.ending[member]))
        reward = float(payment.last[member] if terminated else payment.onward[member])
        following = model.encodings.decode_states(self._lanes.states[member].cpu().numpy())
        outside = bool(model.coverage.are_outside(point)[0])
        return element(following, self.observation_space), reward, terminated, False, {"outside_data": outside}

    def _encoded(self, action: Any) -> np.ndarray:
        like, encodings = self.model.log.like_actions, self.model.encodings
        given = np.asarray(action, np.float64)
        if given.size != like.size or not np.isfinite(given).all():
            raise ValueError(f"The action {action!r} is not in {self.action_space}.")
        for column, levels in encodings.actions.levels.items():
            if given.flat[column] not in levels:
                raise ValueError(f"The action {action!r} never occurs in the log, so the model cannot take it.")
        return np.clip(encodings.encode_actions(given.reshape(like.shape)), -FARTHEST_ACTION, FARTHEST_ACTION)


def element(batch: batches.Batch, space: spaces.Space) -> Any:
    """A batch's only observation, in the space's own type and within its edges."""
    if isinstance(space, spaces.Dict):
        return {key: element(batch[key], part) for key, part in space.spaces.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(map(element, batch, space.spaces))
    if isinstance(space, spaces.Discrete):
        return int(np.clip(batch[0], space.start, space.start + space.n - 1))
    value = np.array(batch[0], space.dtype)
    if isinstance(space, spaces.MultiDiscrete):
        return np.clip(value, space.start, space.start + space.nvec - 1)
    return np.asarray(np.clip(value, space.low, space.high)) if isinstance(space, spaces.Box) else value
