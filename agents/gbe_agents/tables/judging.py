"""What there is to say of a table's solution: of the data's amount, of overlap, and of a change during the log."""

from dataclasses import replace

import numpy as np

from gbe_agents.checks.drift import check_drift
from gbe_agents.checks.tally import Tally, tally_of
from gbe_agents.core.dataset import Dataset
from gbe_agents.core.question import Question
from gbe_agents.inference import allowances
from gbe_agents.inference.evidence import COVERAGE, Verdict
from gbe_agents.inference.findings import note, warning
from gbe_agents.inference.solution import Solution
from gbe_agents.tables.behavior import TableBehavior
from gbe_agents.tables.solving import TableSolver
from gbe_agents.td.tally import data_warnings
from gbe_gym.data.sampling import sample_of

MOST_UNSUPPORTED = 0.05  # of the target's decisions
FEWEST_EFFECTIVE_ROWS = 20
CLOSER = (
    "Log some decisions like the target's, even a few per cent at random, or choose a target closer to the behavior."
)
FIRST_STEPS = note(
    "first_steps",
    "The question looks one step ahead from an episode's start, so only each episode's first row counts.",
    'To count every row, pass gamma=0 with start="visited".',
)
ADJUSTED = note(
    "no_probabilities",
    "The log has no behavior probabilities, so the answer adjusts for the observations alone. If anything else swayed "
    "both the actions and their outcomes, the value is biased.",
)
TOO_MANY_TERMS = note(
    "too_many_terms",
    "More terms bear on the rewards than the features have room for, so the weakest are left out.",
    "Name fewer columns, or group the actions.",
)
UNSOLVED = warning(
    "undetermined",
    "The data do not determine the value: under this policy, the log's steps lead to no ending or steady state.",
    "Collect more data, or pass a discount below 1 or a horizon.",
)


class TableJudge:
    """For a question about one target. It refuses at once a question that has no answer."""

    def __init__(self, data: Dataset, behavior: TableBehavior, question: Question) -> None:
        self.data = data
        self.behavior = behavior
        self.sample = behavior.sample
        self.question = question
        policy = question.target
        self.has_ratios = data.first.behavior_probs is not None and (
            policy is None or (policy.has_ratio and not policy._reads_action)
        )
        self.tally: Tally = tally_of(data, question, self.has_ratios)
        self.findings = data_warnings.about_the_log(self.tally.statistics, self.tally.checks, question, 0, "a table")

    def judged(self, solution: Solution, solver: TableSolver | None) -> Solution:
        question = self.question
        statistics = self.tally.statistics
        size = max(abs(statistics.baselines().get("behavior", 0)), statistics.limits.least_size)
        if question.average:
            size = float(np.abs(self.sample.data.rewards).mean())
        solution = solution.revised(possible=statistics.limits.possible(question.reward_steps), size=size)
        solution = solution.showing(steps=statistics.steps, episodes=statistics.starts)
        solution = replace(solution, findings=self.findings).finding(*solution.findings)
        if not isinstance(question.start, str):
            seen = sample_of(self.sample.data.observations, 4096)
            solution = solution.finding(*data_warnings.about_the_start(question.start, seen))
        if self.data.first.behavior_probs is None:
            solution = solution.finding(ADJUSTED)
        if not solution.estimate.has_interval:
            solution = solution.finding(UNSOLVED)
        solution = self._with_overlap_checked(solution, solver)
        assert solution.ledger is not None
        return solution.judged(check_drift(solution.estimate, solution.ledger))

    def _with_overlap_checked(self, solution: Solution, solver: TableSolver | None) -> Solution:
        statistics = self.tally.statistics
        steps = self.question.reward_steps
        if self.has_ratios or solver is None:
            solution = solution.finding(*data_warnings.about_the_ratios(statistics, self.tally.checks, horizon=steps))
            solution = data_warnings.allowing_for_missing_ratio(solution, statistics, steps)
            return solution.judged(_check_overlap(0.0, solution.effective_rows))
        assert self.question.target is not None
        share = self.behavior.unsupported_share(self.question.target, solver.state_visits())
        believable = statistics.limits.believable(solution.value, solution.value, steps)
        solution = solution.allowing(allowances.for_unseen(share, solution.value, believable))
        return solution.judged(_check_overlap(share, solution.effective_rows))


def _check_overlap(share: float, effective_rows: float) -> Verdict:
    if share > MOST_UNSUPPORTED:
        message = (
            f"In {share:.0%} of its decisions the target does what the behavior all but never does, so their "
            "worth is a guess."
        )
        return Verdict.failed(COVERAGE, "poor_overlap", message, CLOSER)
    if effective_rows < FEWEST_EFFECTIVE_ROWS:
        message = (
            f"The behavior rarely takes the target's actions, so the value rests on about {effective_rows:.0f} rows."
        )
        return Verdict.failed(COVERAGE, "poor_overlap", message, CLOSER)
    return Verdict.passed(COVERAGE, f"The value rests on about {effective_rows:,.0f} rows.")
