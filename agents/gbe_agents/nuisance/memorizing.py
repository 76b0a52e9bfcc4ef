"""Whether a candidate was fitted on the very log that is to judge it.

Such a candidate agrees with the logged action where that was lucky. So the part of its agreement that the other rows
cannot predict goes with the part of the return that they cannot predict. No cross-fitted model finds that gain.
"""

from functools import cached_property

import numpy as np
from sklearn.tree import DecisionTreeClassifier

from gbe_agents.core.dataset import Dataset
from gbe_agents.inference.findings import Finding, warning
from gbe_agents.inference.groups import by_group
from gbe_agents.regression.trees import CrossFittedTrees
from gbe_agents.traces.returns import sums_ahead
from gbe_gym.data import batches
from gbe_gym.policies.base import Policy

TESTED_ROWS, SCREENED_ROWS, MOST_COLUMNS = 30_000, 4000, 200
PLAIN_LEAVES, PLAIN_AGREEMENT = 16, 0.98  # a rule that so small a tree can copy has no room to memorize
DEVIATIONS = 3.5
FITTED_HERE = warning(
    "fitted_on_this_log",
    "The candidate seems to have been fitted on this log: it agrees with the logged actions where those were lucky. So "
    "its value is too high.",
    "Pass the function that fits it as Learner(fit), or judge it on another log.",
)


class MemorizingTest:
    """For a log with discrete actions."""

    def __init__(self, data: Dataset) -> None:
        self.rows = data.sample(TESTED_ROWS)
        self.states = batches.flatten(self.rows.data.observations)
        self.folds = data.grouping.folds(*self.rows)
        self.groups = data.grouping.groups(*self.rows)

    def of(self, policy: Policy) -> list[Finding]:
        if self.states.shape[1] > MOST_COLUMNS:
            return []
        some = self.rows.data[:SCREENED_ROWS]
        favourites = policy.logged_distribution(some).argmax(axis=1)
        states = self.states[: len(some)]
        copy = DecisionTreeClassifier(max_leaf_nodes=PLAIN_LEAVES, random_state=0).fit(states, favourites)
        if copy.score(states, favourites) >= PLAIN_AGREEMENT:
            return []
        products = by_group(self.groups, self._unexplained(policy.logged_probs(self.rows.data)) * self._luck)
        noise = np.linalg.norm(products - products.mean())
        return [FITTED_HERE] if products.sum() > DEVIATIONS * noise + 1e-9 else []

    @cached_property
    def _luck(self) -> np.ndarray:
        rewards = np.ascontiguousarray(self.rows.data.rewards, np.float64)
        return self._unexplained(sums_ahead(rewards[None], 1.0 * self.rows.goes_on)[0])

    def _unexplained(self, target: np.ndarray) -> np.ndarray:
        """The trees see the state and the action, and start from each action's mean."""
        actions = np.unique(self.rows.data.actions, return_inverse=True)[1]
        centred = target - (np.bincount(actions, target) / np.bincount(actions))[actions]
        inputs = np.column_stack([self.states, actions])
        return np.asarray(centred - CrossFittedTrees(inputs, centred, self.folds).predict(inputs, self.folds))
