"""Codes for a missing value, such as -999, and values far from all others, in observations and rewards."""

import numpy as np

from gbe_gym.data import batches
from gbe_gym.data.remarks import Remark
from gbe_gym.data.sampling import sample_of
from gbe_gym.data.transitions import Transitions

_NINES = [10.0**digits - 1 + fraction for digits in range(2, 11) for fraction in (0, 0.9, 0.99)]
_LIMITS = [2.0**bits - less for bits in (15, 16, 31, 32, 63) for less in (0, 1)]
SENTINELS = np.array([sign * size for size in [*_NINES, *_LIMITS] for sign in (1, -1)])
SAMPLED_ROWS, FEWEST_ROWS, FEWEST_DISTINCT, WIDEST = 512, 50, 20, 2048
WILD, WILD_REWARD = 50, 1e4  # the gap, over the range of the other values. A real prize or penalty can be large.
KIND = "wild value:"  # what the kinds of these remarks begin with
CURE = "Replace such values with real ones, or leave out those episodes or that column."


def wild_values(data: Transitions, reward_name: str = "rewards") -> list[Remark]:
    """A doubt for each column of these rows that has such a value."""
    if len(data) < FEWEST_ROWS:
        return []
    names, found, first = data.source.observation_names, [], 0
    for leaf in map(batches.as_matrix, batches.leaves(data.observations)):
        for column in _suspects(leaf):
            place = first + column
            name = names[place] if place < len(names) else f"observation[{place}]"
            found.append(_doubt(data, name, leaf[:, column], is_reward=False))
        first += leaf.shape[1]
    if len(_suspects(data.rewards[:, None])):
        found.append(_doubt(data, reward_name, data.rewards, is_reward=True))
    return [remark for remark in found if remark is not None]


def screened(data: Transitions) -> list[Remark]:
    """The remarks of some rows, with a fresh look for wild values, since they may have been changed after reading."""
    return [remark for remark in data.source.remarks if not remark.kind.startswith(KIND)] + wild_values(data)


def _suspects(table: np.ndarray) -> np.ndarray:
    """The columns that are worth sorting."""
    if table.dtype.itemsize == 1 or table.shape[1] > WIDEST:
        return np.zeros(0, int)
    low, high = np.quantile(sample_of(table, SAMPLED_ROWS).astype(np.float64), [0.2, 0.8], axis=0)
    least, most = (np.array([pick(column) for column in table.T], np.float64) for pick in (np.min, np.max))
    far = np.maximum(most - high, low - least) > WILD * (high - low)
    return np.flatnonzero(far | _are_sentinels(least) | _are_sentinels(most))


def _are_sentinels(values: np.ndarray) -> np.ndarray:
    """As float32, which is how many logs hold them."""
    return np.isin(np.clip(values, -1e38, 1e38).astype(np.float32), SENTINELS.astype(np.float32))


def _doubt(data: Transitions, name: str, values: np.ndarray, is_reward: bool) -> Remark | None:
    distinct = np.unique(values).astype(np.float64)
    is_label = not is_reward and batches.shapes(data.observations) in ([()], [(1,)]) and not (distinct % 1).any()
    if is_label:  # states may be numbered in any way
        odd = _are_sentinels(distinct) & (distinct < 0) & (np.count_nonzero(distinct < 0) == 1) & (len(distinct) > 1)
    else:
        odd = _sentinels_apart(distinct, is_reward)
    what = "That looks like a code for a missing value, and it distorts the estimate."
    if not odd.any() and not is_label:
        odd = _far_apart(distinct, float(np.median(values)), WILD_REWARD if is_reward else WILD)
        what = "A value so far from the rest distorts the estimate, unless it is real."
    if not odd.any():
        return None
    rows = np.flatnonzero(np.isin(values.astype(np.float64), distinct[odd]))
    text = (
        f"{data.source.where(int(rows[0]))}: {name} is {values[rows[0]]:.10g}, while its other values lie between "
        f"{distinct[~odd][0]:.4g} and {distinct[~odd][-1]:.4g} (rows like this: {{rows}}). {what} {CURE}"
    )
    return Remark(KIND + name, text, len(rows), doubt=True)


def _sentinels_apart(distinct: np.ndarray, is_reward: bool) -> np.ndarray:
    """Those that lie well beyond the other values.

    A reward of 999 may be a price, and one of -99 a penalty, in a task that pays only a few fixed amounts.
    """
    marked = _are_sentinels(distinct)
    if is_reward:
        marked &= (distinct <= (-99 if len(distinct) > FEWEST_DISTINCT else -999)) | (distinct >= 9999)
    rest = distinct[~marked]
    if not len(rest):
        return np.zeros(len(distinct), bool)
    gaps = np.maximum(rest[0] - distinct, distinct - rest[-1])
    marked &= (distinct < 0) | (distinct > 4 * np.abs(rest).max())  # 99 beside 19 and 29 is a price
    return marked & (gaps > np.where(distinct < 0, 0.5, 2) * np.ptp(rest)) & ((distinct < 0) | (len(rest) > 1))


def _far_apart(distinct: np.ndarray, middle: float, factor: float) -> np.ndarray:
    """A few values, beyond a gap that dwarfs the range of all the others."""
    order = np.argsort(np.abs(distinct - middle), kind="stable")
    distances = np.abs(distinct - middle)[order]
    odd = np.zeros(len(distinct), bool)
    fewest = max(FEWEST_DISTINCT, int(0.8 * len(distinct)))
    gaps = np.flatnonzero(distances[fewest:] > 2 * factor * distances[fewest - 1 : -1])
    if len(gaps):
        odd[order[fewest + gaps[0] :]] = True
    return odd
