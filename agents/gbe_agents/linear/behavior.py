"""The value of the policy that wrote the log, for the same question as the candidates'.

It is the mean of the logged returns, which assumes nothing. Only what the log does not hold is estimated: what would
have followed where an episode was cut off or its record broke off.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from gbe_agents.checks.limits import Limits
from gbe_agents.core.completion import discounts_of
from gbe_agents.core.dataset import Dataset, in_pieces
from gbe_agents.core.question import Question
from gbe_agents.inference.allowances import Allowance, Reason
from gbe_agents.inference.estimate import Estimate
from gbe_agents.inference.groups import COUNT, by_group, centred, with_positions
from gbe_agents.inference.intervals import GROUPS
from gbe_agents.traces.returns import sums_behind
from gbe_gym.data import batches
from gbe_gym.data.transitions import Transitions, concatenate, select, weights_of, with_columns
from gbe_gym.features.defaults import look_like_images

FEWEST_EPISODES = 5  # whose returns show their own noise. With fewer, the value is all estimated.
NEGLIGIBLE = 0.01  # of the starts' weight, left at the cuts, for which the mean reward will do
MOST_CUTS, MOST_COLUMNS, ROWS_AT_ONCE = 200_000, 300, 2**16


@dataclass
class _Returns:
    """One pass over the log.

    Each of `cuts` holds last rows, as their weight the discount that was left, and their step.
    """

    sums: np.ndarray = field(default_factory=lambda: np.zeros(COUNT))
    starts: np.ndarray = field(default_factory=lambda: np.zeros(COUNT))
    cuts: list[tuple[Transitions, np.ndarray, np.ndarray]] = field(default_factory=list)
    left: float = 0.0  # summed over all cuts, also those beyond the ones kept
    limits: Limits = field(default_factory=Limits)
    totals: np.ndarray = field(default_factory=lambda: np.zeros(3))  # of the weights, the rewards and the discounts

    def cut(self, rows: Transitions, steps: np.ndarray, groups: np.ndarray) -> None:
        self.left += float(weights_of(rows).sum())
        if len(rows) and sum(len(one[0]) for one in self.cuts) < MOST_CUTS:
            self.cuts.append((rows, steps, groups))


def behavior_value(data: Dataset, question: Question, rough: bool = False) -> Estimate | None:
    """`data` must be repeatable. None where that needs features, and there are none. A `rough` value fits none."""
    if "behavior" not in data.shared:
        data.shared["behavior"] = _value(data, question, not rough and _has_features(data))
    found: Estimate | None = data.shared["behavior"]
    return found


def _value(data: Dataset, question: Question, has_features: bool) -> Estimate | None:
    if question.average:
        return _mean_reward(data)
    over_episodes = question.is_about_episode_starts and data.grouping.episodes > 0
    returns = _summed(data, question, over_episodes)
    possible = returns.limits.possible(question.horizon)
    if not isinstance(question.start, str) or (over_episodes and data.grouping.episodes < FEWEST_EPISODES):
        return replace(_from_features(data, question), possible=possible) if has_features else None
    total = returns.starts.sum()
    logged = Estimate(
        value=returns.sums.sum() / total, contributions={GROUPS: centred(returns.sums, returns.starts) / total}
    )
    if returns.left > 0:
        is_small = returns.left < NEGLIGIBLE * total or not has_features
        logged += _by_the_mean(returns, question) if is_small else _by_features(returns, data, question)
    return replace(logged, possible=possible, size=0.0)


def _mean_reward(data: Dataset) -> Estimate:
    sums, sizes = np.zeros((2, COUNT))
    for chunk, positions in with_positions(data):
        groups = data.grouping.groups(chunk, positions)
        weights = weights_of(chunk)
        sums = sums + by_group(groups, weights * chunk.rewards)
        sizes = sizes + by_group(groups, weights)
    return Estimate(value=sums.sum() / sizes.sum(), contributions={GROUPS: centred(sums, sizes) / sizes.sum()})


def _summed(data: Dataset, question: Question, over_episodes: bool) -> _Returns:
    found, carried, last = _Returns(), 0.0, None
    for chunk, positions in with_positions(in_pieces(data, ROWS_AT_ONCE)):
        discounts = discounts_of(chunk, question)
        weights = weights_of(chunk)
        found.limits |= Limits.of(chunk, discounts)
        discounts = discounts * ~chunk.terminated
        found.totals += weights.sum(), weights @ chunk.rewards, weights @ discounts
        if question.horizon is not None:
            discounts = discounts * (positions.steps + 1 < question.horizon)
        starts = weights * (positions.steps == 0) if over_episodes else weights
        shares = sums_behind(starts, np.append(1.0, discounts[:-1]) * (positions.ages > 0), carried)
        groups = (data.grouping.of_starts if over_episodes else data.grouping.groups)(chunk, positions)
        found.sums += by_group(groups, shares * chunk.rewards)
        found.starts += by_group(groups, starts)
        if last is not None and positions.ages[0] == 0:
            found.cut(*last)
        left = shares * discounts
        rows = np.flatnonzero((positions.ages[1:] == 0) & (left[:-1] > 0))
        final = np.flatnonzero(left[-1:]) + len(left) - 1
        chunk = with_columns(chunk, weights=shares)
        found.cut(with_columns(select(chunk, rows), discounts=discounts[rows]), positions.steps[rows], groups[rows])
        last = with_columns(select(chunk, final), discounts=discounts[final]), positions.steps[final], groups[final]
        carried = left[-1]
    if last is not None:
        found.cut(*last)
    return found


def _has_features(data: Dataset) -> bool:
    observations = data.first[:1].observations
    return not look_like_images(batches.shapes(observations)) and batches.flatten(observations).size <= MOST_COLUMNS


def _joined(returns: _Returns, horizon: int | None) -> tuple[Transitions, np.ndarray, np.ndarray, np.ndarray]:
    """The rows at the cuts, their shares of the starts' weight, their steps left (0 with no horizon), and their
    groups."""
    rows, steps, groups = zip(*returns.cuts, strict=True)
    cuts = concatenate(rows)
    shares = weights_of(cuts) * returns.left / weights_of(cuts).sum() / returns.starts.sum()
    return (
        cuts,
        shares,
        horizon - np.concatenate(steps) if horizon else np.zeros(len(cuts), int),
        np.concatenate(groups),
    )


def _by_the_mean(returns: _Returns, question: Question) -> Estimate:
    """As if every later step paid the log's mean reward, and ended at its mean rate. All of that may be wrong."""
    cuts, shares, lefts, groups = _joined(returns, question.horizon)
    reward, kept = returns.totals[1:] / returns.totals[0]
    steps = lefts - 1.0 if question.horizon else math.inf
    amounts = shares * cuts.discounts * reward * (steps if kept == 1 else (1 - kept**steps) / (1 - kept))
    return Estimate(
        value=float(amounts.sum()),
        contributions={GROUPS: centred(by_group(groups, amounts), returns.starts)},
        allowances={Reason.MISFIT: Allowance(own=float(np.abs(amounts).sum()) / 2)},
    )


