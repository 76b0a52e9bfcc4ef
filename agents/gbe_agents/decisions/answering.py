"""Which methods can say more than the value, and adding that to their answers."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from gbe_agents.core.completion import discounts_of
from gbe_agents.core.dataset import Dataset
from gbe_agents.core.method import Method
from gbe_agents.core.question import Question
from gbe_agents.inference.answers import Answers
from gbe_agents.inference.estimate import Estimate
from gbe_agents.inference.findings import note
from gbe_agents.linear.learned.limits import beyond_the_limits, has_cells
from gbe_agents.linear.learned.one_step import first_steps, is_one_step
from gbe_agents.linear.lstd.method import LSTD

if TYPE_CHECKING:
    from gbe_agents.decisions.breakdown import Breakdown

MOST_COUNTED = 10**6  # steps, that counts hold in memory for a sensitivity that nobody asked for
NO_SENSITIVITY = note(
    "no_sensitivity",
    "This method cannot say how strong a hidden factor would have to be to undo the lift.",
    "Counts and the method for tables can.",
)


def refusal(method: Method, data: Dataset, question: Question) -> str | None:
    """Why it cannot give the outcomes, segments or quantiles that are asked for."""
    if not question.asks_for_details:
        return None
    head = data.first_rows()
    counts = isinstance(method, LSTD) and method._can_count and question.features is None and question.trace is None
    if not (method._has_details or (counts and question.values == "state" and has_cells(head))):
        return (
            f"{type(method).__name__} cannot give outcomes, segments or quantiles here. Counts, the method for tables "
            "and ModelBased() can: leave out method, features and trace."
        )
    if any(policy is None for policy in question.targets.values()):
        return "Outcomes, segments and quantiles need the target policy itself, not only target_probs. Pass target=."
    has_episodes = question.is_about_episode_starts or (isinstance(question.start, str) and is_one_step(data, question))
    if (question.by or question.quantiles) and not has_episodes:
        return "Segments and quantiles are of the log's own episodes. Leave out start."
    onward = discounts_of(head, question)[~head.terminated]
    if question.quantiles and len(onward := onward[onward > 0]) and np.ptp(onward) > 1e-6:
        return "Quantiles need one discount for all steps. Pass gamma as a number, or a horizon."
    return beyond_the_limits(head, question)


def with_details(found: Answers, data: Dataset, question: Question) -> Answers:
    """And with the sensitivity of each lift, where no probabilities were logged."""
    wants_sensitivity = data.first.behavior_probs is None and found.behavior is not None
    methods = {"table", "bandit"} if "table" in data.shared else set()
    if question.average:
        methods = set()
    elif question.asks_for_details or (
        wants_sensitivity and data.grouping.steps <= MOST_COUNTED and has_cells(data.first_rows())
    ):
        methods |= {"counts", "lstd"}  # under a trace bound, which takes over from counts that drift
    fitted = [name for name in question.policies if found.estimates[name].method in methods]
    breakdown = _breakdown(data, question) if question.asks_for_details or (fitted and wants_sensitivity) else None

    def completed(name: str, one: Estimate) -> Estimate:
        if breakdown is None or name not in fitted:
            return one.finding(NO_SENSITIVITY) if wants_sensitivity else one
        if question.asks_for_details:
            one = replace(one, details=breakdown.candidate(name, one))
        if wants_sensitivity and found.behavior is not None:
            one = replace(one, sensitivity=breakdown.sensitivity(name, one.value - found.behavior.value))
        return one

    behavior = found.behavior
    if behavior is not None and breakdown is not None and question.asks_for_details:
        behavior = replace(behavior, details=breakdown.behavior)
    return found._replace(
        estimates={name: completed(name, one) for name, one in found.estimates.items()}, behavior=behavior
    )


def _breakdown(data: Dataset, question: Question) -> "Breakdown":
    from gbe_agents.decisions.breakdown import Breakdown  # SciPy is slow to import
    from gbe_agents.linear.learned.fit import Fit

    if "table" not in data.shared:
        rows = first_steps(data, question)
        data.shared["table"] = Fit(rows, question, has_cells(rows))
    return Breakdown(data.shared["table"], question)
