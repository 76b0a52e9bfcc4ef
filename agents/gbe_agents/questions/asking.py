"""Setting a solution beside the behavior, and adding what else was asked of it."""

from dataclasses import replace
from functools import cached_property

from gbe_agents.behavior import Behavior
from gbe_agents.checks.tally import tally_of
from gbe_agents.core.fit import Decisions, Fit
from gbe_agents.core.question import Question
from gbe_agents.inference.answers import Answer, Details
from gbe_agents.inference.evidence import Evidence
from gbe_agents.inference.findings import note
from gbe_agents.inference.solution import Solution
from gbe_agents.questions.cross_fitting import held_out
from gbe_agents.questions.details import Breakdown
from gbe_agents.questions.logged import LoggedDetails
from gbe_agents.questions.sensitivity import sensitivity_of
from gbe_agents.tables.one_step import first_steps
from gbe_agents.td.tally import data_warnings

NO_SENSITIVITY = note(
    "no_sensitivity",
    "This method cannot say how strong a hidden factor would have to be to undo the lift.",
    "Counts and the method for tables can.",
)


class Asker:
    """For the solutions of one fit. Unless there is time for the behavior, it adds nothing."""

    def __init__(self, fit: Fit, behavior: Behavior, has_time: bool) -> None:
        self.fit = fit
        self.behavior = behavior
        self.has_time = has_time

    @cached_property
    def _breakdown(self) -> Breakdown:
        return Breakdown(self.fit, LoggedDetails(self.behavior, self.fit.data))

    def completed(self, answer: Answer, decisions: Decisions, plain: Solution) -> Answer:
        """`plain` is the fit's own solution, which the tests may since have corrected."""
        behavior = self.behavior.estimate if self.has_time else None
        if behavior is None:
            return answer
        if answer.reference is not None:
            answer = replace(answer, solution=answer.solution.beside({"fitted_behavior": answer.reference.value}))
        answer = replace(answer, behavior=behavior, reference=answer.reference or behavior)
        question = self.fit.question
        if question.asks_for_details:
            details = self._breakdown.of(decisions, plain, answer.solution.estimate)
            answer = replace(answer, details=details, behavior_details=self._breakdown.logged.details)
        if decisions.name in question.folds:
            answer = held_out(answer, self.fit, decisions, self._breakdown.logged, question.folds[decisions.name][1])
        if self.fit.data.first.behavior_probs is not None:
            return answer
        if plain.influence is None or question.average:
            return answer.finding(NO_SENSITIVITY)
        lift = answer.solution.value - behavior.value
        return replace(answer, sensitivity=sensitivity_of(lift, self.fit, decisions, plain))


def as_logged(behavior: Behavior, question: Question) -> Answer:
    """Return the answer for a candidate that copies the log. It is the behavior, so its lift is exactly 0."""
    tally = tally_of(behavior.data, question, with_ratios=False)
    findings = data_warnings.about_the_log(tally.statistics, tally.checks, question, 0, "the logged returns")
    estimate = behavior.estimate
    if estimate is None:
        raise ValueError(
            "The candidate copies the log, which has too few episodes to give its own value. Collect more."
        )
    evidence = Evidence(steps=tally.statistics.steps, episodes=tally.statistics.starts)
    solution = Solution(estimate=estimate, method="logged returns", findings=findings, evidence=evidence)
    details = Details()
    if question.asks_for_details:
        details = LoggedDetails(behavior, first_steps(behavior.data, question)).details
    return Answer(solution, "The candidate does just what was logged.", estimate, estimate, details, details)
