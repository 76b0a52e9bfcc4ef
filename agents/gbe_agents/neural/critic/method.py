"""The settings of `FQE`. Importing them does not import torch."""

from typing import ClassVar

from gbe_agents.core.dataset import Dataset
from gbe_agents.core.question import Question
from gbe_agents.inference.estimate import Estimate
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

    def _refusal(self, data: Dataset, question: Question) -> str | None:
        for policy in question.policies.values():
            if policy.has_memory:
                return policy.why_no_ratio()
        return super()._refusal(data, question)

    def _estimate(self, data: Dataset, question: Question) -> dict[str, Estimate]:
        require("torch", "neural")
        from gbe_agents.neural.critic.estimation import estimate

        return estimate(self, data, question)
