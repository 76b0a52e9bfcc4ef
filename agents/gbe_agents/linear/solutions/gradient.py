"""A gradient method's weights."""

from dataclasses import replace

import numpy as np

from gbe_agents.linear.learners.gradient import GradientWeights
from gbe_agents.linear.solutions.base import LinearSolution, Reading, StartFeatures, Truth
from gbe_agents.linear.stream.state import LearningState
from gbe_agents.seam.estimate import Estimate
from gbe_agents.traces.task import PredictionTask

NO_INTERVAL = (
    "A gradient method gives no interval, and may be far from converged. Check that the value has stopped "
    "moving, or use LSTD."
)


class GradientSolution(LinearSolution):
    def __init__(self, run: LearningState, task: PredictionTask, truth: Truth | None, weights: GradientWeights) -> None:
        super().__init__(run, task, truth)
        self.weights, self._theta = weights, weights.theta

    @property
    def theta(self) -> np.ndarray:
        return self._theta

    def _finish(self, estimate: Estimate, start: StartFeatures) -> Reading:
        return Reading(replace(estimate, method=self.weights.method._name, warnings=[*estimate.warnings, NO_INTERVAL]))
