"""Correcting a critic from each episode's start, under the paper's bounded trace.

    z_t = min(w_{t-1}, C)        w_t = z_t rho_t        w_{-1} = 1
    value(C) = mean of V(S_0)  +  sum over t of gamma^t (sum of w_t delta_t) / (sum of w_t)
    delta_t = R_t + gamma V(S_{t+1}) - Q(S_t, A_t)

The inner sums are over episodes. One that has ended keeps its last weight, and has delta 0. If the critic is right,
the correction has mean 0 under every bound C. With no bound this is the weighted doubly robust estimator (Thomas and
Brunskill 2016), which is right whatever the critic and whatever the observations hide, but noisy.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from gbe_agents.core.dataset import Dataset, in_pieces
from gbe_agents.core.question import Question
from gbe_agents.inference.evidence import Critic, CriticValues
from gbe_agents.inference.groups import COUNT, by_group, with_positions
from gbe_agents.td.completion import completed, discounts_of
from gbe_gym.data import batches
from gbe_gym.data.transitions import select, weights_of

BOUNDS = (1.0, 3.0, 10.0, 30.0, 100.0, math.inf)
MOST_SLOTS = 1000  # of the sums. In longer episodes a few neighbouring steps share one, and are normalized together.
NEGLIGIBLE = 1e-5  # a discount from the start, at which the later steps no longer count
ROWS_AT_ONCE = 2**15
NUMBERS_AT_ONCE = 2**22
LARGEST_WEIGHT = 1e100


class Corrections(NamedTuple):
    """What each of `BOUNDS` adds to the critic's mean value over the starts.

    Attributes:
        amounts: Shape (bounds,).
        covariance: Of their noise, from the weights and the TD errors' pooled variance, shape (bounds, bounds). The
            sample's own spread is far too small where a few episodes carry the weight.
        contributions: By jackknife, to the critic's value (row 0) and to each corrected one, shape (1 + bounds,
            groups).
        effective_episodes: How many episodes each bound's weights amount to.
        effective_returns: The same for the weights at the episodes' ends, under no bound.
        total_weight: The sum of those weights.
        sampling: The forms of importance sampling, by name. The critic only completes episodes that were cut off.
        unfinished: The mean discount that was left where the episodes were cut off before the question's end.
    """

    critic: float
    amounts: np.ndarray
    covariance: np.ndarray
    contributions: np.ndarray
    effective_episodes: np.ndarray
    effective_returns: float
    total_weight: float
    sampling: dict[str, float]
    unfinished: float
    episodes: int


class _Rows(NamedTuple):
    steps: np.ndarray
    groups: np.ndarray
    sizes: np.ndarray  # the weight of each row's episode
    ratios: np.ndarray
    errors: np.ndarray
    rewards: np.ndarray
    discounts: np.ndarray
    following: np.ndarray


class _Sums(NamedTuple):
    """Each has the slot on its first axis. Weights include those of the episodes themselves."""

    weights: np.ndarray  # by group and bound, of the episodes that reach this slot, as a mean over its steps
    ended: np.ndarray  # the same, of those that ended in the slot before
    errors: np.ndarray  # the same, of w delta, discounted
    products: np.ndarray  # by two bounds, of their z
    squares: np.ndarray  # of rho delta, discounted
    counts: np.ndarray
    sizes: np.ndarray  # of the episodes' own weights, squared
    rewards: np.ndarray  # of w R, discounted, under no bound; and where an episode is cut off, of what would follow


class _Episode(NamedTuple):
    """The one under way. The arrays change in place."""

    weights: np.ndarray  # by bound
    place: np.ndarray  # its group, and its length
    slot_steps: int
    numbers: np.ndarray  # at the places below


# The last three are summed over all episodes so far.
DISCOUNT, SIZE, RETURN, FOLLOWING, UNFINISHED, WEIGHTED_RETURNS, SQUARED_WEIGHTS = range(7)


def corrections(data: Dataset, question: Question, critic: Critic | None) -> Corrections | None:
    """Make one pass in constant memory, for a question about one target. Return None if no episode starts."""
    slot_steps = math.ceil(_steps_that_count(data, question) / MOST_SLOTS)
    slots = math.ceil(_steps_that_count(data, question) / slot_steps)
    last = min(question.horizon or math.inf, slots * slot_steps)
    sums = _empty_sums(slots + 1)
    episode = _Episode(np.zeros(len(BOUNDS)), np.zeros(2, np.int64), slot_steps, np.zeros(7))
    starts = np.zeros(COUNT)
    start_values = np.zeros(COUNT)
    episodes = 0
    horizon = question.horizon or -1
    size = min(ROWS_AT_ONCE, NUMBERS_AT_ONCE // batches.flatten(data.first[:1].observations).size + 1)
    for chunk, positions in with_positions(in_pieces(data, size)):
        counted = np.flatnonzero((positions.steps >= 0) & (positions.steps < last))
        if not len(counted):
            continue
        if len(counted) < len(chunk):
            chunk = select(chunk, counted)
            positions = positions.at(counted)
        chunk = completed(chunk, question)
        values = CriticValues(*np.zeros((3, len(chunk)))) if critic is None else critic(chunk, positions)
        discounts = chunk.discounts * ~chunk.terminated
        rows = _Rows(
            steps=positions.steps,
            groups=data.grouping.of_starts(chunk, positions),
            sizes=weights_of(chunk),
            ratios=np.asarray(chunk.target_probs) / chunk.behavior_probs,
            errors=chunk.rewards + discounts * values.following - values.taken,
            rewards=chunk.rewards,
            discounts=discounts,
            following=values.following.astype(float),
        )
        _add(rows, np.array(BOUNDS), horizon, episode, sums)
        firsts = np.flatnonzero(positions.steps == 0)
        episodes += len(firsts)
        starts += by_group(rows.groups[firsts], rows.sizes[firsts])
        start_values += by_group(rows.groups[firsts], rows.sizes[firsts] * values.state[firsts])
    if not starts.any():
        return None
    _close(episode, horizon, sums)
    return _summed_up(sums, starts, start_values, episode.numbers, episodes)


def _steps_that_count(data: Dataset, question: Question) -> int:
    steps = min(question.horizon or data.longest, data.longest)
    discount = float(discounts_of(data.first_rows(ROWS_AT_ONCE), question).max())
    if 0 < discount < 1:
        return min(steps, math.ceil(math.log(NEGLIGIBLE) / math.log(discount)))
    return steps


def _empty_sums(slots: int) -> _Sums:
    in_groups = np.zeros((3, slots, COUNT, len(BOUNDS)))
    products = np.zeros((slots, len(BOUNDS), len(BOUNDS)))
    return _Sums(*in_groups, products, *np.zeros((4, slots)))  # type: ignore[call-arg]


@njit(cache=True)
def _add(rows: _Rows, bounds: np.ndarray, horizon: int, episode: _Episode, sums: _Sums) -> None:
    weights, own, traces = episode.weights, episode.numbers, np.empty(len(bounds))
    for row in range(len(rows.steps)):
        step = rows.steps[row]
        group = rows.groups[row]
        ratio = rows.ratios[row]
        size = rows.sizes[row]
        slot = step // episode.slot_steps
        if step == 0:
            _close(episode, horizon, sums)
            weights[:] = 1.0
            own[DISCOUNT], own[SIZE], own[RETURN], episode.place[0] = 1.0, size, 0.0, group
        error = own[DISCOUNT] * rows.errors[row]
        for k in range(len(bounds)):
            trace = min(weights[k], bounds[k], LARGEST_WEIGHT)
            traces[k] = size * trace
            weights[k] = trace * ratio
            sums.weights[slot, group, k] += size * weights[k] / episode.slot_steps
            sums.errors[slot, group, k] += size * weights[k] * error
            for other in range(k + 1):
                sums.products[slot, k, other] += traces[k] * traces[other]
        sums.squares[slot] += (ratio * error) ** 2
        sums.counts[slot] += 1
        sums.sizes[slot] += size**2
        sums.rewards[slot] += size * weights[-1] * own[DISCOUNT] * rows.rewards[row]
        own[RETURN] += own[DISCOUNT] * rows.rewards[row]
        own[DISCOUNT] *= rows.discounts[row]
        own[FOLLOWING] = rows.following[row]
        episode.place[1] = step + 1


@njit(cache=True)
def _close(episode: _Episode, horizon: int, sums: _Sums) -> None:
    (group, length), own = episode.place, episode.numbers
    slot = max(length - 1, 0) // episode.slot_steps
    rest_of_slot = -length % episode.slot_steps / episode.slot_steps
    for k in range(len(episode.weights)):
        sums.weights[slot, group, k] += own[SIZE] * episode.weights[k] * rest_of_slot
        sums.ended[slot + 1, group, k] += own[SIZE] * episode.weights[k]
    left = own[DISCOUNT] if length != horizon else 0.0
    own[SQUARED_WEIGHTS] += (own[SIZE] * episode.weights[-1]) ** 2
    own[UNFINISHED] += own[SIZE] * left
    own[WEIGHTED_RETURNS] += own[SIZE] * episode.weights[-1] * (own[RETURN] + left * own[FOLLOWING])
    sums.rewards[slot] += own[SIZE] * episode.weights[-1] * left * own[FOLLOWING]


def _summed_up(
    sums: _Sums, starts: np.ndarray, start_values: np.ndarray, numbers: np.ndarray, episodes: int
) -> Corrections:
    last_weights = sums.ended[..., -1].sum()
    sums = _Sums(*(part[: np.count_nonzero(sums.counts)] for part in sums))
    weights = sums.weights + sums.ended.cumsum(axis=0)
    total = starts.sum()
    totals = weights.sum(axis=1)
    errors = sums.errors.sum(axis=1)
    inverse = _over(np.ones_like(totals), totals)
    variances = sums.squares / sums.counts
    products = sums.products + np.tril(sums.products, -1).transpose(0, 2, 1)
    covariance = np.einsum("t,tk,tl,tkl->kl", variances, inverse, inverse, products)
    # Where every weight has vanished the log says nothing of a step, which counts as one episode's noise.
    covariance += np.diag((variances * sums.counts / episodes) @ (totals == 0))
    critic = start_values.sum() / total
    amounts = (errors * inverse).sum(axis=0)
    without_group = _over(errors[:, None] - sums.errors, totals[:, None] - weights).sum(axis=0)
    critics = _over(start_values.sum() - start_values, total - starts)
    values = np.vstack([critics, critics + without_group.T])
    used = starts > 0
    contributions = (values[:, used].mean(axis=1, keepdims=True) - values) * used * math.sqrt(1 - 1 / used.sum())
    unweighted = variances @ sums.sizes / total**2  # the variance if every trace were 1
    effective = episodes * np.minimum(_over(np.full(len(BOUNDS), unweighted), np.diag(covariance)), 1)
    sampling = {
        "per_decision_is": sums.rewards.sum() / total,
        "weighted_is": numbers[WEIGHTED_RETURNS] / (last_weights or math.inf),
        "weighted_per_decision_is": sums.rewards @ inverse[:, -1],
    }
    return Corrections(
        critic=float(critic),
        amounts=amounts,
        covariance=covariance,
        contributions=contributions,
        effective_episodes=effective if unweighted else np.full(len(BOUNDS), episodes),
        effective_returns=float(last_weights**2 / (numbers[SQUARED_WEIGHTS] or 1)),
        total_weight=float(last_weights),
        sampling={name: float(value) for name, value in sampling.items()},
        unfinished=float(numbers[UNFINISHED] / total),
        episodes=episodes,
    )


def _over(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """0 where the bottom has vanished."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 1e-100)
