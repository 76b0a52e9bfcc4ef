"""Two ways to keep up with training: streaming all its steps, or going over the recent ones at each report."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

from gbe_agents.answering import Answerer
from gbe_agents.choice import Toolbox
from gbe_agents.core.dataset import Dataset
from gbe_agents.core.method import Method
from gbe_agents.core.question import Question
from gbe_agents.inference.answers import Answer
from gbe_agents.inference.findings import note
from gbe_agents.neural.model.effort import QUICK, Effort
from gbe_agents.neural.model.method import ModelBased
from gbe_agents.reports.report import Report, make_report
from gbe_agents.td.lstd.method import LSTD
from gbe_agents.td.method import LinearMethod
from gbe_agents.td.solving import solve
from gbe_agents.td.stream.estimator import Estimator
from gbe_gym.data.batches import Batch
from gbe_gym.data.transitions import Transitions, concatenate
from gbe_gym.data.types import FeatureMap
from gbe_gym.policies.base import Policy

OWN_ENCODER = note(
    "own_encoder", "The observations are images, so they are read by the model's own encoder, as it is now."
)


@dataclass(frozen=True, kw_only=True)
class QuickModel(ModelBased):
    width: int = 64
    _effort: ClassVar[Effort] = QUICK


DURING_TRAINING = Toolbox(model=QuickModel(), gives_second_opinions=False)  # a network would slow training


class Streamed:
    """A fixed target on the linear path."""

    def __init__(self, name: str, question: Question, method: LinearMethod | None) -> None:
        self.names = [name]
        self.method = method or LSTD()
        self.estimator = Estimator(question, self.method, question.trace)

    def add(self, parts: dict[int, Transitions]) -> None:
        self.estimator.update(parts.items())

    def reports(self, tested: bool) -> dict[str, Report]:
        """It keeps no rows to be tested against."""
        values = solve(self.estimator.current(), self.method, self.estimator.task)
        return {self.names[0]: make_report(Answer(values.read()), self.estimator.task)}


class Windowed:
    """Targets that change, or that need a network. They share one fit, which goes on from report to report.

    `current` gives a target as it is now, and `encoder` the features for some images.
    """

    def __init__(
        self,
        targets: dict[str, Policy | str],
        question: Question,
        method: Method | LinearMethod | None,
        window: int,
        current: Callable[[Policy | str, Batch], Policy],
        encoder: Callable[[Batch], FeatureMap] | None = None,
    ) -> None:
        self.names = list(targets)
        self.targets = targets
        self.question = question
        self.answerer = Answerer(method, DURING_TRAINING)
        self.window, self.current, self.encoder = window, current, encoder
        self.recent: deque[tuple[int, Transitions]] = deque()

    def add(self, parts: dict[int, Transitions]) -> None:
        self.recent += parts.items()
        excess = sum(len(data) for _, data in self.recent) - self.window
        while excess > 0:
            lane, oldest = self.recent.popleft()
            if len(oldest) > excess:
                self.recent.appendleft((lane, oldest[excess:]))
            excess -= len(oldest)

    def reports(self, tested: bool) -> dict[str, Report]:
        data = Dataset(concatenate([part for _, part in sorted(self.recent, key=lambda item: item[0])]))
        few = data.first[:8].observations
        question = replace(self.question, targets={name: self.current(one, few) for name, one in self.targets.items()})
        notes = []
        if self.encoder is not None:  # it has changed, so no earlier fit still serves
            question = replace(question, features=self.encoder(data.whole().observations), memory={})
            self.answerer.fits.clear()
            notes.append(OWN_ENCODER)
        found = self.answerer.answer(data, question, tested and self.encoder is None, rough=True)
        return {name: make_report(answer.finding(*notes), question) for name, answer in found.by_name.items()}
