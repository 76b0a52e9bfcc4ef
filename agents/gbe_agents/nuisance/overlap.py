"""Where a policy does what the behavior all but never does. Features would extrapolate there without a murmur."""

import numpy as np

from gbe_agents.nuisance.propensity import Propensity
from gbe_gym.data import batches
from gbe_gym.data.transitions import Transitions
from gbe_gym.policies.base import Policy

USUAL = 0.998  # of the logged amounts, that lie within the reach of the data


def unsupported(propensity: Propensity, policy: Policy, data: Transitions, folds: np.ndarray) -> np.ndarray:
    """Return, for each row, the chance that the policy does there what the behavior all but never does."""
    if propensity.known is None:
        return _unsupported_amounts(propensity, policy, data, folds)
    wanted = chances_wanted(propensity, policy, data)
    never_logged = np.maximum(1 - wanted.sum(axis=1), 0)
    chances = propensity.expected(data.observations, folds)
    taken = propensity.coded(data.actions)
    # A model's smallest chances are rough, so those actions count only if the log shows them as seldom.
    for limit in propensity.rare * np.array([10, 3, 1, 0.3, 0.1]):
        doubtful = wanted * (chances < limit)
        if np.sum(doubtful * taken) <= propensity.rare / 2 * doubtful.sum():
            return np.asarray(doubtful.sum(axis=1) + never_logged)
    return never_logged


def chances_wanted(propensity: Propensity, policy: Policy, data: Transitions) -> np.ndarray:
    """Return the policy's probability of each action that the propensity knows, at each row."""
    if policy.actions is None:
        return propensity.coded(policy._logged_actions(data, np.random.default_rng(0)))
    return np.asarray(policy.logged_distribution(data) @ propensity.coded(policy.actions))


def _unsupported_amounts(propensity: Propensity, policy: Policy, data: Transitions, folds: np.ndarray) -> np.ndarray:
    low, high = np.quantile(propensity.logged_dither, [(1 - USUAL) / 2, (1 + USUAL) / 2], axis=0)
    rounding = 1e-6 * np.abs(batches.as_matrix(data.actions)).max()
    chosen = policy._logged_actions(data, np.random.default_rng(0))
    departures = propensity.dither(data.observations, chosen, folds)
    return np.asarray(((departures < low - rounding) | (departures > high + rounding)).any(axis=1), np.float64)
