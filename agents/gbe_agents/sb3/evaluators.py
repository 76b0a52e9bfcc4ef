"""Two ways to keep up with training: streaming all its steps, or going over the recent ones at each report."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from gbe_agents.choice import FIRST, answer
from gbe_agents.linear.environment import make_task
from gbe_agents.linear.learners.base import LinearMethod
from gbe_agents.linear.solutions import solve
from gbe_agents.linear.stream.estimator import StreamingEstimator
from gbe_agents.reports.report import Report, make_report
from gbe_agents.seam.dataset import Dataset
from gbe_agents.seam.method import Method
from gbe_agents.seam.question import Question
from gbe_gym.data.transitions import Transitions, concatenate


class Streamed:
    """A fixed target on the linear path."""

    def __init__(self, name: str, question: Question, method: LinearMethod | None) -> None:
        given = {"features": question.features, "gamma": question.gamma, "behavior": None, "true_values": None}
        task = replace(make_task(None, "state", None, target=question.targets[name], **given), horizon=question.horizon)
        self.names, self.estimator = [name], StreamingEstimator(task, method, None, 0)

    def add(self, parts: dict[int, Transitions]) -> None:
        self.estimator.update(parts.items())

    def reports(self) -> dict[str, Report]:
        return {self.names[0]: make_report(solve(self.estimator.current(), self.estimator.task).read().estimate)}


class Windowed:
    """Targets that change, or that need a network. They share one fit, which goes on from report to report.

    `current` gives a target as it is now.
    """

    def __init__(
        self,
        targets: dict[str, Any],
        question: Question,
        method: Method | None,
        window: int,
        current: Callable[[Any], Any],
    ) -> None:
        self.names, self.targets, self.question, self.method = list(targets), targets, question, method
        self.window, self.current = window, current
        self.recent: deque[tuple[int, Transitions]] = deque()

    def add(self, parts: dict[int, Transitions]) -> None:
        self.recent += parts.items()
        excess = sum(len(data) for _, data in self.recent) - self.window
        while excess > 0:
            lane, oldest = self.recent.popleft()
            if len(oldest) > excess:
                self.recent.appendleft((lane, oldest[excess:]))
            excess -= len(oldest)

    def reports(self) -> dict[str, Report]:
        data = Dataset(concatenate([part for _, part in sorted(self.recent, key=lambda item: item[0])]))
        question = replace(self.question, targets={name: self.current(p) for name, p in self.targets.items()})
        # A wide linear answer is kept, since a network would slow training for a report that nobody asked of it.
        method = self.method or (None if FIRST._refusal(data, question) else FIRST)
        return {name: make_report(estimate) for name, estimate in answer(data, question, method).by_name.items()}
