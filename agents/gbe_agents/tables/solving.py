"""From one policy's action values to its solution: what each logged row contributes, summed over the whole log."""

import math
import operator
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np

from gbe_agents.core.dataset import Dataset, in_pieces
from gbe_agents.core.known_rewards import known_part
from gbe_agents.core.question import Question
from gbe_agents.inference.allowances import Allowance, Allowances, Reason, for_rare_outcomes
from gbe_agents.inference.contributions import Estimate
from gbe_agents.inference.distributions import Risk
from gbe_agents.inference.evidence import CriticValues
from gbe_agents.inference.groups import Offset, Positions, with_positions
from gbe_agents.inference.intervals import GROUPS
from gbe_agents.inference.ledger import Ledger, RowTerms
from gbe_agents.inference.return_chain import MOST_STEPS, Course, ReturnChain, StepWeights
from gbe_agents.inference.solution import Solution
from gbe_agents.nuisance.propensity import EstimatedBehavior, propensity_of
from gbe_agents.regression.least_squares import LeastSquares
from gbe_agents.regression.terms import Constant, Main
from gbe_agents.tables.behavior import TableBehavior
from gbe_agents.tables.bellman import ActionValues, Equations, Visit
from gbe_agents.tables.leftover import leftover_of
from gbe_agents.tables.rows import EncodedRows, codes_at
from gbe_agents.tables.weighing import Block, Weighed, Weigher, start_weights
from gbe_gym.data import batches
from gbe_gym.data.transitions import Transitions, weights_of

ROWS_AT_ONCE = 2**16
FEWEST_GIVEN = 1000  # Fewer given starts are repeated, since no interval has the noise of the actions drawn in them.

# The correction is taken in the share z^2 / (z^2 + this), where z is its size in its own standard errors. So one of
# two standard errors counts by half, and one that is all noise adds under a tenth of its variance.
CORRECTION_DOUBT = 4.0


