"""What an environment offers to an evaluation, and how much of it survives the user's wrappers."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit

from gbe_gym.collection.vec_env import VEC_ENVS, FromVecEnv, VecEnv
from gbe_gym.data import batches
from gbe_gym.data.types import is_instance
from gbe_gym.policies.base import Policy, PolicyLike
from gbe_gym.policies.conversion import as_policy
from gbe_gym.problem import OffPolicyEnv, Outcome

_RESHAPING = (
    gym.ObservationWrapper,
    gym.ActionWrapper,
    gym.vector.VectorObservationWrapper,
    gym.vector.VectorActionWrapper,
)
_REWARDING = (gym.RewardWrapper, gym.vector.VectorRewardWrapper)
_STEPPING = ("step", "reset", "_move", "_start", "_observation", "_info")
_ADDED_BY_MAKE = (TimeLimit, OrderEnforcing, PassiveEnvChecker)

Environment = gym.Env[Any, Any] | gym.vector.VectorEnv
EnvironmentLike = Environment | str | VecEnv


def as_environment(env: object) -> Environment:
    if isinstance(env, str):
        return gym.make(env)
    if is_instance(env, VEC_ENVS, "VecEnv"):
        return FromVecEnv(env)
    if not isinstance(env, gym.Env | gym.vector.VectorEnv):
        raise TypeError(f"env must be a Gymnasium environment, the id of one, or an SB3 VecEnv; got {env!r}.")
    return env


class InspectedEnv:
    """An environment, with the problem that it brings, if any.

    A wrapper's class and spaces tell part of what it changes. Any other wrapper is watched as it runs: each
    step is compared with what the environment itself did.
    """

    def __init__(self, env: EnvironmentLike) -> None:
        env = as_environment(env)
        self.env: Any = env
        self.is_vector = isinstance(env, gym.vector.VectorEnv)
        prefix = "single_" if self.is_vector else ""
        self.observation_space = getattr(env, prefix + "observation_space")
        self.action_space = getattr(env, prefix + "action_space")
        inner = _first_inner(env) if self.is_vector else None
        self.layers = _layers(env) + ([] if inner is None else _layers(inner))
        core = (env if inner is None else inner).unwrapped
        self.problem = core if isinstance(core, OffPolicyEnv) else None
        self.plain = all(type(layer) in _ADDED_BY_MAKE for layer in self.layers) and not any(
            _replaced(layer, name, "_sample") for layer in (core, *self.layers) for name in _STEPPING
        )
        self.plain &= not (self.is_vector and isinstance(env.unwrapped, FromVecEnv))  # whose wrappers are out of sight
        self.same_states = (
            self.observation_space == core.observation_space
            and self.action_space == core.action_space
            and not any(isinstance(layer, _RESHAPING) for layer in self.layers)
        )
        self.same_rewards = not any(isinstance(layer, _REWARDING) for layer in self.layers)
        self.same_rewards &= not _replaced(core, "_move", "true_values")
        self._borrowed: list[str] = []

    @property
    def has_truth(self) -> bool:
        return self.problem is not None and self.same_states and self.same_rewards

    def borrow(self, name: str) -> Any:
        """The environment's own policy or features, or None if they do not apply."""
        if self.problem is None or not self.same_states:
            return None
        self._borrowed.append(name)
        return getattr(self.problem, name)

    def policy(self, name: str, given: PolicyLike | None) -> Policy | None:
        """The given "target" or "behavior", or else the environment's own, yet to be tried."""
        found = self.borrow(name) if given is None else given
        return None if found is None else as_policy(found, None, name)

    def compare(self, own: Outcome, seen: Outcome) -> None:
        """Take note of any difference between what the environment did and what came through."""
        if not _alike((own.reward, own.terminated, own.moves - seen.moves), (seen.reward, seen.terminated, 0)):
            self.same_rewards = False
        if self.same_states and not _alike((own.action, own.observation), (seen.action, seen.observation)):
            if self._borrowed:
                names = ", ".join(f"{name}=" for name in self._borrowed)
                raise ValueError(
                    "A wrapper changes the observations or actions, so the environment's own policies and "
                    f"features do not apply. Pass {names}."
                )
            self.same_states = False

    def compiled_limit(self) -> int | None:
        """The time limit (0 for none) if a compiled sampler would skip nothing of the user's; else None."""
        if self.problem is None or self.is_vector or not self.plain:
            return None
        limits = [layer._max_episode_steps for layer in self.layers if isinstance(layer, TimeLimit)]
        return int(min(limits, default=0))


def _alike(own: Any, seen: Any) -> bool:
    """Whether they are equal, to the single precision that wrappers round to."""
    for one, other in zip(batches.leaves(own), batches.leaves(seen), strict=True):
        same = one == other
        if not ((same.all() if isinstance(same, np.ndarray) else same) or np.allclose(one, other, rtol=1e-6, atol=0)):
            return False
    return True


def _replaced(env: Any, method: str, relying: str) -> bool:
    """Whether a patch or a subclass has replaced a method that `relying` was written against."""
    owner = next((base for base in type(env).__mro__ if relying in vars(base)), type(env))
    return method in vars(env) or getattr(type(env), method, None) is not getattr(owner, method, None)


def _layers(env: Any) -> list[Any]:
    layers = []
    while isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        layers.append(env)
        env = env.env
    return layers


def _first_inner(env: Any) -> Any:
    """One of a vector environment's members, or a copy of it when they live in other processes."""
    core = env.unwrapped
    if isinstance(core, FromVecEnv):
        return core.first_member()
    if is_instance(core, "gbe_gym.envs.vector", "OffPolicyVectorEnv"):
        return core.problem
    if isinstance(core, gym.vector.SyncVectorEnv):
        return core.envs[0]
    if isinstance(core, gym.vector.AsyncVectorEnv) and all(core.call("has_wrapper_attr", "error_weights")):
        try:
            return core.env_fns[0]()
        except TypeError:  # Gymnasium 1.0's make_vec spoils its own factories, so a worker must send its member
            return core.call("get_wrapper_attr", "step")[0].__self__
    return None
