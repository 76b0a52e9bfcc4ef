"""The methods by name, and the choice among them when none is given."""

from dataclasses import replace
from typing import Any

import numpy as np

from gbe_agents.linear.learners.gradient import TD, TDRC, GTDa, GTDb
from gbe_agents.linear.learners.lstd import LSTD
from gbe_agents.neural.methods import FQE, ModelBased
from gbe_agents.seam.dataset import Dataset
from gbe_agents.seam.estimate import Estimate, Estimates
from gbe_agents.seam.method import Method
from gbe_agents.seam.question import Question
from gbe_agents.traces.behavior import SAMPLE_ROWS
from gbe_gym.data.remarks import worded
from gbe_gym.data.transitions import is_discrete
from gbe_gym.policies import EpsilonGreedy

METHODS: dict[str, type[Method]] = {kind._name: kind for kind in (LSTD, GTDa, GTDb, TDRC, TD, FQE, ModelBased)}
FIRST, TAKING_OVER = LSTD(), (ModelBased(), FQE())
FEWEST_STEPS = 2000  # for another method to do better than a shaky first one


def answer(data: Dataset, question: Question, method: Method | None) -> Estimates:
    question = replace(question, targets={name: _as_policy(one, data) for name, one in question.targets.items()})
    if method is None:
        found = _chosen(data, question)
    elif not isinstance(method, Method):
        raise ValueError(f"method must be one such as LSTD() or FQE(); got {method!r}.")
    elif reason := method._refusal(data, question):
        raise ValueError(reason)
    else:
        found = method._estimate(data, question)
    warnings, notes, by_name = worded(data.remarks, doubts=True), worded(data.remarks, doubts=False), {}
    for name, one in found.by_name.items():
        doubts = [*warnings, *getattr(question.targets[name], "_doubts", ())]
        by_name[name] = replace(one, warnings=doubts + one.warnings, notes=one.notes + notes)
    return found._replace(by_name=by_name)


def _as_policy(target: Any, data: Dataset) -> Any:
    """A function that returns discrete actions, and not their probabilities, is a deterministic policy."""
    if not (callable(target) and is_discrete(data.first.actions)) or hasattr(target, "_for_source"):
        return target
    chosen = np.asarray(target(data.first[:2].observations))
    if chosen.ndim != 1 or chosen.dtype.kind not in "iu":
        return target
    head, start = data.head(SAMPLE_ROWS), data.first._source.action_start
    highest = max(head.actions.max(), np.max(target(head[:FEWEST_STEPS].observations)))
    return EpsilonGreedy(lambda observations: np.asarray(target(observations)) - start, int(highest) - start + 1, 0.0)


def _chosen(data: Dataset, question: Question) -> Estimates:
    refusal = FIRST._refusal(data, question)
    first = None if refusal else FIRST._estimate(data, question)
    if first is not None and not _worth_another(first, data, question):
        return first
    reasons = [method._refusal(data, question) for method in TAKING_OVER]
    if all(reasons):
        if first is None:
            raise ValueError(f"{refusal} {reasons[-1]}")
        return first
    method = TAKING_OVER[reasons.index(None)]
    try:
        found = method._estimate(data, question)
    except (ImportError, ArithmeticError) as error:
        if first is None:
            raise type(error)(f"{error} The linear method cannot answer. {refusal}") from None
        doubt = f"This estimate says little, and {type(method).__name__}() could not be run in its place. {error}"
        by_name = {
            name: replace(one, warnings=one.warnings + [doubt] * one.shaky) for name, one in first.by_name.items()
        }
        return first._replace(by_name=by_name)
    return found if first is None else _reconciled(found, first)


def _worth_another(first: Estimates, data: Dataset, question: Question) -> bool:
    """Someone who sets the features or the trace is asking for the linear answer."""
    untouched = question.features is None and question.trace is None and question.values == "state"
    return untouched and data.repeatable and any(e.shaky and e.steps >= FEWEST_STEPS for e in first.by_name.values())


def _reconciled(found: Estimates, other: Estimates) -> Estimates:
    """An interval is stretched until it meets the other method's, unless that one has warnings of its own."""
    by_name = {name: _meeting(estimate, other.by_name[name]) for name, estimate in found.by_name.items()}

    def stretch(name: str) -> float:
        old, new = found.by_name[name].interval, by_name[name].interval
        return old[0] - new[0] + new[1] - old[1] if old and new and old != new else 0.0

    def difference(one: str, two: str) -> tuple[float, float]:
        (low, high), extra = found.difference(one, two), stretch(one) + stretch(two)
        return low - extra, high + extra

    return Estimates(by_name, difference)


def _meeting(estimate: Estimate, other: Estimate) -> Estimate:
    estimate = replace(estimate, baselines=estimate.baselines | {other.method: other.value})
    if estimate.interval is None or other.interval is None or other.warnings:
        return estimate
    low, high = estimate.interval
    wider = min(low, other.interval[1]), max(high, other.interval[0])
    doubt = (
        f"The methods disagree: {other.method} gives {other.value:.4g}, far outside the interval of {estimate.method}, "
        "which has been widened to meet it. Collect more data, or check that the observations show the whole state."
    )
    far = wider[1] - wider[0] > 2 * (high - low)
    return replace(estimate, interval=wider, warnings=estimate.warnings + [doubt] * far)
