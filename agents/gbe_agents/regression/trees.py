"""Boosted trees that never predict a row that they were fitted to."""

from functools import cache
from typing import Any

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from threadpoolctl import ThreadpoolController

from gbe_gym.data.sampling import FOLDS

FEWEST_ROWS = 100  # in a fold
MOST_TREES, PATIENCE, RATE, LEAVES = 100, 5, 0.25, 12
LEAST_DEVIATIONS = 1.5  # of the evidence that the trees predict the other fold


class CrossFittedTrees:
    """For each fold, scikit-learn's boosted trees on the other rows. None are kept unless they gain on their fold."""

    def __init__(
        self, inputs: np.ndarray, target: np.ndarray, folds: np.ndarray, unexplained: np.ndarray | None = None
    ) -> None:
        """`unexplained` is the part of the target that they must help with. By default that is all of it."""
        unexplained = target if unexplained is None else unexplained
        self.models: list[Any] = []
        self.scale = float(target.std())
        if self.scale == 0 or np.bincount(folds, minlength=FOLDS).min() < FEWEST_ROWS:
            return
        target = target / self.scale
        with _threads().limit(limits=1, user_api="openmp"):
            for fold in range(FOLDS):
                held = folds == fold
                model = _new_trees()
                model.fit(inputs[~held], target[~held], X_val=inputs[held], y_val=target[held])
                if fold == 0 and not _gains(unexplained[held], model.predict(inputs[held])):
                    return
                self.models.append(model)

    @property
    def found_something(self) -> bool:
        return bool(self.models)

    def share_of_noise(self, inputs: np.ndarray) -> float:
        """Return how much of the predictions' variance differs from fold to fold."""
        by_fold = np.array([self.predict(inputs, np.full(len(inputs), fold)) for fold in range(FOLDS)])
        return float(by_fold.var(axis=0, ddof=1).mean() / (by_fold.var() or 1))

    def predict(self, inputs: np.ndarray, folds: np.ndarray | None) -> np.ndarray:
        """Return what the trees of each row's fold predict. Rows that are in no fold get the mean of all."""
        predicted = np.zeros(len(inputs))
        with _threads().limit(limits=1, user_api="openmp"):
            for fold, model in enumerate(self.models if len(inputs) else ()):
                if folds is None:
                    predicted += model.predict(inputs) / FOLDS
                elif (own := folds == fold).any():
                    predicted[own] = model.predict(inputs[own])
        return self.scale * predicted


def _new_trees() -> HistGradientBoostingRegressor:
    return HistGradientBoostingRegressor(
        learning_rate=RATE,
        max_iter=MOST_TREES,
        max_leaf_nodes=LEAVES,
        early_stopping=True,
        n_iter_no_change=PATIENCE,
        tol=1e-4,
        random_state=0,
    )


def _gains(target: np.ndarray, predicted: np.ndarray) -> bool:
    products = (target - target.mean()) * (predicted - predicted.mean())
    return bool(products.sum() > LEAST_DEVIATIONS * np.linalg.norm(products))


@cache
def _threads() -> ThreadpoolController:
    """Trees this small are slower on several threads, and far slower if another process is busy."""
    return ThreadpoolController()