class TableSolver:
    """The action values come from the `fitted` rows. Where those are a sample, a pass over all the `data` follows.

    It adds the mean of the weighted TD errors, which leaves an error of the second order in the sample's noise. So the
    answer is as exact as a fit to all rows, in constant memory. With a `behavior`, importance weights correct it.
    """

    def __init__(
        self,
        data: Dataset,
        fitted: EncodedRows,
        least_squares: LeastSquares,
        rewards: np.ndarray,
        question: Question,
        behavior: TableBehavior | None,
    ) -> None:
        self.data = data
        self.question = question
        self.holds_all = len(fitted) == data.grouping.steps
        self.own = Block(
            fitted,
            fitted.under(question),
            fitted.continuation(question),
            rewards,
            least_squares.leverage,
            None if behavior is None else behavior.of_sample,
        )
        self.equations = Equations(least_squares, self.own.continuation, self.own.policy)
        self.values = ActionValues(self.equations, rewards, question)
        if not self.holds_all:
            self.values.stages = [self.equations.completed(stage) for stage in self.values.stages]
        self.start = self._start_features()
        visits = self.values.visits(self.start)
        state_ratios = [] if behavior is None else self._state_ratios(visits)
        scale = len(fitted) / data.grouping.steps
        self.weigher = Weigher(
            fitted.features,
            question,
            data.grouping,
            self.values.stages,
            visits,
            state_ratios,
            None if behavior is None else behavior.chances,
            scale,
        )

    def solution(self, from_sample: bool = False) -> Solution:
        """A solution `from_sample` makes no pass, and is only as exact as the fitted rows allow."""
        own, added = self._sums(from_sample)
        value = self.values.value_of(self.start)
        to_add = float(added.errors.sum())
        if not (self.holds_all or from_sample):
            value = (own.start_value if own.starts.any() else value) + float(own.errors.sum())
        elif self.weigher.behavior is not None:  # under penalties, the fit's own weighted errors do not quite sum to 0
            to_add += float(self._own_terms.own.errors @ (1 - self.equations.least_squares.leverage))
        correction = Estimate(value=to_add, contributions={GROUPS: added.of_errors})
        share = correction.value**2 / (correction.value**2 + CORRECTION_DOUBT * correction.standard_error**2 or 1)
        leftover = leftover_of(self.values, self.own, self.start, self.question)
        estimate = Estimate(
            value=value + leftover.shift, contributions=own.contributions(), has_interval=self.equations.is_solved
        )
        estimate = replace(estimate + correction * share, size=0.0)
        estimate = estimate.allowing(
            self._allowances(estimate, own, math.hypot((1 - share) * correction.value, leftover.margin))
        )
        return Solution(
            estimate=estimate,
            critic=_Critic(self),
            influence=partial(self._influence, share),
            ledger=own,
            risk=self.risk,
            effective_rows=own.effective_rows,
        )

    def critic_values(self, data: Transitions, positions: Positions) -> CriticValues:
        if self.holds_all:
            return CriticValues(*batches.take(tuple(self._own_critic_values), positions.rows))
        return self.weigher.critic_values(self.weigher.block(data, positions))

    @cached_property
    def _own_terms(self) -> Weighed:
        return replace(self.weigher, scale=1.0).weighed(self.own)

    @cached_property
    def _own_critic_values(self) -> CriticValues:
        return self.weigher.critic_values(self.own)

    def _sums(self, from_sample: bool) -> tuple[Ledger, Ledger]:
        """Return those of the rows' terms under the fit's own weights, and of what importance weights add."""
        if self.holds_all or from_sample:
            rows = self.own.rows
            own, added = (Ledger(self.data.grouping).add(rows.data, rows.positions, one) for one in self._own_terms)
        else:
            parts = self.data.by_shard(partial(_ledgers, self.weigher))
            own, added = (reduce(operator.add, ledgers) for ledgers in zip(*parts, strict=True))
        return own, added

    def _influence(self, share: float, data: Transitions, positions: Positions) -> RowTerms:
        if self.holds_all:
            return RowTerms(*batches.take(tuple(self._own_terms.blended(share)), positions.rows))
        return self.weigher.weighed(self.weigher.block(data, positions)).blended(share)

    def _state_ratios(self, visits: list[Visit]) -> list[np.ndarray]:
        """Return the regression of each visit's weights on the state's lines and labels.

        With richer features a row's own action and survival would raise the ratio of its state, and bias the
        correction.
        """
        least_squares = self.equations.least_squares
        is_kept = self.own.rows.features.of_kind(Constant | Main)
        is_kept[least_squares.matrix.dense.mask[0].sum() :] = False  # those times the action
        of_states = least_squares.without(~is_kept, cells=True)
        return [of_states.solve(least_squares.gram_times(visit.ratios)) for visit in visits]

    def _allowances(self, estimate: Estimate, ledger: Ledger, misfit: float) -> Allowances:
        allowances = {Reason.MISFIT: Allowance(own=misfit)}
        if self.values.horizon != 1:
            return allowances
        errors, _ = self.own.residuals(self.values.stages)
        pooled = float(np.mean(errors**2)) * ledger.squared_weights
        return {**allowances, **for_rare_outcomes(pooled, estimate.contributions[GROUPS], ledger.effective_rows)}

    def state_visits(self) -> np.ndarray:
        """Return the policy's discounted visits to the state of each fitted row."""
        terms = self._own_terms.own
        arrivals = self.own.continuation.arrivals(terms.weights, self.own.policy.rows)[: len(terms.weights)]
        if self.question.average:
            return arrivals
        starts = terms.starts if terms.starts.any() else weights_of(self.own.rows.data)
        return np.asarray(starts / starts.sum() + arrivals)

    def risk(self, shares: Sequence[float], first_weights: np.ndarray | None = None) -> Risk:
        """For a single step, `first_weights` may replace the fit's."""
        rows, policy, continuation = self.own[:3]
        data = rows.data
        course = Course(
            starts=self._own_terms.own.starts,
            states=np.arange(len(rows)),
            following=np.where(continuation.went_on, continuation.following, -1),
            paid=policy.times(self.equations.least_squares.regress(self.own.rewards - self.own.rewards.mean())),
            discount=float(continuation.discounts.max()),
            is_complete=self.values.horizon is not None,
        )
        steps = self._step_weights(first_weights)
        groups = self.data.grouping.groups(data, rows.positions)
        return ReturnChain(course, steps, *known_part(data), groups).risk(shares)

    def _step_weights(self, first_weights: np.ndarray | None) -> Iterator[StepWeights]:
        """Rows that broke off have handed their weights to those that went on."""
        rows, policy, continuation = self.own[:3]
        for step, visit in enumerate(self.values.step_by_step(self.start, self.values.horizon or MOST_STEPS)):
            weights = rows.logged.times(visit.ratios)
            if step + 1 != self.values.horizon:
                weights = np.where(
                    continuation.went_on, rows.logged.times(visit.carried), weights * ~continuation.broken
                )
            weights = weights * weights_of(rows.data) if first_weights is None else first_weights
            yield StepWeights(weights, visit.stage.level + policy.times(visit.stage.theta))

    def _start_features(self) -> np.ndarray:
        rows, policy = self.own[:2]
        question = self.question
        if isinstance(question.start, str):
            starts = np.pad(start_weights(rows, question, self.data.grouping), (0, policy.rows - len(rows)))
            return policy.sums(starts / (starts.sum() or 1))
        states = batches.conform(question.start, rows.data.observations)
        count = batches.length(states)
        states = batches.take(states, np.tile(np.arange(count), math.ceil(FEWEST_GIVEN / count)))
        given = rows.features.matrix(rows.features.basis(states, None), self._codes_at(states))
        return given.sums(np.full(given.rows, 1 / given.rows))

    def _codes_at(self, states: batches.Batch) -> np.ndarray:
        """Return the codes of what is done in states that need not be logged."""
        rows = self.own.rows
        if self.question.target is not None:
            return codes_at(rows.features, self.question.target.on_log(rows.data), states, self.question)
        propensity = propensity_of(self.data)
        if propensity.known is not None:
            return rows.features.mean_codes(propensity.expected(states), propensity.known)
        return codes_at(rows.features, EstimatedBehavior(propensity), states, self.question)


def _ledgers(weigher: Weigher, chunks: Iterable[Transitions], first: Offset) -> tuple[Ledger, Ledger]:
    ledgers = Ledger(weigher.grouping), Ledger(weigher.grouping)
    for chunk, positions in with_positions(in_pieces(chunks, ROWS_AT_ONCE), first):
        for ledger, terms in zip(ledgers, weigher.weighed(weigher.block(chunk, positions)), strict=True):
            ledger.add(chunk, positions, terms)
    return ledgers


class _Critic(NamedTuple):
    """It counts no parameters, since it leaves each row out of its own prediction."""

    solver: TableSolver
    parameters: int = 0

    def __call__(self, data: Transitions, positions: Positions) -> CriticValues:
        return self.solver.critic_values(data, positions)
