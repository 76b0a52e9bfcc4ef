"""Judging a policy that is learned from the log itself: each fold's is learned from the other folds."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any, TypeVar

import numpy as np

from gbe_agents.core.dataset import Dataset
from gbe_agents.core.fit import Decisions, Fit, Signal
from gbe_agents.core.question import Question
from gbe_agents.inference.allowances import Allowance, Reason, Z
from gbe_agents.inference.answers import Answer, Answers, Details
from gbe_agents.inference.contributions import Estimate
from gbe_agents.inference.findings import note
from gbe_agents.inference.groups import FEWEST_EPISODES, Rows, positions_of
from gbe_agents.inference.sensitivity import strength_for
from gbe_agents.inference.task import untried
from gbe_agents.questions.logged import LoggedDetails
from gbe_gym.data.sampling import folds
from gbe_gym.policies.base import PolicyLike

Key = TypeVar("Key")
FOLDS = 3
HELD_OUT = note(
    "cross_fitted",
    f"The policy was learned {FOLDS} times, and each was judged on episodes that it had not seen. One that is learned "
    "from the whole log tends to do a little better.",
)


@dataclass(frozen=True)
class Learner:
    """A candidate that is learned from the log, and judged on episodes that it did not learn from.

    Args:
        fit: Takes some episodes of your table, in your own library, and returns a policy. It is called three times.

    Examples:
        >>> from gbe_agents import evaluate
        >>> log = {"action": [0, 1] * 200, "reward": [0, 1] * 200}
        >>> def best_action(rows):
        ...     best = rows["action"][rows["reward"].arg_max()]
        ...     return lambda states: best
        >>> round(evaluate(log, target=Learner(best_action), gamma=1, ends="step").value, 6)
        1.0
    """

    fit: Callable[[Any], PolicyLike]

    def __post_init__(self) -> None:
        if not callable(self.fit):
            raise ValueError(f"Learner takes a function from a table to a policy; got {type(self.fit).__name__}.")

    def _learned(self, data: Dataset, rows: Rows) -> PolicyLike:
        return self.fit(rows.data if data.table is None else data.table.all_columns(rows.data))


def with_learned(data: Dataset, question: Question, given: Mapping[str, object]) -> Question:
    """Return the question with a policy for each fold in the place of each `Learner`."""
    learners = {name: one for name, one in given.items() if isinstance(one, Learner)}
    if not learners:
        return question
    whole = data.whole()
    if data.grouping.episodes < FEWEST_EPISODES * FOLDS:
        raise ValueError(f"To learn from some episodes and judge on others, the log needs {FEWEST_EPISODES * FOLDS}.")
    rows = Rows(whole, positions_of(whole))
    own_folds = folds(data.grouping.groups(*rows), FOLDS)
    targets = dict(question.targets)
    parts = {}
    for name, learner in learners.items():
        for fold in range(FOLDS):
            part = f"{name}, fold {fold + 1}"
            policy = learner._learned(data, rows.at(np.flatnonzero(own_folds != fold)))
            if policy is None:
                raise ValueError(f"The Learner {name!r} returned None. Its function must return a policy.")
            targets[part] = untried(policy, f"candidate {part!r}")
            parts[part] = name, fold
    return replace(question, targets=targets, folds=parts)


def held_out(answer: Answer, fit: Fit, decisions: Decisions, logged: LoggedDetails, fold: int) -> Answer:
    """Return the answer with the weighted TD errors of one fold in the place of all rows'.

    The fit's values come from all rows, but to the first order those errors cancel whatever is wrong with them. So the
    noise that the policy has learned cannot flatter it.
    """
    if fit.solve(decisions).influence is None:
        raise ValueError(
            "A learned policy is judged by counts or the method for tables. Leave out method and features."
        )
    rows = fit.data.whole()
    is_held = folds(fit.data.grouping.groups(rows, positions_of(rows)), FOLDS) == fold

    def change(signal: Signal | None = None, segment: np.ndarray | None = None) -> Estimate:
        segment = np.ones(len(rows), bool) if segment is None else segment
        if not (segment & is_held).any():
            return Estimate(value=0.0)
        own, whole = (fit.solve(decisions, signal, segment=marks).estimate for marks in (segment & is_held, segment))
        return own - whole

    def moved(estimate: Estimate, by: Estimate) -> Estimate:
        return replace(estimate + by, possible=estimate.possible, size=estimate.size)

    overall = change()
    shift = Estimate(value=overall.value)
    details = answer.details
    if fit.question.asks_for_details:
        details = replace(
            details,
            outcomes={one.name: moved(details.outcomes[one.name], change(one)) for one in logged.signals},
            segments={key: moved(one, change(None, logged.segments[key])) for key, one in details.segments.items()},
            quantiles={key: moved(one, shift) for key, one in details.quantiles.items()},
            worst={key: moved(one, shift) for key, one in details.worst.items()},
        )
    solution = replace(answer.solution, estimate=moved(answer.solution.estimate, overall))
    return replace(answer, solution=solution, details=details)


def with_folds_merged(found: Answers, question: Question, data: Dataset) -> Answers:
    """A learner is left out if any of its policies has failed."""
    answers = {name: one for name, one in found.by_name.items() if name not in question.folds}
    for learner in dict.fromkeys(name for name, _ in question.folds.values()):
        parts = [part for part, (name, _) in question.folds.items() if name == learner]
        if all(part in found.by_name for part in parts):
            unsteadiness = _unsteadiness(question.about(*parts), data)
            answers[learner] = _merged([found.by_name[part] for part in parts], unsteadiness)
    return found._replace(by_name=answers)


def _unsteadiness(question: Question, data: Dataset) -> float:
    """Return how far the folds' decisions differ from one another, against how far from the logged ones. At most 1."""
    rows = data.sample(5000).data
    first, second, *_ = (one._logged_actions(rows, np.random.default_rng(0)) for one in question.policies.values())

    def distance(one: np.ndarray, other: np.ndarray) -> float:
        return float(np.mean((one - other) ** 2 if rows.actions.dtype.kind == "f" else one != other))

    return min(distance(first, second) / (distance(first, rows.actions) or 1), 1)