def _by_features(returns: _Returns, data: Dataset, question: Question) -> Estimate:
    from gbe_agents.linear.learned.fit import fit_of

    fit = fit_of(data, question)
    cuts, shares, lefts, groups = _joined(returns, question.horizon)
    values = fit.values(fit.behavior, fit.data.rewards[:, None])
    features = fit.of_rows(cuts)
    amounts = np.zeros(len(cuts))
    starts = {}
    for left in np.unique(lefts).tolist():
        rows = np.flatnonzero(lefts == left)
        amounts[rows] = shares[rows] * features.take(rows).times(values.onward(left or None))[:, 0]
        starts[left or None] = features.take(rows).sums(shares[rows, None])
    noise = fit.by_group(values.sway(starts, with_first_reward=False).terms[:, 0], data.grouping)
    contributions = {GROUPS: centred(by_group(groups, amounts), returns.starts) + noise}
    return Estimate(value=float(amounts.sum()), contributions=contributions, has_interval=values.is_solved)


def _from_features(data: Dataset, question: Question) -> Estimate:
    """Where there are no returns to take the mean of."""
    from gbe_agents.linear.learned.fit import fit_of

    fit = fit_of(data, question)
    starts = question.start
    if isinstance(starts, str):
        starts = batches.take(fit.data.observations, np.flatnonzero(fit.positions.steps == 0))
    features = fit.at(batches.conform(starts, fit.data.observations), None)
    values = fit.values(fit.behavior, fit.data.rewards[:, None])
    mean = features.sums(np.full((features.rows, 1), 1 / max(features.rows, 1)))
    noise = fit.by_group(values.sway({None: mean}).terms[:, 0], data.grouping)
    value = float(mean[:, 0] @ values.stage().theta[:, 0])
    return Estimate(value=value, contributions={GROUPS: noise}, has_interval=values.is_solved)
