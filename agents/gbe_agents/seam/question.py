"""The released import path of `gbe_agents.core.question`."""

from gbe_agents.core.question import Question
from gbe_agents.inference.task import Start

__all__ = ["Question", "Start"]
