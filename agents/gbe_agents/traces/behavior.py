"""Estimating the probabilities of discrete actions, for a log that has none."""

import copy
import warnings
from collections.abc import Callable

import numpy as np

from gbe_gym.data import batches

SAMPLE_ROWS = 100_000
UPDATES, BATCH = 6000, 256
FLOOR = 0.002  # of the probability is spread evenly, so that no ratio is huge
FEWEST_TO_HOLD_OUT = 200  # rows


class EstimatedBehavior:
    """A small classifier from observations to actions. `inputs` maps a batch of observations to rows of numbers."""

    def __init__(
        self, observations: batches.Batch, actions: np.ndarray, inputs: Callable[[batches.Batch], np.ndarray], seed: int
    ) -> None:
        from sklearn.neural_network import MLPClassifier
        from threadpoolctl import threadpool_limits

        rows, self.inputs = inputs(observations), inputs
        self.centre, self.scale = rows.mean(axis=0), np.where(rows.std(axis=0) > 0, rows.std(axis=0), 1)
        self.actions, labels, counts = np.unique(actions, return_inverse=True, return_counts=True)
        self.shares, self.classifier = counts / len(actions), None
        if len(self.actions) == 1 or len(rows) < FEWEST_TO_HOLD_OUT:
            return
        rng, points = np.random.default_rng(seed), self._standardized(rows)
        held, training = np.split(rng.permutation(len(rows)), [len(rows) // 10])
        classifier = MLPClassifier((64, 64), batch_size=BATCH, learning_rate_init=5e-3, random_state=seed % 2**32)
        best, kept, stalled, rounds = -np.log(self.shares[labels[held]]).mean(), None, 0, 30
        with threadpool_limits(1), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Got `batch_size`")
            for _ in range(rounds):
                drawn = rng.permutation(training)[: UPDATES // rounds * BATCH]
                classifier.partial_fit(points[drawn], labels[drawn], classes=np.arange(len(counts)))
                loss = -np.log(classifier.predict_proba(points[held])[np.arange(len(held)), labels[held]] + 1e-4).mean()
                if loss < best:
                    best, kept, stalled = loss, copy.deepcopy(classifier), 0
                elif (stalled := stalled + 1) == 6:
                    break
        self.classifier = kept

    def log_prob(self, observations: batches.Batch, actions: np.ndarray) -> np.ndarray:
        places = np.minimum(np.searchsorted(self.actions, actions), len(self.actions) - 1)
        if self.classifier is None:
            probs = self.shares[places]
        else:
            table = self.classifier.predict_proba(self._standardized(self.inputs(observations)))
            probs = table[np.arange(len(places)), places].astype(np.float64)
        return np.log((1 - FLOOR) * probs * (self.actions[places] == actions) + FLOOR / len(self.actions))

    def _standardized(self, rows: np.ndarray) -> np.ndarray:
        return ((rows - self.centre) / self.scale).astype(np.float32)
