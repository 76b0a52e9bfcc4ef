"""What `Propensity` predicts the actions by: plain shares where states recur, and otherwise a regression."""

import warnings
from collections.abc import Collection
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from gbe_agents.regression.boosting import Boosted, with_trees
from gbe_agents.regression.cells import FoldEffects
from gbe_agents.regression.features import Sample
from gbe_gym.data import batches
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


def held_fixed(rows: np.ndarray, places: Collection[int], like: np.ndarray) -> np.ndarray:
    """Hide some columns by giving them their median. A term that also reads other columns still tells of those."""
    hidden = rows.copy()
    hidden[:, list(places)] = np.quantile(like[:, list(places)], 0.5, axis=0, method="lower")
    return hidden


class ActionRegression:
    """Learned features, boosted trees among them, and the effects of labels.

    Amounts come from a ridge regression on those. The chances of discrete actions, which `actions` numbers from 0, come
    from scikit-learn's logistic regression.
    """

    def __init__(
        self, observations: batches.Batch, actions: np.ndarray, folds: np.ndarray, labels: Collection[int]
    ) -> None:
        sample = Sample(observations, labels, np.ones(len(actions)), folds, FITTED_ROWS)
        self.columns = sample.columns
        self.are_labels = actions.ndim == 1
        self.actions = actions[sample.rows]
        self.count = int(actions.max()) + 1 if self.are_labels else 0
        self.rows = sample.states.values
        self.folds = sample.folds
        self.common = np.argsort(-np.bincount(actions), kind="stable")[:MOST_TARGETS] if self.are_labels else None
        targets = self._targets(self.actions)
        constant = np.ones((len(targets), 1), np.float32)
        selection = sample.selection(constant, np.zeros(1, int), targets, seed=0)
        found = sample.effects(selection.residuals)
        self.design = with_trees(selection.design(relaxed=False), selection, found.residuals)
        self.basis = self.design.basis(self.rows, self.columns, self.folds)
        dense = self.design.matrix(self.basis, constant)
        self.penalties = dense.penalties
        root = dense.root(dense.gram(sample.weights))
        self.centre = targets.mean(axis=0)
        self.slopes = root @ (root.T @ dense.sums(targets - self.centre))
        whole = batches.flatten(observations) if found.effects else self.rows[:0]
        left = self._targets(actions[: len(whole)]) - self._lines(
            self.design.basis(whole, self.columns, folds[: len(whole)])
        )
        self.effects = FoldEffects(found.effects, whole, left, folds[: len(whole)])
        if self.are_labels:
            self.logistic = self._logistic(self.basis, np.ones(len(self.penalties), bool), frozenset())

    def predict(self, observations: batches.Batch, folds: np.ndarray | None) -> np.ndarray:
        basis = self.design.basis(observations, self.columns, folds)
        effects = self.effects.predict(batches.flatten(observations), folds)
        return self.logistic(np.hstack([basis, effects])) if self.are_labels else self._lines(basis) + effects

    def without(self, places: Collection[int], observations: batches.Batch) -> np.ndarray:
        shown = ~self.design.of_kind(Boosted)
        fitted, basis = (
            self.design.basis(held_fixed(rows, places, self.rows), self.columns)[:, shown]
            for rows in (self.rows, batches.flatten(observations))
        )
        effects = self.effects.predict(batches.flatten(observations), None, frozenset(places))
        if self.are_labels:
            return self._logistic(fitted, shown, frozenset(places))(np.hstack([basis, effects]))
        gram = fitted.T.astype(np.float64) @ fitted + np.diag(self.penalties[shown])
        return np.asarray(basis @ np.linalg.solve(gram, fitted.T @ self.actions) + effects)

    def _targets(self, actions: np.ndarray) -> np.ndarray:
        """Return the amounts, or the indicators of the common actions. Of two actions, one tells the other."""
        if self.common is None:
            return actions
        return np.asarray(actions[:, None] == self.common[: 1 if self.count == 2 else None], np.float64)

    def _lines(self, basis: np.ndarray) -> np.ndarray:
        return np.asarray(self.centre + basis @ self.slopes)

    def _logistic(self, basis: np.ndarray, shown: np.ndarray, hidden: frozenset[int]) -> "_Logistic":
        effects = self.effects.predict(self.rows, self.folds, hidden)
        penalties = np.append(self.penalties[shown], np.zeros(effects.shape[1]))
        return _Logistic(np.hstack([basis, effects]), penalties, self.actions, self.count)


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