def _merged(answers: list[Answer], unsteadiness: float) -> Answer:
    """Each fold's noise has shaped the other folds' policies. At worst that doubles the variance of the lift."""
    first = answers[0]
    estimate = _mean([one.solution.estimate for one in answers])
    lift = estimate if first.reference is None else estimate - first.reference
    estimate = estimate.allowing({Reason.MISFIT: Allowance(own=Z * lift.standard_error * math.sqrt(unsteadiness))})
    findings = {(one.code, one.severity): one for answer in reversed(answers) for one in answer.solution.findings}
    solution = replace(first.solution, estimate=estimate, findings=[*findings.values(), HELD_OUT])

    def means(kind: Callable[[Details], Mapping[Key, Estimate]]) -> dict[Key, Estimate]:
        return {key: _mean([kind(one.details)[key] for one in answers]) for key in kind(first.details)}

    details = replace(
        first.details,
        outcomes=means(lambda one: one.outcomes),
        segments=means(lambda one: one.segments),
        quantiles=means(lambda one: one.quantiles),
        worst=means(lambda one: one.worst),
    )
    sensitivity = first.sensitivity
    if sensitivity is not None:
        sensitivity = replace(sensitivity, lift=lift.value, robustness=strength_for(lift.value, sensitivity.scale))
    return replace(first, solution=solution, details=details, sensitivity=sensitivity)


def _mean(estimates: list[Estimate]) -> Estimate:
    """The folds share one fit, so their allowances do not average away."""
    middle = sorted(estimates, key=lambda one: sum(part.size for part in one.allowances.values()))[len(estimates) // 2]
    mean = reduce(add, estimates) * (1 / len(estimates))
    return replace(mean, allowances=middle.allowances, size=middle.size)
