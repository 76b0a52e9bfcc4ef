"""The settings of the neural methods. Importing them does not import torch."""

import numbers
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gbe_agents.seam.dataset import Dataset
from gbe_agents.seam.estimate import Estimates
from gbe_agents.seam.method import Method
from gbe_agents.seam.question import Question
from gbe_agents.traces.rules import Auto
from gbe_gym.data import batches
from gbe_gym.data.extras import require
from gbe_gym.features.defaults import look_like_images

NO_TARGET = "The neural methods need the target policy itself, not only target_probs. Pass target=, or --target."
IMAGES = (
    "The observations look like images. Pass a feature function as features=, such as "
    "gbe_agents.sb3.hidden_features(model), for FQE to read."
)


@dataclass(frozen=True, kw_only=True)
class NeuralMethod(Method):
    updates: int | None = None
    width: int = 128

    def __post_init__(self) -> None:
        for name, least in (("updates", 1), ("width", 2)):
            value = getattr(self, name)
            if not (isinstance(value, numbers.Integral) and int(value) >= least) and (name, value) != ("updates", None):
                raise ValueError(f"{name} must be a whole number, {least} or more; got {value!r}.")

    def _refusal(self, data: Dataset, question: Question) -> str | None:
        if any(target is None for target in question.targets.values()):
            return NO_TARGET
        return (
            IMAGES if question.features is None and look_like_images(batches.shapes(data.first.observations)) else None
        )


class ModelBased(NeuralMethod):
    """Learn a model of steps, rewards and endings once, and roll every candidate out in it.

    Args:
        updates: of the model of steps. By default they grow with the log and the horizon, up to a limit.
        width: of the hidden layers.
    """

    _name: ClassVar[str] = "model"

    def _refusal(self, data: Dataset, question: Question) -> str | None:
        if question.features is not None:
            return "ModelBased predicts the observations themselves, so it takes no features. Use FQE()."
        if question.trace is not None and not isinstance(question.trace, Auto):
            return "ModelBased has no trace. Leave out trace, or use FQE()."
        first = data.first
        if question.gamma is None and question.horizon is None and first.discounts is not None:
            onward = first.discounts[~first.terminated]
            if len(onward) and np.ptp(onward) > 1e-6:
                return "The discounts vary, so ModelBased needs them as a function: pass gamma=. Or use FQE()."
        return super()._refusal(data, question)

    def _estimate(self, data: Dataset, question: Question) -> Estimates:
        require("torch", "neural")
        from gbe_agents.neural.model import estimate

        return estimate(self, data, question)


class FQE(NeuralMethod):
    """Fit a network's action values to the generalized Bellman targets of a trace rule, by default a bound.

    Args:
        updates: for each candidate. By default they grow with the log, up to a limit.
        width: of the hidden layers.
    """

    _name: ClassVar[str] = "fqe"

    def _estimate(self, data: Dataset, question: Question) -> Estimates:
        require("torch", "neural")
        from gbe_agents.neural.fqe import estimate

        return estimate(self, data, question)
