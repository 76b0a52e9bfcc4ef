"""Whether a candidate was fitted on the very log that is to judge it.

Such a candidate agrees with the logged action where that was lucky. So the part of its choices that the other rows
cannot predict goes with the part of the return that they cannot predict. No cross-fitted model finds that gain.

A candidate that knows more than the log can teach leaves the same mark, and no test tells the two apart. But the log
bears out most of such a candidate's gain, and little of one that is all luck.
"""

from functools import cached_property

import numpy as np
from sklearn.tree import DecisionTreeClassifier

from gbe_agents.core.dataset import Dataset
from gbe_agents.inference.allowances import Allowance, Reason
from gbe_agents.inference.findings import note, warning
from gbe_agents.inference.groups import by_group
from gbe_agents.inference.solution import Solution
from gbe_agents.regression.trees import CrossFittedTrees
from gbe_agents.td.traces.returns import sums_ahead
from gbe_gym.data import batches
from gbe_gym.data.transitions import with_columns
from gbe_gym.policies.base import Policy

TESTED_ROWS, SCREENED_ROWS = 30_000, 4000
TESTED_CELLS = 6_000_000  # so a table of over 200 columns is tested on fewer rows
PLAIN_LEAVES, PLAIN_AGREEMENT = 16, 0.98  # a rule that so small a tree can copy has no room to memorize
TESTED_ACTIONS = 8  # each needs trees of its own, so the rows of the commonest stand for all
DEVIATIONS = 3.5
# Of the gain. On logs of 600 and 4,000 rows, it was up to 0.38 for true rules and for boosted trees from another log,
# and 0.68 to 0.77 for boosted trees from the same log where the actions had little or no effect.
MOST_UNEXPLAINED = 0.5
FITTED_HERE = warning(
    "fitted_on_this_log",
    "The candidate seems to have been fitted on this log: it agrees with the logged actions where those were lucky. So "
    "its value is too high.",
    "Pass the function that fits it as Learner(fit), or judge it on another log.",
)
KNOWS_MORE = note(
    "knows_more",
    "A part of the candidate's gain is beyond what this log can teach. That part is luck if it was fitted on this "
    "log, so the interval reaches further down.",
    "If it was, pass the function that fits it as Learner(fit).",
)


class MemorizingTest:
    """For a log with discrete actions."""

    def __init__(self, data: Dataset) -> None:
        columns = batches.flatten(data.first[:1].observations).shape[1]
        self.rows = data.sample(min(TESTED_ROWS, TESTED_CELLS // max(columns, 1)))
        self.states = batches.flatten(self.rows.data.observations)
        self.folds = data.grouping.folds(*self.rows)
        self.groups = data.grouping.groups(*self.rows)
        actions, counts = np.unique(self.rows.data.actions, return_counts=True)
        self.actions = actions[np.argsort(-counts)[:TESTED_ACTIONS]]

    def allowed_for(self, solution: Solution, policy: Policy, lift: float) -> Solution:
        """Return it with its interval lowered by the part of the lift that may be luck."""
        share = self._unexplained_share(policy)
        if not share:
            return solution
        solution = solution.allowing({Reason.LUCK: Allowance(below=share * lift)})
        return solution.finding(FITTED_HERE if share > MOST_UNEXPLAINED else KNOWS_MORE)

    def _unexplained_share(self, policy: Policy) -> float:
        """Return the share of its gain that no cross-fitted model finds, or 0 if that could be chance."""
        some = self.rows.data[:SCREENED_ROWS]
        favourites = policy.logged_distribution(some).argmax(axis=1)
        states = self.states[: len(some)]
        copy = DecisionTreeClassifier(max_leaf_nodes=PLAIN_LEAVES, random_state=0).fit(states, favourites)
        if copy.score(states, favourites) >= PLAIN_AGREEMENT:
            return 0.0
        products = by_group(self.groups, self._unexplained_choices(policy) * self._luck)
        noise = np.linalg.norm(products - products.mean())
        if products.sum() <= DEVIATIONS * noise + 1e-9:
            return 0.0
        agreement = policy.logged_probs(self.rows.data)
        gains = (agreement - agreement.mean()) * self._advantages
        whole_gain = gains[np.isin(self.rows.data.actions, self.actions)].sum()
        return float(products.sum() / max(whole_gain, products.sum()))

    def _unexplained_choices(self, policy: Policy) -> np.ndarray:
        """Return the candidate's probability of each row's action, less what the other rows predict of that."""
        data = self.rows.data
        unexplained = np.zeros(len(data))
        for action in self.actions:
            probs = policy.logged_probs(with_columns(data, actions=np.full_like(data.actions, action)))
            is_taken = data.actions == action
            unexplained[is_taken] = self._residuals(probs - probs.mean(), self.states)[is_taken]
        return unexplained

    @cached_property
    def _returns(self) -> np.ndarray:
        rewards = np.ascontiguousarray(self.rows.data.rewards, np.float64)
        return np.asarray(sums_ahead(rewards[None], 1.0 * self.rows.goes_on)[0])

    @cached_property
    def _advantages(self) -> np.ndarray:
        """What the state leaves of each row's return."""
        return self._residuals(self._returns - self._returns.mean(), self.states)

    @cached_property
    def _luck(self) -> np.ndarray:
        """What the state and the action leave of it. The trees start from each action's mean."""
        actions = np.unique(self.rows.data.actions, return_inverse=True)[1]
        means = np.bincount(actions, self._returns) / np.bincount(actions)
        return self._residuals(self._returns - means[actions], np.column_stack([self.states, actions]))

    def _residuals(self, target: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        return np.asarray(target - CrossFittedTrees(inputs, target, self.folds).predict(inputs, self.folds))
