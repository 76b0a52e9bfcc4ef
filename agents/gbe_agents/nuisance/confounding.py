"""How strong a confounder each logged column would have been, had it been hidden."""

import math

import numpy as np

from gbe_agents.core.dataset import Dataset
from gbe_agents.inference.groups import Rows
from gbe_agents.inference.sensitivity import strength_for
from gbe_agents.nuisance.action_models import held_fixed
from gbe_agents.nuisance.overlap import chances_wanted
from gbe_agents.nuisance.propensity import Propensity, propensity_of
from gbe_agents.regression.features import Features, Sample
from gbe_agents.regression.least_squares import LeastSquares
from gbe_gym.data import batches
from gbe_gym.data.sampling import sample_rows
from gbe_gym.data.showing import column_names
from gbe_gym.data.transitions import Transitions, select, weights_of
from gbe_gym.policies.base import Policy

ACTION_ROWS = 8000


def strengths(data: Dataset, sample: Rows, outcomes: np.ndarray, policy: Policy | None) -> dict[str, float]:
    """Return, for each column, the one strength that biases as much as its shares of the outcomes and the weights."""
    rows = sample.data
    gaps = list(rows.source.observation_gaps or ())
    width = batches.flatten(rows[:1].observations).size - len(gaps)
    names = column_names(rows.source) or [f"observation {place}" for place in range(width)]
    folds = data.grouping.folds(*sample)
    of_outcomes = _OutcomeModel(rows, outcomes, folds)
    propensity = propensity_of(data)
    if data.is_tabular and width > 1:  # the noise in each cell's own shares would pass for the effect of every column
        propensity = Propensity(rows.observations, rows.actions, folds, rows.source.observation_labels or ())
    of_weights = _WeightModel(propensity, rows, policy)
    found = {}
    for place, name in enumerate(names):
        places = {place, len(names) + gaps.index(place)} if place in gaps else {place}
        share = of_outcomes.share_of(places)
        found[name] = strength_for(math.sqrt(share * of_weights.gain_from(places)), 1.0) if share else 0.0
    return dict(sorted(found.items(), key=lambda item: -item[1]))


class _OutcomeModel:
    """It has no trees, each of which reads every column."""

    def __init__(self, rows: Transitions, outcomes: np.ndarray, folds: np.ndarray) -> None:
        self.outcomes = outcomes - outcomes.mean()
        self.states = batches.flatten(rows.observations)
        self.features = Features(Sample.of(rows, folds), rows.actions, self.outcomes[:, None], seed=0, relaxed=False)
        self.least_squares = LeastSquares(self.features.of(rows, folds), weights_of(rows))
        self.left = self._left(self.least_squares)

    def share_of(self, places: set[int]) -> float:
        """Return the share that some columns explain of what the others leave, on rows that are left out in turn."""
        features = self.features
        read = [term.places for term in features.design.terms] + [one.cells.places for one in features.effects]
        if not any(places.intersection(own) for own in read):
            return 0.0
        basis = features.basis(held_fixed(self.states, places, self.states), None)
        without = LeastSquares(
            features.matrix(basis, self.least_squares.matrix.dense.codes), self.least_squares.weights
        )
        return max(1 - self.left / (self._left(without) or math.inf), 0)

    def _left(self, least_squares: LeastSquares) -> float:
        residuals = self.outcomes - least_squares.matrix.times(least_squares.regress(self.outcomes))
        return float(least_squares.weights @ (residuals / (1 - least_squares.leverage)) ** 2)


class _WeightModel:
    """The lift weighs a row by its importance ratio less 1. For amounts, that grows as the dither shrinks."""

    def __init__(self, propensity: Propensity, rows: Transitions, policy: Policy | None) -> None:
        self.propensity = propensity
        self.rows = select(rows, sample_rows(len(rows), min(ACTION_ROWS, propensity.rows_at_once)))
        self.whole = self._expected(set())
        self.wanted = None
        if propensity.known is not None and policy is not None:
            self.wanted = chances_wanted(propensity, policy, self.rows)

    def gain_from(self, places: set[int]) -> float:
        """Return the mean square of what some columns add to the weights, over that of the weights without them."""
        partial = self._expected(places)
        if self.wanted is None:
            dither = self.propensity.coded(self.rows.actions) - self.whole
            return float(np.mean(np.mean((self.whole - partial) ** 2, axis=0) / dither.var(axis=0).clip(1e-12)))
        added = np.sum(self.whole * (self.wanted / self.whole - self.wanted / partial) ** 2)
        return float(added / (np.sum(self.whole * (self.wanted / partial - 1) ** 2) or math.inf))

    def _expected(self, hidden: set[int]) -> np.ndarray:
        expected = self.propensity.model.without(hidden, self.rows.observations)
        return expected if self.propensity.known is None else np.maximum(expected, self.propensity.rare)
