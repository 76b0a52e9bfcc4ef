"""Networks are fitted to rows that count the same and are independent. This makes up for a log whose rows do not."""

import math

import numpy as np

from gbe_agents.inference.allowances import Allowance, Allowances, Reason, Z
from gbe_agents.inference.groups import positions_of
from gbe_gym.data.transitions import Transitions, is_plain_sample, select, weights_of, with_columns

MOST_GROWTH = 4  # of the log, so that light episodes are kept too
ARMS = 2  # a candidate's value rests on about half of the clusters, where each cluster got one action


def rows_by_weight(data: Transitions) -> np.ndarray:
    """Whole episodes, each as often as its weight says, by systematic resampling."""
    if data.weights is None:
        return np.arange(len(data))
    firsts = np.flatnonzero(positions_of(data).ages == 0)
    weights = data.weights[firsts]
    lengths = np.diff(firsts, append=len(data))
    scale = min(1 / weights[weights > 0].min(), MOST_GROWTH / weights.mean())
    counts = np.diff(np.floor(np.cumsum(weights * scale) + 0.5), prepend=0).astype(np.int64)
    firsts = np.repeat(firsts, counts)
    lengths = np.repeat(lengths, counts)
    return np.arange(lengths.sum()) + np.repeat(firsts - (np.cumsum(lengths) - lengths), lengths)


def equally_weighted(data: Transitions) -> Transitions:
    if data.weights is None:
        return data
    data = with_columns(data, episode_starts=positions_of(data).steps == 0)
    return with_columns(select(data, rows_by_weight(data)), weights=None)


def for_the_design(data: Transitions, discounts: np.ndarray, horizon: int | None) -> Allowances:
    """By how much clusters and weights make the mean logged return noisier than the fit takes it to be."""
    if is_plain_sample(data):
        return {}
    ages = positions_of(data).ages
    firsts = np.flatnonzero(ages == 0)
    returns = np.add.reduceat(data.rewards * discounts**ages * (ages < (horizon or math.inf)), firsts)
    weights = weights_of(data)[firsts] / weights_of(data)[firsts].sum()
    errors = returns - weights @ returns
    units = (
        np.arange(len(firsts)) if data.clusters is None else np.unique(data.clusters[firsts], return_inverse=True)[1]
    )
    believed = weights @ errors**2 / np.count_nonzero(ages[rows_by_weight(data)] == 0)
    excess = max(float(np.sum(np.bincount(units, weights * errors) ** 2) - believed), 0)
    return {Reason.DESIGN: Allowance(own=Z * math.sqrt(ARMS * excess))}
