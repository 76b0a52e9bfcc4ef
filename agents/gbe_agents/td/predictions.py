"""What an environment gives to predict, and the error of a prediction."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gbe_gym.collection.wrappers import InspectedEnv
from gbe_gym.data import batches, checks
from gbe_gym.data.transitions import Transitions, with_columns
from gbe_gym.prediction import Prediction


def predictions_of(inspected: InspectedEnv | None, given: Mapping[str, Prediction] | None) -> dict[str, Prediction]:
    """Return the given ones, or else the environment's. One that lists none has its own target's value."""
    problem = None if inspected is None else inspected.problem
    if given is None and inspected is not None and problem is not None and inspected.has_truth:
        own = Prediction(problem.target, problem.gamma, true_values=problem.true_values)
        given = getattr(problem, "predictions", {"target": own})
    if not isinstance(given, Mapping) or not given or not all(isinstance(one, Prediction) for one in given.values()):
        raise ValueError("predictions must be a dict from names to Prediction, unless the environment has its own.")
    return dict(given)


def as_predicted(data: Transitions, name: str, prediction: Prediction) -> Transitions:
    """Return the rows with its cumulant as their rewards, and with no other target's probabilities or discounts."""
    rewards = data.rewards
    if prediction.cumulant is not None:
        rewards = checks.column(prediction.cumulant(data), f"the cumulant of {name!r}", data.source.where)
        if len(rewards) != len(data):
            raise ValueError(f"The cumulant of {name!r} gives {len(rewards):,} numbers for {len(data):,} rows.")
    return with_columns(data, rewards=rewards, target_probs=None, target_actions=None, discounts=None)


class Yardstick(NamedTuple):
    """The states that a prediction is judged at, their weights, which sum to 1, and their true values."""

    observations: batches.Batch
    weights: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, prediction: Prediction, observations: batches.Batch, visits: np.ndarray | None) -> "Yardstick":
        """The weights are the behavior's `visits`, by default even, times the interest."""
        assert prediction.true_values is not None
        weights = cls.weights_of(prediction, observations, visits)
        chosen = batches.take(observations, np.flatnonzero(weights))
        return cls(chosen, weights[weights > 0] / weights.sum(), np.ravel(prediction.true_values(chosen)))

    @staticmethod
    def weights_of(prediction: Prediction, observations: batches.Batch, visits: np.ndarray | None) -> np.ndarray:
        weights = np.ones(batches.length(observations)) if visits is None else visits
        return weights * np.ravel(prediction.interest(observations)) if callable(prediction.interest) else weights

    def error(self, estimates: np.ndarray) -> float:
        return float(np.sqrt(self.weights @ (estimates - self.values) ** 2))
