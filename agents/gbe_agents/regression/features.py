"""Features of states and actions, learned from a sample of a log."""

from collections.abc import Collection
from dataclasses import replace
from types import UnionType
from typing import NamedTuple

import numpy as np

from gbe_agents.regression.actions import Amounts, Labels
from gbe_agents.regression.boosting import with_trees
from gbe_agents.regression.cells import Cells, Found, find_effects
from gbe_agents.regression.matrices import Matrix
from gbe_agents.regression.selection import CUTS, Selection
from gbe_agents.regression.terms import Column, States
from gbe_gym.data import batches
from gbe_gym.data.sampling import sample_rows
from gbe_gym.data.transitions import Transitions, is_discrete, weights_of

SELECTION_ROWS = 30_000
ROWS_AT_ONCE = 2**15
TRACE = 0.005  # of a target's variance, that features may leave to a column before they are learned again
MOST_CODES = 30  # of the action, that are searched for that


class Basis(NamedTuple):
    """For each of some states: its dense functions, and its cells."""

    functions: np.ndarray
    cells: np.ndarray


class Sample:
    """The `rows` that features are learned from. `labels` are the places of the columns that hold labels."""

    def __init__(
        self,
        observations: batches.Batch,
        labels: Collection[int],
        weights: np.ndarray,
        folds: np.ndarray,
        most: int = SELECTION_ROWS,
    ) -> None:
        self.observations = observations
        self.rows = sample_rows(len(weights), most)
        values = batches.flatten(batches.take(observations, self.rows))
        self.columns = [Column(column, place in labels) for place, column in enumerate(values.T)]
        self.folds = folds[self.rows]
        self.states = States(values, self.columns, self.folds)
        self.weights = weights[self.rows] / weights[self.rows].mean()

    @classmethod
    def of(cls, data: Transitions, folds: np.ndarray) -> "Sample":
        return cls(data.observations, data.source.observation_labels or (), weights_of(data), folds)

    def selection(self, codes: np.ndarray, groups: np.ndarray, targets: np.ndarray, seed: int) -> Selection:
        """`codes` and `targets` are of the sample's own rows."""
        return Selection(self.states, codes, groups, targets, self.weights).learn(np.random.default_rng(seed))

    def effects(self, residuals: np.ndarray) -> Found:
        """Return the fixed effects that explain some residuals, with a cell for every label of all the rows."""
        found = find_effects(self.states.values, self.columns, residuals, self.folds)
        if not found.effects or len(self.rows) == batches.length(self.observations):
            return found
        whole = batches.flatten(self.observations)
        return found._replace(effects=[replace(one, cells=Cells(one.cells.places, whole)) for one in found.effects])

    def could_explain(self, residuals: np.ndarray, variances: np.ndarray, codes: np.ndarray) -> bool:
        """Return whether some column, alone or times the action, explains more than a trace of a target."""
        if self.effects(residuals).effects:
            return True
        codes = codes[:, :MOST_CODES]
        flows = (codes[:, :, None] * residuals[:, None].astype(np.float32)).reshape(len(codes), -1)
        for place in range(len(self.columns)):
            values = self.states.functions(place)
            sizes = np.repeat((values**2).T @ codes**2, residuals.shape[1], axis=1) + 1e-30
            gains = ((values.T @ flows) ** 2 / sizes).reshape(-1, residuals.shape[1])
            chance = residuals.var(axis=0) * (len(gains) + 4 * np.sqrt(2 * len(gains)))
            if (gains.sum(axis=0) - chance > (TRACE * variances + 1e-9) * len(codes)).any():
                return True
        return False


class Features:
    """Functions of the state, times codes of the action, that predict the columns of `targets`.

    `actions` and `targets` have a row for each that the sample was drawn from. `relaxed` features suit means, and
    others suit single rows. The codes of a random action are the mean of its draws' codes.
    """

    def __init__(
        self, sample: Sample, actions: np.ndarray, targets: np.ndarray, seed: int, relaxed: bool = True
    ) -> None:
        self.columns = sample.columns
        sampled = actions[sample.rows]
        self.coding = Labels(actions) if is_discrete(actions) else Amounts(sample.states, sampled)
        codes = self.coding.codes(sample.states, sampled)
        selection = sample.selection(codes, self.coding.groups, targets[sample.rows], seed)
        found = sample.effects(selection.residuals)
        self.design = selection.design(relaxed)
        if relaxed:
            self.design = with_trees(self.design, selection, found.residuals)
        self.effects = found.effects
        self.is_complete = selection.is_complete and found.is_complete
        counts = [one.cells.count for one in self.effects]
        self.offsets = np.cumsum([0, *counts])
        self.cell_penalties = np.repeat([one.penalty / (CUTS[0] if relaxed else 1) for one in self.effects], counts)

    def of_kind(self, kind: type | UnionType) -> np.ndarray:
        """Mark the dense features that come from terms of one kind."""
        mask = self.design.owners() >= 0
        return np.broadcast_to(self.design.of_kind(kind), mask.shape)[mask]

    def basis(self, observations: batches.Batch, folds: np.ndarray | None) -> Basis:
        """Return the functions of each state. `folds` are None for states that are not among the log's."""
        cells = np.zeros((batches.length(observations), len(self.effects)), np.int32)
        for column, one in enumerate(self.effects):
            cells[:, column] = self.offsets[column] + one.cells(batches.flatten(observations))
        return Basis(self.design.basis(observations, self.columns, folds), cells)

    def codes(self, observations: batches.Batch, actions: np.ndarray) -> np.ndarray:
        """Return the codes of one action in each state."""
        parts = []
        for first in range(0, max(len(actions), 1), ROWS_AT_ONCE):
            rows = slice(first, first + ROWS_AT_ONCE)
            states = States(batches.flatten(batches.take(observations, rows)), self.columns)
            parts.append(self.coding.codes(states, actions[rows]))
        return np.vstack(parts)

    def mean_codes(self, probabilities: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Return the codes of a distribution over some discrete `actions` in each state."""
        return np.asarray(probabilities.astype(np.float32) @ self.coding.codes(None, actions))

    def matrix(self, basis: Basis, codes: np.ndarray) -> Matrix:
        """Return the features of as many of the first states as there are codes."""
        return Matrix(self.design.matrix(basis.functions, codes), basis.cells, self.cell_penalties)

    def of(self, data: Transitions, folds: np.ndarray) -> Matrix:
        """Return the features of some logged states and actions."""
        return self.matrix(self.basis(data.observations, folds), self.codes(data.observations, data.actions))
