"""The settings of `FQE`. Importing them does not import torch."""

from typing import ClassVar

from gbe_agents.core.dataset import Dataset
from gbe_agents.core.fit import Fit
from gbe_agents.core.method import Engine
from gbe_agents.core.question import Question
from gbe_agents.neural.method import NeuralMethod
from gbe_gym.data.extras import require


class FQE(NeuralMethod):
    """Fit a network's action values to the generalized Bellman targets of a trace rule, by default a bound.

    Args:
        updates: For each candidate. By default they grow with the log, and go on until the fit has settled.
        width: Of the hidden layers.

    Examples:
        >>> import gymnasium as gym
        >>> from gbe_agents import evaluate
        >>> from gbe_gym import collect
        >>> env = gym.make("GBECollision-v0")
        >>> evaluate(collect(env, 2000, seed=0), target=env.unwrapped.target, method=FQE(updates=50, width=8)).method
        'fqe'
    """

    _name: ClassVar[str] = "fqe"

    def _engine(self, data: Dataset, question: Question) -> Engine:
        return Engine.FQE

    def _fit(self, data: Dataset, question: Question, earlier: Fit | None = None) -> Fit:
        require("torch", "neural")
        from gbe_agents.neural.critic.fit import CriticFit

        return CriticFit(self, data, question, earlier if isinstance(earlier, CriticFit) else None)
