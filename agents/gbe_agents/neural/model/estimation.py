"""Answering a question from a fitted model: roll each candidate out, and judge the result."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gbe_agents.core.dataset import Dataset
from gbe_agents.core.question import Question
from gbe_agents.inference.estimate import Estimate
from gbe_agents.inference.findings import Finding, note
from gbe_agents.neural.method import NeuralMethod
from gbe_agents.neural.model import description, fitting
from gbe_agents.neural.model.breakdown import Breakdown
from gbe_agents.neural.model.effort import FULL, Effort
from gbe_agents.neural.model.fitting import FittedModel
from gbe_agents.neural.model.judging import judged
from gbe_agents.neural.model.refusal import VARYING
from gbe_agents.neural.model.rollouts import Roller
from gbe_agents.neural.model.trials import run_trials
from gbe_agents.neural.resampling import equally_weighted
from gbe_agents.neural.session import Session, Stream, open_session
from gbe_agents.neural.summary import Summary
from gbe_gym.data import batches
from gbe_gym.data.transitions import Transitions


def fit(method: NeuralMethod, effort: Effort, data: Dataset, question: Question) -> FittedModel:
    with open_session(question) as session:
        return fitting.fit(equally_weighted(data.whole()), method, effort, question.horizon, None, session)


def fit_and_estimate(method: NeuralMethod, effort: Effort, data: Dataset, question: Question) -> dict[str, Estimate]:
    """The fit stays in the question's memory. It serves again for the same rows, and is trained on for new ones."""
    with open_session(question) as session:
        summary = _summary(data.whole(), question, session)  # a question that has no answer is refused before the fit
        whole, discount = summary.data, _discount(summary, question)
        model = question.memory.get("model")
        if model is None or model.log.checksum != description.checksum(whole):
            model = question.memory["model"] = fitting.fit(whole, method, effort, question.horizon, model, session)
        return _estimates(model, effort, summary, discount, question, session, [])


def estimate(model: FittedModel, data: Dataset, question: Question) -> dict[str, Estimate]:
    """With no new fit. The data give the starts and the baselines."""
    whole = data.whole()
    notes = []
    if mismatch := model.log.mismatch(whole):
        raise ValueError(mismatch)
    if model.log.checksum != description.checksum(equally_weighted(whole)):
        message = (
            f"These data are not those that the model was fitted on ({model.log}). They give the starts and the "
            "baselines, and the model gives the rest."
        )
        notes.append(note("other_data", message))
    with open_session(question) as session:
        summary = _summary(whole, question, session, model.log.steps)
        return _estimates(model, FULL, summary, _discount(summary, question), question, session, notes)


def _summary(data: Transitions, question: Question, session: Session, fitted_steps: int | None = None) -> Summary:
    inputs = batches.flatten(data[:1].observations).size + data.actions[0].size
    return Summary(data, question, inputs, session.rng(Stream.STARTS), fitted_steps)


def _estimates(
    model: FittedModel,
    effort: Effort,
    summary: Summary,
    discount: float | Callable[[batches.Batch], object],
    question: Question,
    session: Session,
    notes: list[Finding],
) -> dict[str, Estimate]:
    roller = Roller(model.encodings, discount, question.horizon, session, question.formula)
    starts, policies = model.encodings.encode_states(summary.starts), question.policies
    trials = session.side_by_side(
        [partial(run_trials, model, effort, roller, starts, one) for one in policies.values()]
    )
    estimates = {}
    breakdown = Breakdown(model, roller, summary, question)
    for (name, policy), own_trials in zip(policies.items(), trials, strict=True):
        unlogged = model.encodings.unlogged_share(policy, summary.data, session.rng(Stream.UNLOGGED_ACTIONS))
        estimates[name] = judged(model, own_trials, unlogged, summary).finding(*notes)
        if question.asks_for_details:
            estimates[name] = replace(estimates[name], details=breakdown.of(policy, estimates[name]))
    return estimates


def _discount(summary: Summary, question: Question) -> float | Callable[[batches.Batch], object]:
    if callable(question.gamma):
        return question.gamma
    onward = summary.discounts[~summary.data.terminated]
    if len(onward) and np.ptp(onward) > 1e-6:
        raise ValueError(VARYING)
    return float(onward[0]) if len(onward) else 0.0
