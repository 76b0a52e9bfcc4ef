"""The solution on discrete states, from counts."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gbe_agents.checks import data_warnings
from gbe_agents.checks.drift import with_drift_checked
from gbe_agents.checks.statistics import STARTS
from gbe_agents.core.completion import completed
from gbe_agents.core.dataset import Dataset, in_pieces
from gbe_agents.core.question import Question
from gbe_agents.inference.allowances import Allowance, Reason, Z
from gbe_agents.inference.estimate import Estimate
from gbe_agents.inference.evidence import Rung
from gbe_agents.inference.findings import note, warning
from gbe_agents.inference.groups import Grouping, with_positions
from gbe_agents.inference.ledger import Ledger
from gbe_agents.linear.stream import fit_warnings
from gbe_agents.linear.stream.solution import LinearSolution, StartFeatures, Truth
from gbe_agents.linear.stream.state import LearningState
from gbe_agents.linear.table.chain import Chain
from gbe_agents.linear.table.counts import TransitionCounts, keys_of, row_weights
from gbe_agents.linear.table.critic import TableCritic
from gbe_agents.linear.table.values import Influence, Values
from gbe_gym.data.transitions import weights_of

COUNTED = note(
    "no_probabilities",
    "The data have no behavior probabilities, so they were estimated by counting each state's actions. If anything "
    "besides the observation swayed both the actions and their outcomes, the value is biased.",
)
NOTED_UNSEEN, TELLING_UNSEEN, MOST_UNSEEN = 1e-4, 0.02, 0.05  # chances of reaching what the log never shows
ROWS_AT_ONCE = 2**15


class TableSolution(LinearSolution):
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
        chain = Chain(counts, run.width, finite=question.horizon is not None)
        self.values, self.ladder = Values(chain, run.statistics.limits, question.horizon), ladder

    @property
    def theta(self) -> np.ndarray:
        return self.values.values

    @property
    def rung(self) -> int:
        return 0

    def critic(self) -> TableCritic:
        return TableCritic(self.values, self.run.features)

    def _finish(self, estimate: Estimate, start: StartFeatures, data: Dataset | None) -> Estimate:
        statistics, found = self.run.statistics, self.values.read(start.features)
        low, high = found.extremes
        estimate = estimate.allowing(
            {
                Reason.UNSEEN: Allowance(below=max(found.value - low, 0), above=max(high - found.value, 0)),
                Reason.RARE_OUTCOMES: Allowance(own=Z * math.sqrt(found.influence.unshown_variance)),
            }
        )
        if data is None:
            estimate = estimate.allowing(self._noise_of_one_pass(found.influence, start))
        else:
            estimate = self._with_contributions(estimate, found.influence, start, data)
        if statistics.with_ratios < statistics.steps:
            estimate = estimate.finding(COUNTED)
        unseen = (
            f"With a {'' if statistics.limits.min_discount == 1 else 'discounted '}chance of {found.unseen:.2%} the "
            "target reaches a state, or takes an action there, that the log never shows. The interval allows for "
            "what could follow."
        )
        if found.unseen > TELLING_UNSEEN:
            checks, horizon = self.run.log_checks, self.question.horizon
            estimate = estimate.finding(*data_warnings.about_the_ratios(statistics, checks, True, horizon=horizon))
        if found.unseen > MOST_UNSEEN:
            message = f"The data do not determine the value. {unseen}"
            estimate = estimate.finding(warning("undetermined", message, fit_warnings.MORE_DATA))
        else:
            estimate = estimate.finding(*[note("unseen", unseen)] * (found.unseen > NOTED_UNSEEN))
            estimate = estimate.finding(*fit_warnings.about_rare_states(found.influence.effective_steps))
        rungs = self.ladder(start) if self.ladder else []
        baselines = estimate.baselines | ({"lstd0": rungs[0].value} if rungs else {})
        return replace(estimate, baselines=baselines, ladder=rungs, bound=0.0, method="counts")

    def _noise_of_one_pass(self, influence: Influence, start: StartFeatures) -> dict[Reason, Allowance]:
        """An agent cannot go over its rows again, so it takes their TD errors, and the starts, to be independent."""
        variance, statistics = influence.variance, self.run.statistics
        if start.row is not None:
            count = statistics.starts if start.row == STARTS else statistics.steps
            variance += start.features @ (self.theta - start.features @ self.theta) ** 2 / max(count - 1, 1)
        return {Reason.STEP_NOISE: Allowance(own=Z * math.sqrt(variance))}

    def _with_contributions(
        self, estimate: Estimate, influence: Influence, start: StartFeatures, data: Dataset
    ) -> Estimate:
        """By a second pass. Where that sees only the first part of a long stream, its noise stands for the rest."""
        ledger = Ledger(Grouping(estimate.steps, estimate.episodes))
        chain = self.values.chain
        critic = self.critic()
        for chunk, positions in with_positions(in_pieces(data, ROWS_AT_ONCE)):
            chunk = completed(chunk, self.question)
            states, following = critic.states_of(chunk)
            entries = chain.entries_of(keys_of(chunk, states, following))
            sizes = row_weights(chunk)
            errors = influence.errors[entries] + influence.slopes[entries] * (chunk.rewards - chain.reward[entries])
            starts = weights_of(chunk) * (positions.steps == 0 if start.row == STARTS else start.row is not None)
            ledger.add(chunk, positions, sizes * errors, sizes * influence.weights[entries], starts, self.theta[states])
        seen = ledger.rows.sum() / estimate.steps
        ledger.errors /= seen
        contributions = {way: part * math.sqrt(seen) for way, part in ledger.contributions().items()}
        return with_drift_checked(replace(estimate, contributions=contributions), ledger)
