"""The fit of the method for tables: features and their equations, which serve every policy and set of starts."""

from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from gbe_agents.checks.logged_returns import has_few_returns
from gbe_agents.core.dataset import Dataset
from gbe_agents.core.fit import Fit, Signal, paying
from gbe_agents.core.question import Question
from gbe_agents.inference.groups import Rows, with_positions
from gbe_agents.inference.solution import Solution
from gbe_agents.regression.features import Features, Sample
from gbe_agents.regression.least_squares import LeastSquares
from gbe_agents.tables.behavior import TableBehavior
from gbe_agents.tables.judging import FIRST_STEPS, TOO_MANY_TERMS, TableJudge
from gbe_agents.tables.limits import beyond_the_limits
from gbe_agents.tables.misfit import with_misfit_checked
from gbe_agents.tables.one_step import first_steps, is_one_step, ratio_weights, weighted
from gbe_agents.tables.rows import EncodedRows
from gbe_agents.tables.solving import TableSolver
from gbe_agents.td.completion import discounts_of
from gbe_agents.td.traces.returns import sums_ahead
from gbe_gym.data import batches
from gbe_gym.data.transitions import is_discrete, weights_of, with_columns

FITTED_ROWS = 250_000  # whose features are held in memory. The other rows count as much, in a pass of their own.
ROUGH_ROWS = 100_000  # of a fit that only completes the behavior's episodes
LOOKING_AHEAD = 0.95  # the discount of the return to come that an average's features should predict


class _Regression(NamedTuple):
    rows: EncodedRows
    least_squares: LeastSquares


class TableFit(Fit):
    """`name` is what reports call it. A rough fit answers from its sample alone, and is not judged."""

    is_anchored = True
    explains_rows = True

    def __init__(self, data: Dataset, question: Question, name: str = "table", is_rough: bool = False) -> None:
        if not data.repeatable:
            data.whole()
        super().__init__(first_steps(data, question), question)
        self.is_one_step = is_one_step(data, question) and self.data.longest == 1
        self.name = "bandit" if self.is_one_step else name
        self.is_rough = is_rough
        self.left_out_rows = self.data.grouping.steps * 2 < data.grouping.steps
        self.sample: Rows = self.data.sample(ROUGH_ROWS if is_rough else FITTED_ROWS)
        self.behavior = TableBehavior(self.data, self.sample)
        self.has_features = beyond_the_limits(self.sample.data, question) is None
        self._other_regressions: dict[str, _Regression] = {}

    def _solve(self, question: Question, signal: Signal | None) -> Solution:
        if question.follows_log and has_few_returns(self.data, question):
            question = replace(question, start=self._first_observations())
        is_judged = signal is None and not question.follows_log
        judge = TableJudge(self.data, self.behavior, question) if is_judged else None
        data = paying(self.data, signal)
        sample = self._paid(signal)
        solver = None
        solution = None
        if self.has_features and (question.follows_log or not question.has_only_ratios):
            rows, least_squares = self._regression if signal is None else self._regression_for(signal)
            solver = TableSolver(data, rows, least_squares, sample.data.rewards, question, self._correcting(question))
            solution = solver.solution(from_sample=self.is_rough)
        if self._can_weigh(question):
            solution = weighted(data, sample, solution, question)
            if solver is not None:
                solution = replace(
                    solution, risk=partial(solver.risk, first_weights=ratio_weights(sample.data, question))
                )
        assert solution is not None
        solution = replace(solution, method=self.name)
        if judge is None:
            return solution
        if self.left_out_rows:
            solution = solution.finding(FIRST_STEPS)
        if solver is not None and not solver.own.rows.features.is_complete:
            solution = solution.finding(TOO_MANY_TERMS)
        solution = judge.judged(solution, solver)
        return (
            with_misfit_checked(solution, self.behavior, question)
            if self._needs_estimated_weights(question)
            else solution
        )

    def _first_observations(self) -> batches.Batch:
        """As given starts, these are valued under all that the behavior does there, not the one thing that it did."""
        firsts = [
            batches.take(chunk.observations, np.flatnonzero(positions.steps == 0))
            for chunk, positions in with_positions(self.data)
        ]
        return batches.concatenate(firsts)

    def _needs_estimated_weights(self, question: Question) -> bool:
        first = self.data.first
        can_estimate = first.behavior_probs is None and is_discrete(first.actions)
        return can_estimate and question.is_return_from_starts and not self.is_one_step

    def _correcting(self, question: Question) -> TableBehavior | None:
        """Return the behavior, if a target's values are to be corrected by its probabilities."""
        has_ratios = question.target is not None and question.target.has_ratio and self.behavior.has_chances
        return self.behavior if has_ratios and not self._can_weigh(question) else None

    def _can_weigh(self, question: Question) -> bool:
        """Return whether logged probabilities answer by themselves, as they do for one step."""
        has_ratio = not question.follows_log and (question.target is None or question.target.has_ratio)
        return has_ratio and self._has_weights and isinstance(question.start, str)

    @property
    def _has_weights(self) -> bool:
        return self.is_one_step and self.data.first.behavior_probs is not None

    def _paid(self, signal: Signal | None) -> Rows:
        data, positions = self.sample
        return (
            self.sample
            if signal is None
            else Rows(with_columns(data, rewards=signal.values[positions.rows]), positions)
        )

    @cached_property
    def _selection_rows(self) -> Sample:
        return Sample.of(self.sample.data, self.data.grouping.folds(*self.sample))

    @cached_property
    def _regression(self) -> _Regression:
        return self._learned(self._targets(self.sample.data.rewards))

    def _regression_for(self, signal: Signal) -> _Regression:
        """Return the rewards' own, unless its features miss something that another outcome depends on."""
        if signal.name not in self._other_regressions:
            targets = self._targets(self._paid(signal).data.rewards)
            chosen = self._selection_rows.rows
            logged = self._regression.rows.logged.take(chosen)
            predicted = [logged.times(self._regression.least_squares.regress(target)) for target in targets.T]
            residuals = targets[chosen] - np.column_stack(predicted)
            misses = self._selection_rows.could_explain(residuals, targets.var(axis=0), logged.dense.codes)
            self._other_regressions[signal.name] = self._learned(targets) if misses else self._regression
        return self._other_regressions[signal.name]

    def _learned(self, targets: np.ndarray) -> _Regression:
        """Where weights will correct it, a model of the rewards should predict single rows, and otherwise means."""
        data = self.sample.data
        relaxed = not (self._has_weights and isinstance(self.question.start, str))
        features = Features(
            self._selection_rows, data.actions, targets, self.question.seed or 0, relaxed and not self.is_rough
        )
        rows = EncodedRows(self.sample, features, self.data.grouping)
        return _Regression(rows, LeastSquares(rows.logged, weights_of(data)))

    def _targets(self, rewards: np.ndarray) -> np.ndarray:
        """Return what features should predict: a step's reward, its ending, and what the rest of the episode paid."""
        data = self.sample.data
        discounts = LOOKING_AHEAD if self.question.average else discounts_of(data, self.question)
        discounts = discounts * ~data.terminated
        if not discounts.any():
            return rewards[:, None]
        ahead = sums_ahead(np.ascontiguousarray(rewards)[None], discounts * self.sample.goes_on)[0]
        return np.column_stack([rewards, data.terminated, ahead])
