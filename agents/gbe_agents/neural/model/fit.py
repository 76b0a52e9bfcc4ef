"""A learned model as a fit: each solve rolls a candidate out in it, and judges the result."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from gbe_agents.core.dataset import Dataset
from gbe_agents.core.fit import Decisions, Fit, Signal
from gbe_agents.core.question import Question
from gbe_agents.inference.distributions import Risk
from gbe_agents.inference.findings import Finding, note
from gbe_agents.inference.solution import Solution
from gbe_agents.neural.method import NeuralMethod
from gbe_agents.neural.model import description, fitting
from gbe_agents.neural.model.effort import FULL, Effort
from gbe_agents.neural.model.episodes import DrawnEpisodes
from gbe_agents.neural.model.fitting import FittedModel
from gbe_agents.neural.model.judging import judged
from gbe_agents.neural.model.refusal import VARYING
from gbe_agents.neural.model.rollouts import Roller
from gbe_agents.neural.model.trials import run_trials
from gbe_agents.neural.resampling import equally_weighted, rows_by_weight
from gbe_agents.neural.session import Session, Stream, open_session
from gbe_agents.neural.summary import Summary
from gbe_gym.data import batches


class ModelFit(Fit):
    """The data give the starts and the baselines. `notes` go with every solution."""

    solves_behavior = False

    def __init__(
        self, model: FittedModel, effort: Effort, data: Dataset, question: Question, notes: Sequence[Finding] = ()
    ) -> None:
        super().__init__(data, question)
        self.model = model
        self.effort = effort
        self.notes = notes
        self._latest: tuple[Question, DrawnEpisodes] | None = None

    def solve_each(self, candidates: Sequence[Decisions]) -> list[Solution]:
        return self._side_by_side([self._question_about(one, None) for one in candidates])

    def _solve(self, question: Question, signal: Signal | None) -> Solution:
        if signal is None:
            return self._side_by_side([question])[0]
        return Solution(estimate=self._drawn(question).mean_of(signal.values[self._rows]))

    def _within(self, solution: Solution, question: Question, signal: Signal | None, segment: np.ndarray) -> Solution:
        return self._drawn(question).within(segment[self._rows], None if signal is None else signal.values[self._rows])

    @cached_property
    def _rows(self) -> np.ndarray:
        """The logged row behind each that the model knows."""
        return rows_by_weight(self.data.whole())

    def _side_by_side(self, questions: list[Question]) -> list[Solution]:
        """The questions differ in their targets alone."""
        model = self.model
        policies = [one.policies[one.name] for one in questions]
        with open_session(questions[0]) as session:
            summary, roller = self._setting(questions[0], session)
            starts = model.encodings.encode_states(summary.starts)
            trials = session.side_by_side(
                [partial(run_trials, model, self.effort, roller, starts, one) for one in policies]
            )
            solutions = []
            for question, policy, own in zip(questions, policies, trials, strict=True):
                unlogged = model.encodings.unlogged_share(policy, summary.data, session.rng(Stream.UNLOGGED_ACTIONS))
                solution = judged(model, own, unlogged, summary).finding(*self.notes)
                solutions.append(replace(solution, risk=partial(self._risk, question)))
        return solutions

    def _risk(self, question: Question, shares: Sequence[float]) -> Risk:
        return self._drawn(question).risk(shares)

    def _drawn(self, question: Question) -> DrawnEpisodes:
        """Return the same episodes for all that is asked of one candidate in a row."""
        if self._latest is None or not question.asks_the_same_as(self._latest[0]):
            with open_session(question) as session:
                summary, roller = self._setting(question, session)
                self._latest = question, DrawnEpisodes(self.model, roller, summary, question)
        return self._latest[1]

    def _setting(self, question: Question, session: Session) -> tuple[Summary, Roller]:
        summary = _summary(self.data, question, session, self.model.log.steps)
        discount = _discount(summary, question)
        return summary, Roller(self.model.encodings, discount, question.horizon, session, question.formula)


def trained(method: NeuralMethod, effort: Effort, data: Dataset, question: Question) -> FittedModel:
    """Return a model to keep, for questions that are not known yet."""
    with open_session(question) as session:
        return fitting.fit(equally_weighted(data.whole()), method, effort, question.horizon, None, session)


def new_fit(method: NeuralMethod, effort: Effort, data: Dataset, question: Question, earlier: Fit | None) -> ModelFit:
    """An earlier model serves again for the same rows, and is trained on for new ones."""
    model = earlier.model if isinstance(earlier, ModelFit) else None
    with open_session(question) as session:
        summary = _summary(data, question, session)
        _discount(summary, question)  # a question that has no answer is refused before the fit
        if model is None or model.log.checksum != description.checksum(summary.data):
            model = fitting.fit(summary.data, method, effort, question.horizon, model, session)
    return ModelFit(model, effort, data, question)


def kept_fit(model: FittedModel, data: Dataset, question: Question) -> ModelFit:
    whole = data.whole()
    if mismatch := model.log.mismatch(whole):
        raise ValueError(mismatch)
    if model.log.checksum == description.checksum(equally_weighted(whole)):
        return ModelFit(model, FULL, data, question)
    message = (
        f"These data are not those that the model was fitted on ({model.log}). They give the starts and the "
        "baselines, and the model gives the rest."
    )
    return ModelFit(model, FULL, data, question, [note("other_data", message)])


def _summary(data: Dataset, question: Question, session: Session, fitted_steps: int | None = None) -> Summary:
    rows = data.whole()
    inputs = batches.flatten(rows[:1].observations).size + rows.actions[0].size
    return Summary(rows, question, inputs, session.rng(Stream.STARTS), fitted_steps)


def _discount(summary: Summary, question: Question) -> float | Callable[[batches.Batch], object]:
    if callable(question.gamma):
        return question.gamma
    onward = summary.discounts[~summary.data.terminated]
    if len(onward) and np.ptp(onward) > 1e-6:
        raise ValueError(VARYING)
    return float(onward[0]) if len(onward) else 0.0
