"""Where a policy does what the behavior all but never does. Features would extrapolate there without a murmur."""

import numpy as np

from gbe_agents.nuisance.propensity import Propensity
from gbe_gym.data import batches
from gbe_gym.data.transitions import Transitions
from gbe_gym.policies.base import Policy

# A hole has enough rows for a rare action to be taken twice, and an action at its usual rate so many times.
RARE_ROWS, MISSING_TAKERS = 2, 15
USUAL = 0.998  # of the logged amounts, that lie within the reach of the data


def unsupported(propensity: Propensity, policy: Policy, data: Transitions, expected: np.ndarray) -> np.ndarray:
    """Return, for each row, the chance that the policy does there what the behavior all but never does.

    `expected` is what the propensity says of those rows.
    """
    if propensity.known is None:
        return _unsupported_amounts(propensity, policy, data, expected)
    wanted = chances_wanted(propensity, policy, data)
    never_logged = np.maximum(1 - wanted.sum(axis=1), 0)
    taken = propensity.coded(data.actions)
    never_there = _beyond_all_takers(data, taken, propensity.rare)
    never_logged += np.sum(wanted * never_there, axis=1)
    wanted = wanted * ~never_there
    # A model's smallest chances are rough, so those actions count only if the log shows them as seldom.
    for limit in propensity.rare * np.array([10, 3, 1, 0.3, 0.1]):
        doubtful = wanted * (expected < limit)
        if np.sum(doubtful * taken) <= propensity.rare / 2 * doubtful.sum():
            return np.asarray(doubtful.sum(axis=1) + never_logged)
    return never_logged


def _beyond_all_takers(data: Transitions, taken: np.ndarray, rare: float) -> np.ndarray:
    """Mark each row and action where the log itself shows a hole, which a model of many actions would blur.

    That is the rows past an action's last taker along some column, or with a label that none has, if they are many.
    """
    holes = np.zeros(taken.shape, bool)
    enough = np.maximum(RARE_ROWS / rare, MISSING_TAKERS / taken.mean(axis=0).clip(1e-12))
    labels = data.source.observation_labels or ()
    common = np.flatnonzero(enough < len(taken))
    for place, column in enumerate(batches.flatten(data.observations).T):
        for action in common:
            own = column[taken[:, action] > 0]
            if place in labels:
                codes = column.astype(np.int64)
                holes[:, action] |= (np.bincount(codes)[codes] >= enough[action]) & ~np.isin(column, own)
                continue
            for side in (column < own.min(), column > own.max()):
                holes[:, action] |= side & (side.sum() >= enough[action])
    return holes


def chances_wanted(propensity: Propensity, policy: Policy, data: Transitions) -> np.ndarray:
    """Return the policy's probability of each action that the propensity knows, at each row."""
    if policy.actions is None:
        return propensity.coded(policy._logged_actions(data, np.random.default_rng(0)))
    return np.asarray(policy.logged_distribution(data) @ propensity.coded(policy.actions))


def _unsupported_amounts(propensity: Propensity, policy: Policy, data: Transitions, expected: np.ndarray) -> np.ndarray:
    low, high = np.quantile(propensity.logged_dither, [(1 - USUAL) / 2, (1 + USUAL) / 2], axis=0)
    rounding = 1e-6 * np.abs(batches.as_matrix(data.actions)).max()
    chosen = policy._logged_actions(data, np.random.default_rng(0))
    departures = propensity.coded(chosen) - expected
    return np.asarray(((departures < low - rounding) | (departures > high + rounding)).any(axis=1), np.float64)
