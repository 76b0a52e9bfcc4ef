"""What `Propensity` predicts the actions by: plain shares where states recur, and otherwise a regression."""

import warnings
from collections.abc import Collection
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from gbe_agents.regression.features import Sample
from gbe_agents.regression.least_squares import LeastSquares
from gbe_agents.regression.trees import CrossFittedTrees
from gbe_gym.data import batches
from gbe_gym.data.regression import coded
from gbe_gym.data.sampling import FOLDS, sample_rows
from gbe_gym.features.tabular import Catalogue

FITTED_ROWS = 20_000
MOST_TARGETS = 8  # the most common actions, for which terms are chosen and trees are grown
MOST_PRODUCTS = 2 * 10**8  # of rows, features and actions, in one step of the logistic solver
LEAST_PENALTY = 1.0  # on a standardized feature's logit. Without it, an action that some states never get has no fit.


class ActionModel(Protocol):
    def predict(self, observations: batches.Batch, folds: np.ndarray | None) -> np.ndarray:
        """Return the chance of each discrete action, or the mean of each amount."""

    def without(self, places: Collection[int], observations: batches.Batch) -> np.ndarray:
        """Return the same, had some columns been hidden. It is rougher, and compares with itself alone."""


class Shares:
    """The actions' shares in each discrete state. `taken` numbers the logged actions from 0."""

    def __init__(self, observations: batches.Batch, taken: np.ndarray, folds: np.ndarray) -> None:
        self.rows = batches.flatten(observations)
        self.taken = taken
        self.folds = folds
        self.overall = np.bincount(taken) / len(taken)
        self.catalogue = Catalogue(self.rows[:0]).including(self.rows)
        states = self.catalogue.positions(self.rows)
        shape = FOLDS * (self.catalogue.n_features + 1), len(self.overall)  # a last state for those never met
        self.counts = sparse.csr_array((np.ones(len(taken)), (states * FOLDS + folds, taken)), shape=shape)

    def predict(self, observations: batches.Batch, folds: np.ndarray | None) -> np.ndarray:
        states = self.catalogue.positions(observations) % (self.catalogue.n_features + 1)
        counts = np.sum([self.counts[states * FOLDS + fold].toarray() for fold in range(FOLDS)], axis=0)
        prior = 1e-9
        if folds is not None:
            counts -= self.counts[states * FOLDS + folds].toarray()
            prior = 1.0  # row, since the other fold may by chance lack the very action that was taken
        return np.asarray((counts + prior * self.overall) / (counts.sum(axis=1, keepdims=True) + prior))

    def without(self, places: Collection[int], observations: batches.Batch) -> np.ndarray:
        shown = ~np.isin(np.arange(self.rows.shape[1]), list(places))
        return Shares(self.rows * shown, self.taken, self.folds).predict(batches.flatten(observations) * shown, None)


class ActionRegression:
    """A ridge regression on learned features, and boosted trees for what it leaves.

    Amounts are the sum of the two. The chances of discrete actions, which `actions` numbers from 0, come from
    scikit-learn's logistic regression on the same features and the trees' predictions.
    """

    def __init__(
        self, observations: batches.Batch, actions: np.ndarray, folds: np.ndarray, labels: Collection[int]
    ) -> None:
        sample = Sample(observations, labels, np.ones(len(actions)), FITTED_ROWS)
        self.columns = sample.columns
        self.are_labels = actions.ndim == 1
        self.actions = actions[sample.rows]
        self.count = int(actions.max()) + 1 if self.are_labels else 0
        folds = folds[sample.rows]
        targets = self.actions
        if self.are_labels:  # of two actions, one tells the other
            targets = coded(self.actions, True)[:, : 1 if self.count == 2 else MOST_TARGETS]

        constant = np.ones((len(folds), 1), np.float32)
        self.design = sample.selection(constant, np.zeros(1, int), targets, seed=0).design(relaxed=False)
        self.basis = self.design.basis(sample.states.values, self.columns)
        least_squares = LeastSquares(self.design.matrix(self.basis, constant), sample.weights)
        self.penalties = least_squares.matrix.penalties
        self.slopes = np.column_stack([least_squares.regress(target) for target in targets.T])

        lines = self.basis @ self.slopes
        inputs = np.hstack([sample.states.values, lines])
        self.trees = [CrossFittedTrees(inputs, residuals, folds) for residuals in (targets - lines).T]
        if self.are_labels:
            boosts = self._boosts(sample.states.values, lines, folds)
            penalties = np.append(self.penalties, np.zeros(boosts.shape[1]))
            self.logistic = _Logistic(np.hstack([self.basis, boosts]), penalties, self.actions, self.count)

    def predict(self, observations: batches.Batch, folds: np.ndarray | None) -> np.ndarray:
        basis = self.design.basis(observations, self.columns)
        lines = basis @ self.slopes
        boosts = self._boosts(batches.flatten(observations), lines, folds)
        return self.logistic(np.hstack([basis, boosts])) if self.are_labels else lines + boosts

    def without(self, places: Collection[int], observations: batches.Batch) -> np.ndarray:
        shown = ~self.design.reads(places)
        basis = self.design.basis(observations, self.columns)[:, shown]
        fitted = self.basis[:, shown]
        if self.are_labels:
            return _Logistic(fitted, self.penalties[shown], self.actions, self.count)(basis)
        gram = fitted.T.astype(np.float64) @ fitted + np.diag(self.penalties[shown])
        return np.asarray(basis @ np.linalg.solve(gram, fitted.T @ self.actions))

    def _boosts(self, rows: np.ndarray, lines: np.ndarray, folds: np.ndarray | None) -> np.ndarray:
        inputs = np.hstack([rows, lines])
        return np.column_stack([trees.predict(inputs, folds) for trees in self.trees])


class _Logistic:
    """Multinomial regression, under the `penalties` that suit least squares on the same features."""

    def __init__(self, features: np.ndarray, penalties: np.ndarray, taken: np.ndarray, count: int) -> None:
        self.shares = np.bincount(taken, minlength=count) / len(taken)
        spread = features.std(axis=0)
        self.used = np.flatnonzero(spread > 1e-6)
        self.model: Any = None
        rows = sample_rows(len(taken), MOST_PRODUCTS // (count * len(self.used) + 1))
        if not len(self.used) or np.ptp(taken[rows]) == 0:
            return
        # The solver has one penalty for all features, so each is scaled to make that its own.
        curvature = self.shares @ (self.shares * (1 - self.shares))
        self.centre = features.mean(axis=0)[self.used]
        self.scales = np.maximum(penalties * curvature, LEAST_PENALTY * spread**2)[self.used] ** -0.5
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # each step of its line search is an improvement
            warnings.filterwarnings("ignore", "The number of unique classes")
            self.model = LogisticRegression(max_iter=60, tol=3e-4).fit(self._scaled(features[rows]), taken[rows])

    def __call__(self, features: np.ndarray) -> np.ndarray:
        if self.model is None or not len(features):
            return np.tile(self.shares, (len(features), 1))
        chances = np.zeros((len(features), len(self.shares)))
        chances[:, self.model.classes_] = self.model.predict_proba(self._scaled(features))
        return chances

    def _scaled(self, features: np.ndarray) -> np.ndarray:
        return np.asarray((features[:, self.used] - self.centre) * self.scales, np.float32)
