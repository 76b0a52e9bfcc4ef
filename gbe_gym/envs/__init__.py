"""The registered problems, and the bases for new ones."""

from gbe_gym._problem import OffPolicyEnv
from gbe_gym.envs.finite import FiniteEnv

__all__ = ["FiniteEnv", "OffPolicyEnv"]
