"""The densities of SB3's continuous policies, in the environment's own units and in float64."""

import math
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.policies import ActorCriticPolicy

EDGE = 1 - 1e-15  # tanh is still below 1 here, so the action before it can be recovered


def normal_of(policy: Any, observations: Any) -> torch.Tensor:
    """The mean and deviation of the action before any squashing or clipping, shape (T, 2, d)."""
    if isinstance(policy, ActorCriticPolicy):
        normal: Any = policy.get_distribution(observations).distribution
    else:
        mean, log_std, extra = policy.actor.get_action_dist_params(observations)
        normal = policy.actor.action_dist.proba_distribution(mean, log_std, **extra).distribution
    return torch.stack([normal.mean, normal.stddev], dim=1)


def squashed(before: np.ndarray, space: Any) -> np.ndarray:
    low = space.low.astype(np.float64).ravel()
    high = space.high.astype(np.float64).ravel()
    return (high + low) / 2 + (high - low) / 2 * np.clip(np.tanh(before), -EDGE, EDGE)


def log_density(mean: np.ndarray, std: np.ndarray, actions: np.ndarray, space: Any, squashes: bool) -> np.ndarray:
    """Of actions of shape (T, d). A squashed policy gives no density outside its box."""
    before, jacobian = actions, np.zeros(1)
    if squashes:
        low = space.low.astype(np.float64).ravel()
        high = space.high.astype(np.float64).ravel()
        unit = (actions - (high + low) / 2) / ((high - low) / 2)
        before = np.arctanh(np.clip(unit, -EDGE, EDGE))
        traced = np.log((high - low) / 2) + 2 * (math.log(2) - np.logaddexp(before, -before))
        jacobian = np.where(np.abs(unit) > 1 + 1e-6, np.inf, traced)
    logs = -0.5 * ((before - mean) / std) ** 2 - np.log(std) - 0.5 * math.log(2 * math.pi) - jacobian
    return logs.sum(axis=1)
