"""A gradient method's weights."""

from dataclasses import replace

import numpy as np

from gbe_agents.linear.inference.convergence import Convergence
from gbe_agents.linear.learners.gradient import GradientWeights
from gbe_agents.linear.solutions.base import LinearSolution, Reading, StartFeatures, Truth
from gbe_agents.linear.stream.state import LearningState
from gbe_agents.reports.statistics import STARTS
from gbe_agents.seam.estimate import Estimate
from gbe_agents.traces.task import PredictionTask

NOISE_ONLY = "The interval of a gradient method covers noise alone, not bias. LSTD with Auto() allows for both."


class GradientSolution(LinearSolution):
    def __init__(self, run: LearningState, task: PredictionTask, truth: Truth | None, weights: GradientWeights) -> None:
        super().__init__(run, task, truth)
        self.weights, self._theta = weights, weights.theta

    @property
    def theta(self) -> np.ndarray:
        return self._theta

    def _finish(self, estimate: Estimate, start: StartFeatures) -> Reading:
        estimate = replace(estimate, method=self.weights.method._name)
        convergence = Convergence(self.weights.course, self.theta, self._sampled)
        if doubt := convergence.doubt():
            return Reading(replace(estimate, warnings=[*estimate.warnings, doubt]))
        interval = convergence.interval(start.features, estimate.episodes * (start.row == STARTS))
        return Reading(replace(estimate, interval=interval, notes=[*estimate.notes, NOISE_ONLY]))
