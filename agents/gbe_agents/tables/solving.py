"""From one policy's action values to its solution: what each logged row contributes, summed over the whole log."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gbe_agents.core.dataset import Dataset, in_pieces
from gbe_agents.core.known_rewards import known_part
from gbe_agents.core.question import Question
from gbe_agents.inference.allowances import for_rare_outcomes
from gbe_agents.inference.contributions import Estimate
from gbe_agents.inference.distributions import Risk
from gbe_agents.inference.evidence import CriticValues
from gbe_agents.inference.groups import Positions, Rows, with_positions
from gbe_agents.inference.intervals import GROUPS
from gbe_agents.inference.ledger import Ledger, RowTerms
from gbe_agents.inference.return_chain import MOST_STEPS, Course, ReturnChain, StepWeights
from gbe_agents.inference.solution import Solution
from gbe_agents.nuisance.propensity import EstimatedBehavior, propensity_of
from gbe_agents.regression.least_squares import LeastSquares
from gbe_agents.regression.matrices import Products
from gbe_agents.tables.bellman import ActionValues, Equations, Stage
from gbe_agents.tables.rows import Continuation, EncodedRows, codes_at
from gbe_gym.data import batches
from gbe_gym.data.transitions import Transitions, weights_of

ROWS_AT_ONCE = 2**16


class _Block(NamedTuple):
    """Some rows, with what one policy and one objective add to them. `leverage` is 0 outside the fit."""

    rows: EncodedRows
    policy: Products
    continuation: Continuation
    rewards: np.ndarray
    leverage: np.ndarray | float


class TableSolver:
    """The action values come from the `fitted` rows. Where those are a sample, a pass over all the `data` follows.

    It adds the mean of the weighted TD errors, which leaves an error of the second order in the sample's noise. So the
    answer is as exact as a fit to all rows, in constant memory.
    """

    def __init__(
        self, data: Dataset, fitted: EncodedRows, least_squares: LeastSquares, rewards: np.ndarray, question: Question
    ) -> None:
        self.data = data
        self.question = question
        self.holds_all = len(fitted) == data.grouping.steps
        self.own = _Block(
            fitted, fitted.under(question), fitted.continuation(question), rewards, least_squares.leverage
        )
        self.equations = Equations(least_squares, self.own.continuation, self.own.policy)
        self.values = ActionValues(self.equations, rewards, question)
        self.start = self._start_features()
        self.visits = self.values.visits(self.start)

    def solution(self, from_sample: bool = False) -> Solution:
        """A solution `from_sample` makes no pass, and is only as exact as the fitted rows allow."""
        ledger = Ledger(self.data.grouping)
        value = self._direct_value()
        if self.holds_all or from_sample:
            ledger.add(self.own.rows.data, self.own.rows.positions, self.own_terms)
        else:
            for chunk, positions in with_positions(in_pieces(self.data, ROWS_AT_ONCE)):
                ledger.add(chunk, positions, self.influence(chunk, positions))
            value = (ledger.start_value if ledger.starts.any() else value) + float(ledger.errors.sum())
        estimate = Estimate(value=value, contributions=ledger.contributions(), has_interval=self.equations.is_solved)
        if self.values.horizon == 1:
            errors = self.own.rewards - self._taken(self.own, self.values.stages[0])
            pooled = float(np.mean(errors**2)) * ledger.squared_weights
            estimate = estimate.allowing(
                for_rare_outcomes(pooled, estimate.contributions[GROUPS], ledger.effective_rows)
            )
        return Solution(
            estimate=estimate,
            critic=_Critic(self),
            influence=self.influence,
            ledger=ledger,
            risk=self.risk,
            effective_rows=ledger.effective_rows,
        )

    @cached_property
    def own_terms(self) -> RowTerms:
        return self._terms(self.own, 1.0)

    def influence(self, data: Transitions, positions: Positions) -> RowTerms:
        if self.holds_all:
            return RowTerms(*batches.take(tuple(self.own_terms), positions.rows))
        return self._terms(self._block(data, positions), len(self.own.rows) / self.data.grouping.steps)

    def critic_values(self, data: Transitions, positions: Positions) -> CriticValues:
        if self.holds_all:
            return CriticValues(*batches.take(tuple(self._own_critic_values), positions.rows))
        return self._critic_values(self._block(data, positions))

    def state_visits(self) -> np.ndarray:
        """Return the policy's discounted visits to the state of each fitted row."""
        terms = self.own_terms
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
            starts=self.own_terms.starts,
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

    def _block(self, data: Transitions, positions: Positions) -> _Block:
        rows = EncodedRows(Rows(data, positions), self.own.rows.features)
        return _Block(rows, rows.under(self.question), rows.continuation(self.question), data.rewards, 0.0)

    def _starts(self, rows: EncodedRows) -> np.ndarray:
        """Return each row's weight among the starts. An average has none, and given ones are not among the rows."""
        question = self.question
        if question.average or not isinstance(question.start, str):
            return np.zeros(len(rows))
        if question.is_about_episode_starts and self.data.grouping.episodes:
            return np.asarray(weights_of(rows.data) * (rows.positions.steps == 0))
        return weights_of(rows.data)

    def _start_features(self) -> np.ndarray:
        rows, policy = self.own[:2]
        question = self.question
        if isinstance(question.start, str):
            starts = np.pad(self._starts(rows), (0, policy.rows - len(rows)))
            return policy.sums(starts / (starts.sum() or 1))
        acting = (
            EstimatedBehavior(propensity_of(self.data))
            if question.target is None
            else question.target.on_log(rows.data)
        )
        states = batches.conform(question.start, rows.data.observations)
        given = rows.features.matrix(rows.features.basis(states), codes_at(rows.features, acting, states, question))
        return given.sums(np.full(given.rows, 1 / given.rows))

    def _direct_value(self) -> float:
        if self.question.average:
            return self.values.gain
        stage = self.values.stages[-1]
        return stage.level + float(self.start @ stage.theta)

    def _terms(self, block: _Block, scale: float) -> RowTerms:
        """`scale` is the share of the log that the fitted rows are."""
        rows, policy, continuation = block[:3]
        weights = np.zeros(len(rows))
        errors = np.zeros(len(rows))
        for stage, ratios, carried in self.visits:
            own = rows.logged.times(ratios)
            following, predicted = self._following(block, stage)
            weights += own
            errors += own * (block.rewards + following - self._taken(block, stage))
            if carried is not ratios:  # the second regression's errors
                errors += rows.logged.times(carried - ratios) * continuation.went_on * (following - predicted)
        sizes = scale * weights_of(rows.data)
        values = self.values.stages[-1].level + policy.times(self.values.stages[-1].theta)[: len(rows)]
        return RowTerms(self._starts(rows), values, sizes * weights, sizes * errors / (1 - block.leverage))

    def _taken(self, block: _Block, stage: Stage) -> np.ndarray:
        return stage.level + block.rows.logged.times(stage.theta)

    def _following(self, block: _Block, stage: Stage) -> tuple[np.ndarray, np.ndarray]:
        """Return the discounted value of what follows each row, and the second regression's prediction of that."""
        continuation = block.continuation
        level = continuation.discounts * stage.level_after
        if not stage.after.any():
            return level, level
        following = level + continuation.next_values(block.policy, stage.after)
        if not (continuation.broken.any() or stage.onward.any()):
            return following, following
        predicted = level + block.rows.logged.times(self.equations.onward_of(stage))
        return np.where(continuation.broken, predicted, following), predicted

    @cached_property
    def _own_critic_values(self) -> CriticValues:
        return self._critic_values(self.own)

    def _critic_values(self, block: _Block) -> CriticValues:
        """Each row has as many steps left as its place in its episode says. Its Q is what the other rows predict."""
        rows, policy, continuation = block[:3]
        stages = self.values.stages
        lefts = np.clip(len(stages) - rows.positions.steps, 1, len(stages))
        state, taken, following = np.zeros((3, len(rows)))
        for left in np.unique(lefts).tolist():
            own = np.flatnonzero(lefts == left)
            stage = stages[left - 1]
            logged = rows.logged.take(own)
            state[own] = stage.level + policy.take(own).times(stage.theta)
            taken[own] = stage.level + logged.times(stage.theta)
            after = policy.take(continuation.following[own]).times(stage.after)
            if (broken := continuation.broken[own]).any():
                predicted = logged.times(self.equations.onward_of(stage)) / continuation.discounts[own].clip(1e-9)
                after = np.where(broken, predicted, after)
            following[own] = stage.level_after + after
        errors = block.rewards + continuation.discounts * following - taken
        return CriticValues(state, taken - errors * block.leverage / (1 - block.leverage), following)


class _Critic(NamedTuple):
    """It counts no parameters, since it leaves each row out of its own prediction."""

    solver: TableSolver
    parameters: int = 0

    def __call__(self, data: Transitions, positions: Positions) -> CriticValues:
        return self.solver.critic_values(data, positions)
