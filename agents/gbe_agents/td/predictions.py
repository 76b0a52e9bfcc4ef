"""Predictions: an environment's own, their signals at each row, and their errors."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gbe_agents.inference.task import Task
from gbe_agents.td.environment import is_own
from gbe_gym.collection.wrappers import InspectedEnv
from gbe_gym.data import batches, checks
from gbe_gym.data.transitions import Transitions, columns, unchecked, with_columns
from gbe_gym.policies.base import Policy
from gbe_gym.policies.conversion import as_policy
from gbe_gym.policies.example import TRIAL_ROWS, Example
from gbe_gym.prediction import Prediction


def predictions_of(inspected: InspectedEnv | None, given: Mapping[str, Prediction] | None) -> dict[str, Prediction]:
    """Return the given ones, or else the environment's. One that lists none has its own target's value."""
    problem = None if inspected is None else inspected.problem
    if given is None and inspected is not None and problem is not None and inspected.has_truth:
        own = Prediction(problem.target, problem.gamma, true_values=problem.true_values)
        given = getattr(problem, "predictions", {"target": own})
    if not isinstance(given, Mapping) or not given or not all(isinstance(one, Prediction) for one in given.values()):
        raise ValueError("predictions must be a dict from names to Prediction, unless the environment has its own.")
    if len(set(map(str, given))) < len(given):
        raise ValueError("Two predictions have names that print alike. Give each a name of its own.")
    return dict(given)


class Predicted:
    """What some predictions say of each row of some data. Whatever several of them share is worked out once."""

    def __init__(self, data: Transitions, targets: dict[int, Policy]) -> None:
        """`targets` has a policy for the `id` of each prediction's target. Any that is missing is tried and added."""
        self.data, self.targets = data, targets
        self._known: dict[tuple[str, int], np.ndarray] = {}

    def target_probs(self, prediction: Prediction) -> np.ndarray:
        target = prediction.target
        if id(target) not in self.targets:
            self.targets[id(target)] = as_policy(target, Example.of_rows(self.data[:TRIAL_ROWS]))
        return self._once("target", target, lambda: self.targets[id(target)].logged_probs(self.data))

    def discounts(self, prediction: Prediction) -> np.ndarray:
        """One number stands for all rows, here and in the interest."""
        return self._of_states("gamma", prediction.gamma, 1, self.data.next_observations)

    def interest(self, prediction: Prediction) -> np.ndarray:
        setting = 1.0 if prediction.interest is None else prediction.interest
        return self._of_states("interest", setting, np.finfo(float).max, self.data.observations)

    def rewards(self, prediction: Prediction, name: Any) -> np.ndarray:
        cumulant = prediction.cumulant
        if cumulant is None:
            return self.data.rewards
        return self._once("cumulant", cumulant, lambda: self._cumulant(cumulant, name))

    def rows(self, prediction: Prediction, name: Any) -> Transitions:
        """Return them as an agent would need them to learn the prediction."""
        discounts = np.broadcast_to(self.discounts(prediction), len(self.data))
        own = {"rewards": self.rewards(prediction, name), "target_probs": self.target_probs(prediction)}
        return with_columns(self.data, **own, discounts=discounts, target_actions=None, others=None)

    @cached_property
    def _read_only(self) -> Transitions:
        """So that no cumulant can change what the others read."""
        return unchecked(
            batches.apply(lambda leaf: np.broadcast_to(leaf, leaf.shape), columns(self.data)), self.data.source
        )

    def _cumulant(self, cumulant: Callable[[Transitions], np.ndarray], name: Any) -> np.ndarray:
        try:
            signal = cumulant(self._read_only)
        except ValueError as error:
            error.add_note(f"That was in the cumulant of {name!r}. Its rows are shared, so copy any that it changes.")
            raise
        rewards = checks.column(signal, f"the cumulant of {name!r}", self.data.source.where)
        if len(rewards) != len(self.data):
            raise ValueError(f"The cumulant of {name!r} gives {len(rewards):,} numbers for {len(self.data):,} rows.")
        return rewards

    def _of_states(self, name: str, setting: Any, high: float, observations: batches.Batch) -> np.ndarray:
        count, where = len(self.data), self.data.source.where
        return self._once(name, setting, lambda: checks.per_row(setting, name, count, high, where, observations))

    def _once(self, kind: str, setting: object, work_out: Callable[[], np.ndarray]) -> np.ndarray:
        key = kind, id(setting)
        if key not in self._known:
            self._known[key] = work_out()
        return self._known[key]


class Yardstick(NamedTuple):
    """The `places` among some states at which a prediction is judged, their weights, and their true values."""

    places: np.ndarray
    weights: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, true_values: Any, interest: Any, states: batches.Batch, visits: np.ndarray | None) -> "Yardstick":
        """The weights are the behavior's `visits`, by default even, times the interest. They sum to 1."""
        weights = np.ones(batches.length(states)) if visits is None else visits
        weights = weights * np.ravel(interest(states)) if callable(interest) else weights
        places = np.flatnonzero(weights)
        values = checks.column(true_values(batches.take(states, places)), "true_values", checks.row_number)
        if len(values) != len(places):
            raise ValueError("true_values must return one number for each observation.")
        return cls(places, weights[places] / weights.sum(), values)

    def error(self, estimates: np.ndarray) -> float:
        """`estimates` are at all the states."""
        return float(np.sqrt(self.weights @ (estimates[self.places] - self.values) ** 2))


def own_visits(inspected: InspectedEnv | None, task: Task) -> tuple[batches.Batch, np.ndarray] | None:
    """Return the states that the environment measures errors at, and their weights, if those hold for the task."""
    if not (inspected and inspected.problem and inspected.same_states and is_own(task, inspected, "behavior")):
        return None
    states, visits = inspected.problem.error_weights()
    return batches.take(states, np.flatnonzero(visits)), visits[visits > 0]
