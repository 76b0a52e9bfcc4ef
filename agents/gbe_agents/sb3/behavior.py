"""What a training algorithm did at a step, and with what probability, where that can be known."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import A2C, DQN, PPO, SAC
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.torch_layers import FlattenExtractor

from gbe_gym.policies.sb3.densities import log_density, normal_of, squashed
from gbe_gym.policies.sb3.loading import refuse_unfit

SATURATED = 9.0  # where a float32 tanh reaches 1


class Behavior:
    """Reads a step from the algorithm's local variables. Continuous actions are in the environment's units.

    `known` says whether they have probabilities. If so, those of PPO and A2C are as drawn, before clipping.
    """

    def __init__(self, model: Any) -> None:
        refuse_unfit(type(model.policy))
        if not isinstance(model, OnPolicyAlgorithm | OffPolicyAlgorithm):
            raise ValueError(
                f"{type(model).__name__} does not show its steps to a callback, so they cannot be recorded."
            )
        if np.any(getattr(model.action_space, "start", 0)):
            raise ValueError("SB3 numbers actions from 0, but this action space does not start there. Shift it.")
        self.model: Any = model
        self.space: Any = model.action_space
        self.on_policy = isinstance(model, OnPolicyAlgorithm)
        self.known = _has_probabilities(model)
        self.box = isinstance(model.action_space, spaces.Box)
        self.squashes = model.policy.squash_output
        self.greedy = _greedy_actions(model.policy) if not (self.on_policy or self.box) else None

    def last_actions(self, step: dict[str, Any]) -> tuple[np.ndarray, Any]:
        """The actions, and the logarithms of their probabilities."""
        model = self.model
        if not self.known:
            return np.array(step.get("clipped_actions", step["actions"])), 0.0
        actions = step["actions"].copy()
        if self.on_policy:
            if self.squashes:
                return self._squashed(model.policy.action_dist, actions)
            return actions, tuple(step["log_probs"].tolist())
        warming_up = model.num_timesteps - len(actions) < step["learning_starts"]
        if self.greedy is not None:
            # The rate is updated after the callbacks run, so it is still the one that the step used.
            epsilon = 1.0 if warming_up else model.exploration_rate
            best = actions if epsilon == 1 else self.greedy(model._last_obs)
            return actions, np.log(epsilon / self.space.n + (1 - epsilon) * (actions == best))
        if warming_up and not (model.use_sde and model.use_sde_at_warmup):
            return actions, np.full(len(actions), -np.log(self.space.high - self.space.low, dtype=np.float64).sum())
        return self._squashed(model.actor.action_dist, step["buffer_actions"])

    def _squashed(self, distribution: Any, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the draw before the tanh, since a float32 action near the box's edge no longer tells it.

        The policy still holds that draw, unless another callback has used the policy since.
        """
        unit = unit.reshape(len(unit), -1).astype(np.float64)
        policy, normal = self.model.policy, distribution.distribution
        with torch.no_grad():
            if hasattr(distribution, "gaussian_actions"):
                before = distribution.gaussian_actions
            else:
                before = normal.mean + distribution.get_noise(distribution._latent_sde)
            before, mean, std = (tensor.cpu().double().numpy() for tensor in (before, normal.mean, normal.stddev))
            held = before.shape == unit.shape and np.abs(np.tanh(before) - unit).max() < 1e-6
            if not held or np.abs(unit).min() > 0.999:
                both = normal_of(policy, policy.obs_to_tensor(self.model._last_obs)[0]).cpu().double().numpy()
                if not (held and np.allclose(both[:, 0], mean, rtol=1e-5)):
                    mean = both[:, 0]
                    std = both[:, 1]
                    edge = np.abs(unit) >= 1
                    before = np.where(edge, unit * np.maximum(unit * mean, SATURATED), np.arctanh(unit * ~edge))
        actions = squashed(before, self.space)
        return actions.reshape(-1, *self.space.shape), log_density(mean, std, actions, self.space, squashes=True)


def _has_probabilities(model: Any) -> bool:
    """Not with added noise, nor with noise that lasts over steps, nor where a subclass acts in a way of its own."""
    contrib = sys.modules.get("sb3_contrib")
    kinds = [PPO, A2C, DQN, SAC, *(getattr(contrib, n) for n in ("TRPO", "QRDQN", "TQC") if contrib is not None)]
    base = next((kind for kind in kinds if isinstance(model, kind)), None)
    acting = ("collect_rollouts", "_sample_action", "predict")
    if base is None or any(getattr(type(model), name, None) is not getattr(base, name, None) for name in acting):
        return False
    return getattr(model, "action_noise", None) is None and not (model.use_sde and model.sde_sample_freq != 1)


def _greedy_actions(policy: Any) -> Callable[[Any], np.ndarray]:
    """A plain network on the CPU is run by NumPy, on views of its live weights, at a tenth of torch's overhead."""

    def by_torch(observations: Any) -> np.ndarray:
        if policy.training:
            policy.set_training_mode(False)
        with torch.no_grad():
            return policy._predict(policy.obs_to_tensor(observations)[0], deterministic=True).cpu().numpy()

    network, space = getattr(policy, "q_net", None), policy.observation_space
    if network is None or type(network).__module__ != "stable_baselines3.dqn.policies" or policy.device.type != "cpu":
        return by_torch
    layers = list(network.q_net)
    plain = [type(layer) for layer in layers] == [torch.nn.Linear, torch.nn.ReLU] * (len(layers) // 2) + [
        torch.nn.Linear
    ]
    if not (
        plain
        and type(network.features_extractor) is FlattenExtractor
        and isinstance(space, spaces.Box)
        and len(space.shape) == 1
    ):
        return by_torch
    *hidden, last = [(layer.weight.detach().numpy().T, layer.bias.detach().numpy()) for layer in layers[::2]]

    def by_numpy(values: Any) -> np.ndarray:
        for weights, bias in hidden:
            values = np.maximum(values @ weights + bias, 0)
        return (values @ last[0] + last[1]).argmax(axis=1)

    return by_numpy
