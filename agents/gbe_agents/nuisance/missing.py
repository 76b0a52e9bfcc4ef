"""Rewards that the log lacks. Leaving their rows out would bias the value wherever some states lose more than others.

Each reward is replaced by its prediction, plus, where it is known, its error over its chance of being known (Robins,
Rotnitzky and Zhao 1994). These have the right mean if either model is right, and their spread is the true noise, so
every method can take them as they are.
"""

from dataclasses import replace

import numpy as np

from gbe_agents.core.known_rewards import KNOWN, SHARES
from gbe_agents.nuisance.propensity import Propensity
from gbe_agents.regression.features import Features, Sample
from gbe_agents.regression.least_squares import LeastSquares
from gbe_gym.data import batches
from gbe_gym.data.remarks import Remark
from gbe_gym.data.sampling import FOLDS, folds
from gbe_gym.data.transitions import Transitions, columns, is_discrete, select, unchecked, weights_of, with_columns
from gbe_gym.features.defaults import is_tabular

LEAST_CHANCE = 0.05
MOST_MISSING = 0.5  # of the rewards


def with_rewards_filled(data: Transitions, seed: int) -> Transitions:
    assert data.missing_rewards is not None
    shares = np.ones(len(data))
    rewards = data.rewards.copy()
    remarks = list(data.source.remarks)
    missing = data.missing_rewards
    if missing.all():
        raise ValueError(f"{data.source.where(0)} and on: every reward is empty. Name the column that holds them.")
    goes_on = ~data.terminated
    if goes_on.any() and not data.rewards[goes_on].any():  # an outcome that comes at the end alone
        remarks.append(Remark("blank rewards", "The rewards are blank before an episode's end, which is read as 0."))
        missing = missing & data.terminated
    for rows in (np.flatnonzero(goes_on), np.flatnonzero(data.terminated)):
        if missing[rows].all() and len(rows):
            raise ValueError(f"{data.source.where(int(rows[0]))}: the reward is empty on every such row. Fill it in.")
        if missing[rows].any():
            rewards[rows], shares[rows] = _filled(select(data, rows), missing[rows], seed)
    if missing.any():
        text = (
            f"{data.source.where(int(missing.argmax()))}: the reward is missing (rows like this: {{rows}}), and is "
            "judged from like rows that have one. That is right unless it goes missing for a reason that the "
            "observations do not show."
        )
        is_most = missing.mean() > MOST_MISSING
        cure = " If a blank means that nothing was paid, fill in 0." if is_most else ""
        remarks.append(Remark("missing rewards", text + cure, int(missing.sum()), doubt=bool(is_most)))
    parts = columns(data) | {"rewards": rewards, "missing_rewards": None}
    if missing.any():
        parts["others"] = (data.others or {}) | {KNOWN: data.rewards, SHARES: shares}
    return unchecked(parts, replace(data.source, remarks=tuple(remarks)))


def with_outcome(data: Transitions, name: str, values: np.ndarray, seed: int) -> Transitions:
    """Return the rows with another column as their rewards."""
    if (missing := np.isnan(values)).all():
        raise ValueError(f"The outcome {name!r} is empty on every row.")
    rows = with_columns(data, rewards=np.nan_to_num(values), missing_rewards=missing if missing.any() else None)
    return with_rewards_filled(rows, seed) if missing.any() else rows


def _filled(data: Transitions, missing: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rewards to use, and how many rows each real one stands for."""
    predicted = _predicted(data, np.flatnonzero(~missing), seed)
    shares = ~missing / np.maximum(_chances_of_being_known(data, missing), LEAST_CHANCE)
    return predicted + shares * (data.rewards - predicted), shares


def _predicted(data: Transitions, known: np.ndarray, seed: int) -> np.ndarray:
    own_folds = folds(np.arange(len(data)), FOLDS)
    shown = select(data, known)
    features = Features(Sample.of(shown, own_folds[known]), shown.actions, shown.rewards[:, None], seed, relaxed=False)
    mean = shown.rewards.mean()
    least_squares = LeastSquares(features.of(shown, own_folds[known]), weights_of(shown))
    return np.asarray(mean + features.of(data, own_folds).times(least_squares.regress(shown.rewards - mean)))


def _chances_of_being_known(data: Transitions, missing: np.ndarray) -> np.ndarray:
    """Whether a reward was written down is a decision too, made in a state after an action."""
    states = batches.flatten(data.observations)
    seen = np.column_stack([states, batches.as_matrix(data.actions)])
    labels = list(data.source.observation_labels or ())
    if is_discrete(data.actions):
        labels.append(states.shape[1])
    own_folds = folds(np.arange(len(data)), FOLDS)
    propensity = Propensity(seen, 1 * ~missing, own_folds, labels, is_tabular(data))
    return propensity.chances_of(seen, np.ones(len(data), np.int64), None if is_tabular(data) else own_folds)
