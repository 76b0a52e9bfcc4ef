"""The solution on discrete states, from counts."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from gbe_agents.inference.allowances import Allowance, Reason, Z
from gbe_agents.inference.evidence import Rung
from gbe_agents.inference.findings import Finding, note, warning
from gbe_agents.inference.solution import Solution
from gbe_agents.inference.task import Task
from gbe_agents.td.counts.average import AverageValues
from gbe_agents.td.counts.chain import MarkovChain
from gbe_agents.td.counts.chain_values import ChainValues, EntryTerms, StartValue
from gbe_agents.td.counts.learner import CountsLearner
from gbe_agents.td.counts.sums import TransitionCounts
from gbe_agents.td.stream.run import Run
from gbe_agents.td.stream.values import LinearValues, StartFeatures, Truth
from gbe_agents.td.tally import data_warnings, fit_warnings
from gbe_agents.td.tally.statistics import STARTS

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


class CountedValues(LinearValues):
    """`ladder` gives LSTD's value under each bound, where the table is small enough for that."""

    last_read: StartValue  # which a second pass over the rows goes on from
    checks_ratios_by_feature = False  # only where the counts show that missing actions matter
    knows_the_unseen = True

    def __init__(
        self,
        run: Run,
        task: Task,
        truth: Truth | None,
        counts: TransitionCounts,
        ladder: Callable[[StartFeatures], list[Rung]] | None,
    ) -> None:
        super().__init__(run, task, truth)
        chain = MarkovChain(counts, run.width, task.reward_steps is not None, task.follows_log)
        self.ladder = ladder
        self.values: ChainValues
        if task.average:
            self.values = AverageValues(chain, run.statistics.limits, self.start("episodes").features)
        else:
            self.values = ChainValues(chain, run.statistics.limits, task.horizon)

    def theta_of(self, later: Run) -> np.ndarray | None:
        if later.features is not self.run.features or not isinstance(later.learner, CountsLearner):
            return None
        return CountedValues(later, self.task, None, later.learner.counts, None).theta

    @property
    def theta(self) -> np.ndarray:
        return self.values.values

    @property
    def rung(self) -> int:
        return 0

    def _typical_value(self) -> float:
        if self.task.average:
            return float(self.values.visits @ np.abs(self.values.rewards))
        return super()._typical_value()

    def _finish(self, solution: Solution, start: StartFeatures) -> Solution:
        found = self.last_read = self.values.read(start.features)
        low, high = found.extremes
        allowances = {
            Reason.UNSEEN: Allowance(below=max(found.value - low, 0), above=max(high - found.value, 0)),
            Reason.RARE_OUTCOMES: Allowance(own=Z * math.sqrt(found.terms.unshown_variance)),
        }
        solution = replace(solution, method="counts", effective_rows=found.terms.effective_steps)
        solution = solution.revised(value=found.value).allowing(allowances).finding(*self._about_the_counts(found))
        solution = solution.allowing(self._noise_of_one_pass(found.terms, start))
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
                statistics, self.run.log_checks, True, horizon=self.task.reward_steps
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
