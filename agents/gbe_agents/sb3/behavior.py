"""What a training algorithm did at a step, and with what probability."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm

from gbe_agents.sb3.densities import log_density, squashed


def refuse_unknown_behavior(model: Any) -> None:
    """Raise an error, with the reason, unless the probability of each action can be known."""
    name, reason = type(model).__name__, None
    base = next((kind for kind in (PPO, A2C, DQN, SAC) if isinstance(model, kind)), None)
    acting = ("collect_rollouts", "_sample_action", "predict")
    if isinstance(model, TD3):
        reason = f"{name} acts deterministically, so its actions have no density. Use SAC or PPO."
    elif base is None or any(getattr(type(model), m, None) is not getattr(base, m, None) for m in acting):
        reason = f"it is not known how {name} chooses its actions. Use PPO, A2C, DQN or SAC."
    elif getattr(model, "action_noise", None) is not None:
        reason = "action_noise is added after the policy acts, which makes its density wrong. Remove it."
    elif model.use_sde and model.sde_sample_freq != 1:
        reason = "gSDE noise is correlated between steps. Set sde_sample_freq=1, or use_sde=False."
    elif getattr(model.action_space, "start", np.zeros(1)).any():
        reason = "SB3 numbers actions from 0, but this action space does not start there. Shift it with a wrapper."
    if reason:
        raise ValueError(f"The behavior's probabilities cannot be known: {reason}")


def last_actions(model: Any, step: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The actions of the step just taken, and their probabilities. `step` holds the algorithm's local variables.

    Continuous actions are in the environment's units. Those of PPO and A2C are as drawn, before clipping.
    """
    space = model.action_space
    actions = np.array(step["actions"], dtype=None if isinstance(space, spaces.Box) else np.int64)
    if isinstance(model, OnPolicyAlgorithm):
        if not model.policy.squash_output:
            return actions, np.exp(step["log_probs"].tolist())
        return _squashed_actions(model.policy.action_dist, space)
    warming_up = model.num_timesteps - len(actions) < step["learning_starts"]
    if isinstance(model, DQN):
        # The rate is updated after the callbacks run, so it is still the one that the step used.
        epsilon = 1.0 if warming_up else model.exploration_rate
        probs = np.full(len(actions), epsilon / space.n)
        if epsilon < 1:
            probs += (1 - epsilon) * (actions == _greedy_actions(model.policy, model._last_obs))
        return actions, probs
    if warming_up and not (model.use_sde and model.use_sde_at_warmup):
        return actions, np.full(len(actions), 1 / np.prod(space.high - space.low, dtype=np.float64))
    return _squashed_actions(model.actor.action_dist, space)


def _greedy_actions(policy: Any, observations: Any) -> np.ndarray:
    """As `predict`, which spends most of its time on setting a mode that collecting has set already."""
    if policy.training:
        policy.set_training_mode(False)
    with torch.no_grad():
        return policy._predict(policy.obs_to_tensor(observations)[0], deterministic=True).cpu().numpy()


def _squashed_actions(distribution: Any, space: Any) -> tuple[np.ndarray, np.ndarray]:
    """From the draw before the tanh, since a float32 action near the box's edge no longer tells it."""
    normal = distribution.distribution
    with torch.no_grad():
        if hasattr(distribution, "gaussian_actions"):
            before = distribution.gaussian_actions
        else:
            before = normal.mean + distribution.get_noise(distribution._latent_sde)
        before, mean, std = (tensor.cpu().double().numpy() for tensor in (before, normal.mean, normal.stddev))
    actions = squashed(before, space)
    return actions.reshape(-1, *space.shape), np.exp(log_density(mean, std, actions, space, squashes=True))
