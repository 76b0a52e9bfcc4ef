"""The objects of the paper's theory, for finite problems."""

from gbe_agents.theory.operator import Operator
from gbe_agents.theory.problem import Problem

__all__ = ["Operator", "Problem"]
