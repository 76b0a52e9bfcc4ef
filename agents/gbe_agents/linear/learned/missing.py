"""Rewards that the log lacks. Leaving their rows out would bias the value wherever some states lose more than others.

Each reward is replaced by its prediction, plus, where it is known, its error over its chance of being known (Robins,
Rotnitzky and Zhao 1994). These have the right mean if either model is right, and their spread is the true noise, so
every method can take them as they are.
"""

from dataclasses import replace

import numpy as np

from gbe_agents.core.segments import kept
from gbe_agents.linear.learned.features import LearnedFeatures, Sample
from gbe_gym.data.remarks import Remark
from gbe_gym.data.transitions import Transitions, columns, select, unchecked, weights_of, with_columns

LEAST_CHANCE = 0.05
KNOWN, SHARES = "known:reward", "known:share"  # among the other columns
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
            rewards[rows], shares[rows] = _filled(select(data, rows), data.rewards[rows], missing[rows], seed)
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
    if missing.any():
        parts["others"] = (data.others or {}) | {KNOWN: data.rewards, SHARES: shares}
    return unchecked(parts, replace(data.source, remarks=tuple(remarks)))


def with_outcome(data: Transitions, name: str, seed: int) -> Transitions:
    """With another column as its rewards."""
    values = kept(data, "outcomes", name)
    if (missing := np.isnan(values)).all():
        raise ValueError(f"The outcome {name!r} is empty on every row.")
    rows = with_columns(data, rewards=np.nan_to_num(values), missing_rewards=missing if missing.any() else None)
    return with_rewards_filled(rows, seed) if missing.any() else rows


def known_part(data: Transitions) -> tuple[np.ndarray, np.ndarray]:
    """The real rewards, and how many rows each stands for: 0 where it is missing."""
    others = data.others or {}
    return others.get(KNOWN, data.rewards), others.get(SHARES, np.ones(len(data)))


def _filled(data: Transitions, values: np.ndarray, missing: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    known = np.flatnonzero(~missing)
    predicted = _predicted(select(data, known), values[known], data, seed)
    chances = np.clip(_predicted(data, 1.0 * ~missing, data, seed), LEAST_CHANCE, 1)
    shares = ~missing / chances
    return predicted + shares * (values - predicted), shares


def _predicted(rows: Transitions, targets: np.ndarray, wanted: Transitions, seed: int) -> np.ndarray:
    features = LearnedFeatures(Sample(rows), targets[:, None], seed, relaxed=False)
    weights = weights_of(rows)
    fitted, asked = (
        features.matrix(features.encode(one.observations), features.mixes(one.observations, one.actions))
        for one in (rows, wanted)
    )
    root = fitted.root(fitted.gram(weights))
    return asked.times(root @ (root.T @ fitted.sums((weights * targets)[:, None])))[:, 0].astype(np.float64)
