"""The solution on discrete states, from counts."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from gbe_agents.checks import data_warnings
from gbe_agents.checks.drift import check_drift
from gbe_agents.checks.statistics import STARTS
from gbe_agents.core.dataset import Dataset, in_pieces
from gbe_agents.core.question import Question
from gbe_agents.inference.allowances import Allowance, Reason, Z
from gbe_agents.inference.evidence import Rung
from gbe_agents.inference.findings import Finding, note, warning
from gbe_agents.inference.groups import Grouping, with_positions
from gbe_agents.inference.ledger import Ledger
from gbe_agents.inference.solution import Solution
from gbe_agents.linear.counts.average import AverageValues
from gbe_agents.linear.counts.chain import MarkovChain
from gbe_agents.linear.counts.chain_values import ChainValues, EntryTerms, StartValue
from gbe_agents.linear.counts.critic import CountsCritic
from gbe_agents.linear.counts.rows import CountedRows
from gbe_agents.linear.counts.sums import TransitionCounts
from gbe_agents.linear.stream import fit_warnings
from gbe_agents.linear.stream.state import LearningState
from gbe_agents.linear.stream.values import LinearValues, StartFeatures, Truth

COUNTED = note(
    "no_probabilities",
    "The data have no behavior probabilities, so they were estimated by counting each state's actions. If anything "
    "besides the observation swayed both the actions and their outcomes, the value is biased.",
)
NO_STEADY_STATE = warning(
    "undetermined",
    "Under this policy the log shows no single steady state, so the average depends on the start.",
    "Collect more data, or pass a discount.",
)
NOTED_UNSEEN, TELLING_UNSEEN, MOST_UNSEEN = 1e-4, 0.02, 0.05  # chances of reaching what the log never shows
ROWS_AT_ONCE = 2**15


class CountedValues(LinearValues):
    """`ladder` gives LSTD's value under each bound, where the table is small enough for that."""

    checks_ratios_by_feature = False  # only where the counts show that missing actions matter
    knows_the_unseen = True

    def __init__(
        self,
        run: LearningState,
        question: Question,
        truth: Truth | None,
        counts: TransitionCounts,
        ladder: Callable[[StartFeatures], list[Rung]] | None,
    ) -> None:
        super().__init__(run, question, truth)
        chain = MarkovChain(counts, run.width, question.reward_steps is not None, question.follows_log)
        self.ladder = ladder
        self.values: ChainValues
        if question.average:
            self.values = AverageValues(chain, run.statistics.limits, self.start("episodes").features)
        else:
            self.values = ChainValues(chain, run.statistics.limits, question.horizon)

    @property
    def theta(self) -> np.ndarray:
        return self.values.values

    @property
    def rung(self) -> int:
        return 0

    def critic(self) -> CountsCritic:
        return CountsCritic(self.values, self.run.features)

    def _typical_value(self) -> float:
        if self.question.average:
            return float(self.values.visits @ np.abs(self.values.rewards))
        return super()._typical_value()

    def _finish(self, solution: Solution, start: StartFeatures, data: Dataset | None) -> Solution:
        found = self.values.read(start.features)
        low, high = found.extremes
        allowances = {
            Reason.UNSEEN: Allowance(below=max(found.value - low, 0), above=max(high - found.value, 0)),
            Reason.RARE_OUTCOMES: Allowance(own=Z * math.sqrt(found.terms.unshown_variance)),
        }
        solution = replace(solution, method="counts", effective_rows=found.terms.effective_steps)
        solution = solution.revised(value=found.value).allowing(allowances).finding(*self._about_the_counts(found))
        if data is None:
            solution = solution.allowing(self._noise_of_one_pass(found.terms, start))
        else:
            solution = self._with_rows(solution, CountedRows(self.critic(), found.terms, start, self.question), data)
        if not self.values.is_determined:
            solution = solution.revised(has_interval=False).finding(NO_STEADY_STATE)
        if self.ladder is None:
            return solution.showing(bound=0.0)
        rungs = self.ladder(start)
        return solution.showing(bound=0.0, ladder=rungs).beside({"lstd0": rungs[0].value})

    def _about_the_counts(self, found: StartValue) -> Iterator[Finding]:
        statistics = self.run.statistics
        if statistics.with_ratios < statistics.steps:
            yield COUNTED
        chance = "chance" if statistics.limits.min_discount == 1 else "discounted chance"
        unseen = (
            f"With a {chance} of {found.unseen:.2%} the target reaches a state, or takes an action there, that the log "
            "never shows. The interval allows for what could follow."
        )
        if found.unseen > TELLING_UNSEEN:
            yield from data_warnings.about_the_ratios(
                statistics, self.run.log_checks, True, horizon=self.question.reward_steps
            )
        if found.unseen > MOST_UNSEEN:
            yield warning("undetermined", f"The data do not determine the value. {unseen}", fit_warnings.MORE_DATA)
            return
        if found.unseen > NOTED_UNSEEN:
            yield note("unseen", unseen)
        yield from fit_warnings.about_rare_states(found.terms.effective_steps)

    def _noise_of_one_pass(self, terms: EntryTerms, start: StartFeatures) -> dict[Reason, Allowance]:
        """An agent cannot go over its rows again, so it takes their TD errors, and the starts, to be independent."""
        statistics = self.run.statistics
        variance = terms.variance
        if start.row is not None:
            count = statistics.starts if start.row == STARTS else statistics.steps
            variance += start.features @ (self.theta - start.features @ self.theta) ** 2 / max(count - 1, 1)
        return {Reason.STEP_NOISE: Allowance(own=Z * math.sqrt(variance))}

    def _with_rows(self, solution: Solution, rows: CountedRows, data: Dataset) -> Solution:
        """Make a second pass. Where that sees only the first part of a long stream, its noise stands for the rest."""
        statistics = self.run.statistics
        ledger = Ledger(Grouping(statistics.steps, statistics.starts, data.grouping.edges if data.first.others else ()))
        for chunk, positions in with_positions(in_pieces(data, ROWS_AT_ONCE)):
            ledger.add(chunk, positions, rows.influence(chunk, positions))
        seen = ledger.rows.sum() / statistics.steps
        ledger.errors /= seen
        ledger.choices /= seen
        contributions = {way: part * math.sqrt(seen) for way, part in ledger.contributions().items()}
        solution = replace(solution, influence=rows.influence, ledger=ledger, risk=partial(rows.risk, data))
        solution = solution.revised(contributions=contributions)
        return solution.judged(check_drift(solution.estimate, ledger))
