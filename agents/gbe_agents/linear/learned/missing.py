"""Rewards that the log lacks. Leaving their rows out would bias the value wherever some states lose more than others.

Each reward is replaced by its prediction, plus, where it is known, its error over its chance of being known (Robins,
Rotnitzky and Zhao 1994). These have the right mean if either model is right, and their spread is the true noise, so
every method can take them as they are.
"""

from dataclasses import replace

import numpy as np

from gbe_agents.linear.learned.features import LearnedFeatures, Sample
from gbe_gym.data.remarks import Remark
from gbe_gym.data.transitions import Transitions, columns, select, unchecked, weights_of

LEAST_CHANCE = 0.05
MOST_MISSING = 0.5  # of the rewards


def with_rewards_filled(data: Transitions, seed: int) -> Transitions:
    assert data.missing_rewards is not None
    rewards, remarks, missing = data.rewards.copy(), list(data.source.remarks), data.missing_rewards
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
            rewards[rows] = filled(select(data, rows), data.rewards[rows], missing[rows], seed)
    if missing.any():
        text = (
            f"{data.source.where(int(missing.argmax()))}: the reward is missing (rows like this: {{rows}}), and is "
            "judged from like rows that have one. That is right unless it goes missing for a reason that the "
            "observations do not show."
        )
        is_most = missing.mean() > MOST_MISSING
        cure = " If a blank means that nothing was paid, fill in 0." * bool(is_most)
        remarks.append(Remark("missing rewards", text + cure, int(missing.sum()), doubt=bool(is_most)))
    parts = columns(data) | {"rewards": rewards, "missing_rewards": None}
    return unchecked(parts, replace(data.source, remarks=tuple(remarks)))


def filled(data: Transitions, values: np.ndarray, missing: np.ndarray, seed: int) -> np.ndarray:
    known = np.flatnonzero(~missing)
    predicted = _predicted(select(data, known), values[known], data, seed)
    chances = np.clip(_predicted(data, 1.0 * ~missing, data, seed), LEAST_CHANCE, 1)
    return np.asarray(predicted + np.where(missing, 0, (values - predicted) / chances))


def _predicted(rows: Transitions, targets: np.ndarray, wanted: Transitions, seed: int) -> np.ndarray:
    features, weights = LearnedFeatures(Sample(rows), targets[:, None], seed, relaxed=False), weights_of(rows)
    fitted, asked = (
        features.matrix(features.encode(one.observations), features.mixes(one.observations, one.actions))
        for one in (rows, wanted)
    )
    root = fitted.root(fitted.gram(weights))
    return asked.times(root @ (root.T @ fitted.sums((weights * targets)[:, None])))[:, 0].astype(np.float64)
