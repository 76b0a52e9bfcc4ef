"""A gradient method's weights."""

from dataclasses import replace

import numpy as np

from gbe_agents.inference.findings import Finding, note
from gbe_agents.inference.solution import Solution
from gbe_agents.inference.task import Task
from gbe_agents.td.gradient.convergence import TOO_EARLY, Convergence
from gbe_agents.td.gradient.history import STAGES_KEPT
from gbe_agents.td.gradient.weights import GradientWeights
from gbe_agents.td.stream.run import Run
from gbe_agents.td.stream.values import LinearValues, StartFeatures, Truth
from gbe_agents.td.tally.statistics import STARTS
from gbe_agents.td.traces import rows

NOISE_ONLY = note(
    "noise_only", "The interval of a gradient method covers noise alone, not bias.", "LSTD with Auto() allows for both."
)


class GradientValues(LinearValues):
    def __init__(self, run: Run, task: Task, truth: Truth | None, name: str) -> None:
        super().__init__(run, task, truth)
        assert isinstance(run.learner, GradientWeights)
        self.history, self._thetas, self.name = run.learner.history, run.learner.thetas(), name

    @property
    def theta(self) -> np.ndarray:
        return self._thetas[0]

    @property
    def thetas(self) -> np.ndarray:
        return self._thetas

    def doubts(self) -> list[Finding | None]:
        """Return each prediction's reason, if any, to doubt that its weights have settled."""
        if len(self.history.stages) < STAGES_KEPT:
            return [TOO_EARLY] * len(self._thetas)
        tables = [rows.as_matrix(table) for table in self._tables(self.run.sample.observations)]

        def sampled(weights: np.ndarray) -> np.ndarray:
            return np.concatenate([table @ weights.T for table in tables])

        stages = map(self.history.stages_of, range(len(self._thetas)))
        return [Convergence(own, theta).doubt(sampled) for own, theta in zip(stages, self._thetas, strict=True)]

    def _finish(self, solution: Solution, start: StartFeatures) -> Solution:
        solution = replace(solution, method=self.name)
        if doubt := self.doubts()[0]:
            return solution.revised(has_interval=False).finding(doubt)
        convergence = Convergence(self.history.stages_of(0), self.theta)
        episodes = solution.evidence.episodes if start.row == STARTS else 0
        return solution.allowing(convergence.allowances(start.features, episodes)).finding(NOISE_ONLY)
