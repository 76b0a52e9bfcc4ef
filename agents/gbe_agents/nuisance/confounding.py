"""How strong a confounder each logged column would have been, had it been hidden."""

import math

import numpy as np

from gbe_agents.core.dataset import Dataset
from gbe_agents.inference.sensitivity import strength_for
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


def strengths(data: Dataset, rows: Transitions, outcomes: np.ndarray, policy: Policy | None) -> dict[str, float]:
    """Return, for each column, the one strength that biases as much as its shares of the outcomes and the weights."""
    gaps = list(rows.source.observation_gaps or ())
    width = batches.flatten(rows[:1].observations).size - len(gaps)
    names = column_names(rows.source) or [f"observation {place}" for place in range(width)]
    of_outcomes = _OutcomeModel(rows, outcomes)
    of_weights = _WeightModel(propensity_of(data), rows, policy)
    found = {}
    for place, name in enumerate(names):
        places = {place, len(names) + gaps.index(place)} if place in gaps else {place}
        share = of_outcomes.share_of(places)
        found[name] = strength_for(math.sqrt(share * of_weights.gain_from(places)), 1.0) if share else 0.0
    return dict(sorted(found.items(), key=lambda item: -item[1]))


class _OutcomeModel:
    def __init__(self, rows: Transitions, outcomes: np.ndarray) -> None:
        outcomes = outcomes - outcomes.mean()
        features = Features(Sample.of(rows), rows.actions, outcomes[:, None], seed=0)
        self.design = features.design
        least_squares = LeastSquares(features.of(rows.observations, rows.actions), weights_of(rows))
        self.root = least_squares.root
        self.theta = least_squares.regress(outcomes)
        residuals = (outcomes - least_squares.matrix.times(self.theta)) / (1 - least_squares.leverage)
        self.left = float(weights_of(rows) @ residuals**2)
        self.noise = self.left / weights_of(rows).sum()

    def share_of(self, places: set[int]) -> float:
        """Return the share that some columns explain, beyond chance, of what the others leave."""
        owners = self.design.owners()
        reads = np.array([bool(places & set(part.term.places)) for part in self.design.parts])[owners[owners >= 0]]
        if not reads.any():
            return 0.0
        theta = self.theta[reads]
        loss = float(theta @ np.linalg.solve(self.root[reads] @ self.root[reads].T, theta))
        return max(loss - reads.sum() * self.noise, 0) / (self.left + loss or 1)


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
