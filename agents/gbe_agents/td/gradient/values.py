"""A gradient method's weights."""

from dataclasses import replace

import numpy as np

from gbe_agents.inference.findings import note
from gbe_agents.inference.solution import Solution
from gbe_agents.inference.task import Task
from gbe_agents.td.gradient.convergence import Convergence
from gbe_agents.td.gradient.weights import GradientWeights
from gbe_agents.td.stream.run import Run
from gbe_agents.td.stream.values import LinearValues, StartFeatures, Truth
from gbe_agents.td.tally.statistics import STARTS
from gbe_agents.td.traces.rules import Hybrid

NOISE_ONLY = note(
    "noise_only", "The interval of a gradient method covers noise alone, not bias.", "LSTD with Auto() allows for both."
)


class GradientValues(LinearValues):
    def __init__(self, run: Run, task: Task, truth: Truth | None, name: str) -> None:
        super().__init__(run, task, truth)
        assert isinstance(run.learner, GradientWeights)
        self.weights, self._theta, self.name = run.learner, run.learner.theta, name

    @property
    def theta(self) -> np.ndarray:
        return self._theta

    @property
    def rung(self) -> int | None:
        """HTD's second trace is no part of the rule's."""
        return 0 if isinstance(self.run.rule, Hybrid) else None

    def _finish(self, solution: Solution, start: StartFeatures) -> Solution:
        solution = replace(solution, method=self.name)
        convergence = Convergence(self.weights.history, self.theta, self._sampled)
        if doubt := convergence.doubt():
            return solution.revised(has_interval=False).finding(doubt)
        episodes = solution.evidence.episodes if start.row == STARTS else 0
        return solution.allowing(convergence.allowances(start.features, episodes)).finding(NOISE_ONLY)
