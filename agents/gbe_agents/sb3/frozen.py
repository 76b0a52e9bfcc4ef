"""A copy of a model's networks that training no longer changes, made without touching any random state."""

import copy
import json
import os
import random
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import VecNormalize
from stable_baselines3.dqn.policies import DQNPolicy
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import TD3Policy

from gbe_gym import _batches as batches

ROWS_AT_ONCE = 2048
_BY_POLICY = {"dqn": sb3.DQN, "sac": sb3.SAC, "td3": sb3.TD3}


@contextmanager
def random_state_kept() -> Iterator[None]:
    python, numpy = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng(devices=range(torch.cuda.device_count())):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)


class Frozen:
    """The policy of a model, or of a saved one, on the CPU, with the observation statistics of this moment."""

    def __init__(self, model: Any, normalize: VecNormalize | None = None) -> None:
        with random_state_kept():
            model = _load(model) if isinstance(model, str | os.PathLike) else model
            kinds = (ActorCriticPolicy, DQNPolicy, SACPolicy, TD3Policy)
            if not isinstance(model, BaseAlgorithm) or not isinstance(model.policy, kinds):
                raise ValueError(f"Expected a PPO, A2C, DQN, SAC, TD3 or DDPG model; got {type(model).__name__}.")
            if any(hasattr(model.policy, name) for name in ("lstm_actor", "lstm")):
                raise ValueError("A recurrent policy depends on history, so it is no function of the observation.")
            # deepcopy(policy) fails during training, when it holds tensors of a graph.
            kind: Any = type(model.policy)
            self.policy: Any = kind(
                model.observation_space, model.action_space, lambda _: 0.0, **_policy_arguments(model)
            )
        self.policy.load_state_dict(model.policy.state_dict())
        self.policy.set_training_mode(False)
        normalize = normalize or model.get_vec_normalize_env()
        self.statistics: Any = None
        if normalize is not None and normalize.norm_obs:
            self.statistics = copy.deepcopy((normalize.obs_rms, normalize.epsilon, normalize.clip_obs))

    def run(self, function: Callable[[Any], torch.Tensor], observations: Any) -> np.ndarray:
        """Apply a function of observation tensors to a batch of raw observations."""
        batch, parts = batches.as_batch(observations), []
        for first in range(0, batches.length(batch), ROWS_AT_ONCE):
            part = self._normalized(batches.take(batch, slice(first, first + ROWS_AT_ONCE)))
            with torch.no_grad():
                parts.append(function(self.policy.obs_to_tensor(part)[0]).double().numpy())
        return np.concatenate(parts)

    def _normalized(self, batch: batches.Batch) -> batches.Batch:
        if self.statistics is None:
            return batch
        moments, epsilon, clip = self.statistics

        def scaled(values: np.ndarray, moment: Any) -> np.ndarray:
            return np.clip((values - moment.mean) / np.sqrt(moment.var + epsilon), -clip, clip).astype(np.float32)

        if isinstance(moments, dict):
            return batch | {key: scaled(batch[key], moment) for key, moment in moments.items()}
        return scaled(batch, moments)


def _policy_arguments(model: Any) -> dict[str, Any]:
    arguments = dict(model.policy_kwargs)
    if isinstance(model.policy, ActorCriticPolicy):
        arguments |= {"use_sde": model.use_sde, "ortho_init": False}  # the weights are overwritten anyway
    return arguments


def _load(path: str | os.PathLike[str]) -> BaseAlgorithm:
    """SB3's own loader unpickles parts of the file, so a model must come from someone you trust."""
    try:
        with zipfile.ZipFile(path) as archive:
            module = json.loads(archive.read("data"))["policy_class"]["__module__"]
    except (zipfile.BadZipFile, KeyError, ValueError):
        raise ValueError(f"{path} is not a model saved by Stable-Baselines3.") from None
    algorithm: Any = next((kind for name, kind in _BY_POLICY.items() if f".{name}." in module), sb3.PPO)
    # Loading A2C as PPO gives the same policy. These settings keep the unused buffers small and valid.
    return algorithm.load(path, device="cpu", custom_objects={"buffer_size": 1, "n_steps": 64, "batch_size": 64})
