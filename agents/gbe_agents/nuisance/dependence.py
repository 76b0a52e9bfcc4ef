"""A column of decisions that was made from the logged action, such as "one dose more", or "at least tier 1".

Such a candidate is a modified treatment policy (Haneuse and Rotnitzky 2013). It acts as the random policy that has the
column's distribution in each state, so that is its importance ratio. The rows where it happens to agree with the log
are no fair sample of what it does.
"""

import numpy as np

from gbe_agents.nuisance.propensity import Propensity
from gbe_gym.data import batches
from gbe_gym.data.regression import coded
from gbe_gym.data.transitions import Transitions
from gbe_gym.policies.base import Policy
from gbe_gym.policies.decisions import LoggedDecisions

DEVIATIONS = 4.0  # of the evidence for dependence, in both tests
LEAST_GAIN = 0.002  # in the squared error of a decision's indicators


class DependentDecisions(LoggedDecisions):
    """`induced` gives the column's distribution in each state."""

    _reads_action = True

    def __init__(self, plain: LoggedDecisions, induced: Propensity) -> None:
        Policy.__init__(self, plain.given, plain.name)
        self.plain = plain
        self.actions = plain.actions
        self.induced = induced
        self.notes = [
            *plain.notes,
            f"{self.name} depends on the logged action, so it is judged as a change to what was done.",
        ]
        self.doubts = plain.doubts

    def logged_distribution(self, data: Transitions) -> np.ndarray:
        return self.plain.logged_distribution(data)

    def _logged_actions(self, data: Transitions, rng: np.random.Generator) -> np.ndarray:
        return self.plain._logged_actions(data, rng)

    def logged_probs(self, data: Transitions) -> np.ndarray:
        return self.induced.chances_of(data.observations, data.actions)


def discrete_decisions(
    plain: LoggedDecisions, rows: Transitions, folds: np.ndarray, is_tabular: bool
) -> LoggedDecisions:
    """Return the column as a policy. It is dependent if the logged action helps to predict it, beyond the state."""
    decisions = plain._logged_actions(rows, np.random.default_rng(0))
    if np.ptp(decisions) == 0 or _cleared_by_probabilities(rows, decisions):
        return plain
    states = batches.flatten(rows.observations)
    labels = list(rows.source.observation_labels or ())
    induced = Propensity(states, decisions, folds, labels, is_tabular)
    rows_seen = slice(induced.rows_at_once)
    errors = np.sum(induced.dither(states[rows_seen], decisions[rows_seen], folds[rows_seen]) ** 2, axis=1)
    if errors.mean() < LEAST_GAIN:
        return plain
    with_action = np.column_stack([states, rows.actions])
    informed = Propensity(with_action, decisions, folds, [*labels, states.shape[1]], is_tabular)
    gains = errors - np.sum(
        informed.dither(with_action[rows_seen], decisions[rows_seen], folds[rows_seen]) ** 2, axis=1
    )
    if gains.mean() > max(LEAST_GAIN, DEVIATIONS * gains.std() / np.sqrt(len(gains))):
        return DependentDecisions(plain, induced)
    return plain


def _cleared_by_probabilities(rows: Transitions, decisions: np.ndarray) -> bool:
    """Return whether the rows of each logged action, over their probabilities, show the decisions in their true shares.

    They do if the action was drawn apart from the decision, even where both follow something that the log lacks.
    """
    if rows.behavior_probs is None:
        return False
    surplus = coded(rows.actions, True) / rows.behavior_probs[:, None] - 1
    decided = coded(decisions, True)
    return bool((np.abs(surplus.T @ decided) <= DEVIATIONS * np.sqrt(surplus.T**2 @ decided) + 1e-9).all())
