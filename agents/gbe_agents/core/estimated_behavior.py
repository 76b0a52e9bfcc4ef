"""Estimating the probabilities of discrete actions, for a log that has none."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from gbe_agents.core.dataset import Dataset
from gbe_agents.core.question import Question
from gbe_agents.traces.rows import as_dense, feature_table
from gbe_gym.data import batches, checks
from gbe_gym.data.transitions import Transitions
from gbe_gym.features.defaults import look_like_images, refuse_images
from gbe_gym.features.smooth import Standardizer
from gbe_gym.policies.base import Policy

SAMPLE_ROWS = 100_000
UPDATES, BATCH, ROUNDS, PATIENCE = 8000, 256, 80, 10
FLOORS = (0.002, 0.005, 0.01, 0.02, 0.04, 0.08, 0.16)  # shares of the probability that may be spread evenly
FEWEST_TO_HOLD_OUT = 200  # rows


class EstimatedBehavior(Policy):
    """A small classifier from observations to actions. `inputs` maps a batch of observations to rows of numbers."""

    def __init__(
        self, observations: batches.Batch, actions: np.ndarray, inputs: Callable[[batches.Batch], np.ndarray], seed: int
    ) -> None:
        from sklearn.neural_network import MLPClassifier
        from threadpoolctl import threadpool_limits

        super().__init__(None, "the estimated behavior")
        rows, self.inputs = inputs(observations), inputs
        self.centre = rows.mean(axis=0)
        self.scale = np.where(rows.std(axis=0) > 0, rows.std(axis=0), 1)
        self.logged, labels, counts = np.unique(actions, return_inverse=True, return_counts=True)
        self.shares = counts / len(actions)
        self.floor = FLOORS[0]
        self.classifier: Any = None
        if len(self.logged) == 1 or len(rows) < FEWEST_TO_HOLD_OUT:
            return
        rng = np.random.default_rng(seed)
        points = self._standardized(rows)
        held, training = np.split(rng.permutation(len(rows)), [len(rows) // 10])
        classifier = MLPClassifier((64, 64), batch_size=BATCH, learning_rate_init=5e-3, random_state=seed % 2**32)
        best, mean, stalled = -np.log(self.shares[labels[held]]).mean(), None, 0
        with threadpool_limits(1), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Got `batch_size`")
            for _ in range(ROUNDS):
                drawn = rng.permutation(training)[: UPDATES // ROUNDS * BATCH]
                classifier.partial_fit(points[drawn], labels[drawn], classes=np.arange(len(counts)))
                mean = _moved_towards(mean, classifier)
                loss = -np.log(mean.predict_proba(points[held])[np.arange(len(held)), labels[held]] + 1e-4).mean()
                if loss < best:
                    best, self.classifier, stalled = loss, mean, 0
                elif (stalled := stalled + 1) == PATIENCE:
                    break
        self.floor = min(FLOORS, key=lambda floor: _ratio_loss(self._table(rows[held], floor), labels[held]))

    def logged_probs(self, data: Transitions) -> np.ndarray:
        return np.exp(self.log_prob(data.observations, data.actions))

    def log_prob(self, observations: batches.Batch, actions: np.ndarray) -> np.ndarray:
        places = np.minimum(np.searchsorted(self.logged, actions), len(self.logged) - 1)
        return np.log(self._table(self.inputs(observations), self.floor)[np.arange(len(places)), places])

    def _table(self, rows: np.ndarray, floor: float) -> np.ndarray:
        probs = np.tile(self.shares, (len(rows), 1))
        if self.classifier is not None:
            probs[:] = self.classifier.predict_proba(self._standardized(rows))
        return (1 - floor) * probs + floor / len(self.logged)

    def _standardized(self, rows: np.ndarray) -> np.ndarray:
        return ((rows - self.centre) / self.scale).astype(np.float32)


def estimated_behavior(data: Dataset, question: Question) -> EstimatedBehavior:
    """Images go through the features. Other observations are read as they are, with indicators for labels."""
    sample, features = data.sample(SAMPLE_ROWS), question.features
    if features is None or not look_like_images(batches.shapes(sample.observations)):
        refuse_images(batches.shapes(sample.observations))
        features = Standardizer.fit(sample.observations)

    def inputs(observations: batches.Batch) -> np.ndarray:
        return as_dense(feature_table(features, observations, checks.row_number))

    return EstimatedBehavior(sample.observations, sample.actions, inputs, question.seed or 0)


def _moved_towards(mean: Any, classifier: Any) -> Any:
    """A running mean of the weights, which is far less noisy than the last."""
    moved = copy.deepcopy(classifier)
    if mean is not None:
        for new, old in zip(moved.coefs_ + moved.intercepts_, mean.coefs_ + mean.intercepts_, strict=True):
            new += 0.7 * (old - new)
    return moved


def _ratio_loss(table: np.ndarray, labels: np.ndarray) -> float:
    """The squared error of 1 / probability, up to a constant. Unlike the likelihood, it punishes a huge ratio."""
    return float(np.mean(table[np.arange(len(labels)), labels] ** -2.0 - 2 * (1 / table).sum(axis=1)))
