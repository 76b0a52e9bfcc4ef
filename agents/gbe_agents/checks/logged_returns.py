"""The mean of a log's own returns, in one pass; and the one check of any fit against it."""

import math
from collections.abc import Callable

import numpy as np

from gbe_agents.core.dataset import Dataset, in_pieces, joined_rows
from gbe_agents.core.question import Question
from gbe_agents.inference.allowances import Allowance, Reason
from gbe_agents.inference.contributions import Estimate
from gbe_agents.inference.evidence import RETURNS, Check, Verdict
from gbe_agents.inference.groups import COUNT, Positions, Rows, by_group, centred, with_positions
from gbe_agents.inference.intervals import GROUPS
from gbe_agents.inference.solution import Solution
from gbe_agents.td.completion import discounts_of
from gbe_agents.td.tally.limits import Limits
from gbe_agents.td.traces.returns import sums_behind
from gbe_gym.data.transitions import Transitions, weights_of, with_columns

FEWEST_RETURNS = 5  # whose returns show their own noise. With fewer, the behavior's value is all estimated.
NEGLIGIBLE = 0.01  # of the starts' weight, left at the cuts, for which the mean reward will do
ROWS_AT_ONCE = 2**16
SURE = 0.999  # the level at which a fit must miss the logged returns
MOST_MISSED = 0.1  # of the values' size. A smaller miss widens the interval, and is no warning.


def has_few_returns(data: Dataset, question: Question) -> bool:
    return question.is_return_from_starts and 0 < data.grouping.episodes < FEWEST_RETURNS


def logged_value(data: Dataset, question: Question, completion: Callable[[], Solution | None]) -> Estimate:
    """Return the mean return. `completion` is asked for the behavior's values only if the log lacks enough of it."""
    returns = _Returns(data, question, completion)
    for chunk, positions in with_positions(in_pieces(data, ROWS_AT_ONCE)):
        returns.add(chunk, positions)
    return returns.estimate()


def check_returns(logged: Estimate, fitted: Estimate, method: str) -> tuple[Verdict, float]:
    """Return the verdict on a fit's value of the behavior, and what it misses beyond doubt."""
    if not fitted.has_interval:
        return Verdict.untested(RETURNS, "The fit gives the behavior no interval."), 0.0
    gap = logged - fitted
    low, high = gap.interval(SURE)
    evidence = f"Solved for the behavior, {method} gives {fitted.value:.4g}, and the logged returns {logged.value:.4g}."
    if low <= 0 <= high:
        return Verdict.passed(RETURNS, evidence), 0.0
    if abs(gap.beyond_noise) <= MOST_MISSED * gap.size:
        return Verdict(Check(RETURNS, "failed", evidence)), gap.beyond_noise
    message = f"{evidence} So it may miss a candidate's return by as much."
    cure = "Add what is missing to the observations, such as the step's number, or pass richer features."
    return Verdict.failed(RETURNS, "misses_logged_returns", message, cure), gap.beyond_noise


class _Returns:
    """Sums by group. Each of `cuts` holds last rows, with the discount that was left after them as their weight."""

    def __init__(self, data: Dataset, question: Question, completion: Callable[[], Solution | None]) -> None:
        self.grouping = data.grouping
        self.question = question
        self.completion = completion
        self.over_episodes = question.is_return_from_starts and self.grouping.episodes > 0
        self.sums = np.zeros(COUNT)
        self.starts = np.zeros(COUNT)
        self.limits = Limits()
        self.counted_steps = 0.0  # the discounted number that the log holds
        self.totals = np.zeros(3)  # of the weights, the rewards and the discounts
        self.cuts: list[Rows] = []
        self.last: Rows | None = None  # of the chunk before, which may turn out to be a cut
        self.guessed = 0.0  # the size of what the mean reward has stood in for
        self.solution: Solution | None = None

    def add(self, chunk: Transitions, positions: Positions) -> None:
        discounts = discounts_of(chunk, self.question)
        weights = weights_of(chunk)
        self.limits |= Limits.of(chunk, discounts)
        discounts = discounts * ~chunk.terminated
        self.totals += weights.sum(), weights @ chunk.rewards, weights @ discounts
        if self.question.average:
            discounts = np.zeros(len(chunk))
        elif self.question.horizon is not None:
            discounts = discounts * (positions.steps + 1 < self.question.horizon)
        starts = weights * (positions.steps == 0) if self.over_episodes else weights
        carried = 0.0 if self.last is None else float(weights_of(self.last.data)[0])
        shares = sums_behind(starts, np.append(1.0, discounts[:-1]) * (positions.ages > 0), carried)
        groups = self._groups(chunk, positions)
        self.sums += by_group(groups, shares * chunk.rewards)
        self.starts += by_group(groups, starts)
        self.counted_steps += float(shares.sum())
        left = shares * discounts
        rows = Rows(with_columns(chunk, weights=left), positions)
        if positions.ages[0] == 0:
            self._cut_at_last()
        if len(cuts := np.flatnonzero((positions.ages[1:] == 0) & (left[:-1] > 0))):
            self.cuts.append(rows.at(cuts))
        self.last = rows.at(np.array([len(chunk) - 1]))
        if sum(len(one.data) for one in self.cuts) >= ROWS_AT_ONCE:
            self._complete()

    def estimate(self) -> Estimate:
        self._cut_at_last()
        self._complete()
        total = self.starts.sum() or 1.0
        contributions = centred(self.sums, self.starts) / total
        if self.solution is not None and self.solution.ledger is not None:
            ledger = self.solution.ledger
            missing = 1 - self.counted_steps / total / (ledger.weights.sum() or 1)
            contributions = contributions + float(np.clip(missing, 0, 1)) * ledger.of_errors
        return Estimate(
            value=float(self.sums.sum() / total),
            contributions={GROUPS: contributions},
            allowances={Reason.MISFIT: Allowance(own=self.guessed / total / 2)} if self.guessed else {},
            possible=self.limits.possible(self.question.reward_steps),
        )

    def _groups(self, data: Transitions, positions: Positions) -> np.ndarray:
        if self.over_episodes:
            return self.grouping.of_starts(data, positions)
        return self.grouping.groups(data, positions)

    def _cut_at_last(self) -> None:
        if self.last is not None and weights_of(self.last.data)[0] > 0:
            self.cuts.append(self.last)

    def _complete(self) -> None:
        """Add what would have followed the cuts so far."""
        if not self.cuts:
            return
        cuts, positions = joined_rows(self.cuts)
        self.cuts = []
        left = weights_of(cuts)
        solution = self.completion() if left.sum() >= NEGLIGIBLE * self.starts.sum() else None
        if solution is not None and solution.critic is not None and solution.estimate.has_interval:
            self.solution = solution
            amounts = left * solution.critic(cuts, positions).following
        else:
            amounts = left * self._at_the_mean_reward(positions)
            self.guessed += float(np.abs(amounts).sum())
        self.sums += by_group(self._groups(cuts, positions), amounts)

    def _at_the_mean_reward(self, positions: Positions) -> np.ndarray | float:
        """As if every later step paid the log's mean reward, and ended at its mean rate. All of that may be wrong."""
        reward, kept = self.totals[1:] / self.totals[0]
        horizon = self.question.horizon
        steps = math.inf if horizon is None else horizon - 1.0 - positions.steps
        return np.asarray(reward * (steps if kept == 1 else (1 - kept**steps) / (1 - kept)))
