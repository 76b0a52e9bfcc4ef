"""The behavior's probabilities in a table: the logged ones, or else the propensity's."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from gbe_agents.core.dataset import Dataset
from gbe_agents.inference.groups import Rows
from gbe_agents.nuisance.overlap import unsupported
from gbe_agents.nuisance.propensity import Propensity, propensity_of
from gbe_gym.data.sampling import sample_rows
from gbe_gym.data.transitions import Transitions, is_discrete
from gbe_gym.policies.base import Policy

BehaviorChances = Callable[[Transitions, np.ndarray], np.ndarray]
"""Gives the behavior's probability of each row's action. It is also given the rows' folds."""
OVERLAP_ROWS = 12_000


class TableBehavior:
    """What it says of the fitted `sample` is worked out once, for all candidates."""

    def __init__(self, data: Dataset, sample: Rows) -> None:
        self.data = data
        self.sample = sample
        self.has_chances = data.first.behavior_probs is not None or is_discrete(data.first.actions)

    @cached_property
    def chances(self) -> BehaviorChances:
        if self.data.first.behavior_probs is not None:
            return _logged
        return partial(_estimated, propensity_of(self.data))

    @cached_property
    def of_sample(self) -> np.ndarray:
        return self.chances(self.sample.data, self.data.grouping.folds(*self.sample))

    def unsupported_share(self, policy: Policy, visits: np.ndarray) -> float:
        """Return the share of a policy's `visits` in which it does what the behavior all but never does."""
        chosen, rows, expected = self._checked_rows
        chances = unsupported(propensity_of(self.data), policy, rows, expected)
        return float(np.clip(visits[chosen] @ chances / (visits[chosen].sum() or 1), 0, 1))

    @cached_property
    def _checked_rows(self) -> tuple[np.ndarray, Transitions, np.ndarray]:
        propensity = propensity_of(self.data)
        chosen = sample_rows(len(self.sample.data), min(propensity.rows_at_once, OVERLAP_ROWS))
        rows = self.sample.at(chosen)
        return chosen, rows.data, propensity.expected(rows.data.observations, self.data.grouping.folds(*rows))


def _logged(data: Transitions, folds: np.ndarray) -> np.ndarray:
    return np.asarray(data.behavior_probs)


def _estimated(propensity: Propensity, data: Transitions, folds: np.ndarray) -> np.ndarray:
    return propensity.floored(propensity.chances_of(data.observations, data.actions, folds))
