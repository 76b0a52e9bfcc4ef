"""The registered problems, and the bases for new ones."""

from gbe_gym.envs.finite import FiniteEnv
from gbe_gym.problem import OffPolicyEnv

__all__ = ["FiniteEnv", "OffPolicyEnv"]
