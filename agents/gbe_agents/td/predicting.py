"""The target's actions, in the forms of Stable-Baselines3's `predict`."""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import create_empty_array

from gbe_agents.td.stream.estimator import Estimator
from gbe_gym.collection.runners import policy_for_spaces
from gbe_gym.collection.wrappers import InspectedEnv
from gbe_gym.data import batches
from gbe_gym.policies.base import Policy


class Predictor:
    """It draws from a generator of its own, so that asking for actions changes nothing that is learned."""

    def __init__(self, estimator: Estimator, inspected: InspectedEnv | None) -> None:
        task = estimator.task
        if task.target is None:
            raise ValueError("predict gives the target's action, and this agent has no target policy. Pass target=.")
        if inspected is None and not estimator.steps:
            raise ValueError("predict needs an environment, or some steps, to know the form of an observation.")
        self.rng = np.random.default_rng(np.random.SeedSequence(task.seed).spawn(2)[1])
        self.states: Any = getattr(inspected, "observation_space", None)
        self.actions: Any = getattr(inspected, "action_space", None)
        self.like = (
            create_empty_array(inspected.observation_space) if inspected else estimator.current().sample.observations
        )
        self.policy, self.is_tried = task.target, inspected is None

    def __call__(self, observation: Any, deterministic: bool) -> np.ndarray:
        batch = None
        if isinstance(self.like, np.ndarray) or not isinstance(observation, list | np.ndarray):
            batch = batches.stack([observation], self.states)
        is_single = batch is not None and batches.layout(batch) == batches.layout(self.like)
        batch = batch if is_single else batches.conform(observation, self.like)
        if not self.is_tried:
            self.policy, self.is_tried = (
                policy_for_spaces(self.policy, "target", self.states, self.actions, batch),
                True,
            )
        actions = _likeliest(self.policy, batch) if deterministic else self.policy.act(batch, self.rng)
        if isinstance(self.actions, spaces.Box):
            actions = np.clip(actions, self.actions.low, self.actions.high).astype(self.actions.dtype)
        return actions[0] if is_single else actions


def _likeliest(policy: Policy, observations: batches.Batch) -> np.ndarray:
    """Return the most likely discrete actions, or the mean of continuous ones."""
    if policy.actions is not None:
        return policy.actions[policy.distribution(observations).argmax(axis=1)]
    mean = getattr(policy.given, "mean", None)
    if not callable(mean):
        raise ValueError("The target has no mean(observations), so it can only draw. Pass deterministic=False.")
    return np.reshape(mean(observations), policy.act(observations, np.random.default_rng(0)).shape)
