"""Features of states and actions for a log in memory: learned from it, or one for each cell of a discrete one."""

from typing import Protocol

import numpy as np
from scipy import sparse

from gbe_agents.linear.learned.actions import Amounts, Labels
from gbe_agents.linear.learned.matrices import Cells, Matrix, Products
from gbe_agents.linear.learned.selection import Selection
from gbe_agents.linear.learned.terms import Column, Table
from gbe_gym.data import batches
from gbe_gym.data.sampling import sample_rows
from gbe_gym.data.transitions import Transitions, is_discrete, weights_of
from gbe_gym.features.tabular import Catalogue, exact_rows

SELECTION_ROWS = 30_000
MOST_BASIS_NUMBERS = 14 * 10**7  # in single precision, so that a million rows fit in 2 GB
ROWS_AT_ONCE = 2**15
TRACE, MOST_CODES = 0.005, 30  # of a target's variance; and of the action, that are searched for more


class Features(Protocol):
    """`states` are what `encode` returns. `mixes` say what is done in each state, and can be averaged."""

    def encode(self, observations: batches.Batch) -> np.ndarray: ...

    def mixes(self, observations: batches.Batch, actions: np.ndarray) -> np.ndarray:
        """Of one action in each state."""

    def mixes_of(self, probabilities: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Of a distribution over some discrete `actions` in each state."""

    def usual_mixes(self, states: np.ndarray) -> np.ndarray:
        """Of the behavior, roughly."""

    def matrix(self, states: np.ndarray, mixes: np.ndarray) -> Matrix:
        """For as many of the first states as there are mixes."""


class Sample:
    """Rows from throughout a log, from which features are learned."""

    def __init__(self, data: Transitions) -> None:
        self.rows = sample_rows(len(data), SELECTION_ROWS)
        values = batches.flatten(batches.take(data.observations, self.rows))
        labels = set(data.source.observation_labels or ())
        self.columns = [Column(column, place in labels) for place, column in enumerate(values.T)]
        self.table = Table(values, self.columns)
        self.actions = data.actions[self.rows]
        self.weights = weights_of(data)[self.rows] / weights_of(data)[self.rows].mean()
        self.most_basis = MOST_BASIS_NUMBERS // len(data)

    def selection(self, codes: np.ndarray, groups: np.ndarray, targets: np.ndarray, seed: int) -> Selection:
        found = Selection(self.table, codes, groups, targets, self.weights)
        return found.learn(np.random.default_rng(seed), self.most_basis)

    def could_explain(self, residuals: np.ndarray, variances: np.ndarray, codes: np.ndarray) -> bool:
        """Whether some column, alone or times the action, explains more than a trace of a target, beyond noise."""
        codes = codes[:, :MOST_CODES]
        flows = (codes[:, :, None] * residuals[:, None].astype(np.float32)).reshape(len(codes), -1)
        for place in range(len(self.columns)):
            values = self.table.functions(place)
            sizes = np.repeat((values**2).T @ codes**2, residuals.shape[1], axis=1) + 1e-30
            gains = ((values.T @ flows) ** 2 / sizes).reshape(-1, residuals.shape[1])
            chance = residuals.var(axis=0) * (len(gains) + 4 * np.sqrt(2 * len(gains)))
            if (gains.sum(axis=0) - chance > (TRACE * variances + 1e-9) * len(codes)).any():
                return True
        return False


class LearnedFeatures:
    """`targets` has a row for each of the log's. `relaxed` features suit means, and others suit single rows."""

    def __init__(self, sample: Sample, targets: np.ndarray, seed: int, relaxed: bool = True) -> None:
        self.columns, table, actions = sample.columns, sample.table, sample.actions
        self.coding = Labels(actions) if is_discrete(actions) else Amounts(table, actions)
        codes = self.coding.codes(table, actions)
        selection = sample.selection(codes, self.coding.groups, targets[sample.rows], seed)
        self.design = selection.design(relaxed)
        self._logged = np.hstack([selection.values[term][:5000] for term in self.design.terms]), codes[:5000]

    def encode(self, observations: batches.Batch) -> np.ndarray:
        return self.design.basis(observations, self.columns)

    def mixes(self, observations: batches.Batch, actions: np.ndarray) -> np.ndarray:
        pieces = [slice(first, first + ROWS_AT_ONCE) for first in range(0, max(len(actions), 1), ROWS_AT_ONCE)]
        return np.vstack([self.coding.codes(self._table(batches.take(observations, p)), actions[p]) for p in pieces])

    def mixes_of(self, probabilities: np.ndarray, actions: np.ndarray) -> np.ndarray:
        assert isinstance(self.coding, Labels)
        return np.asarray(probabilities.astype(np.float32) @ self.coding.table[self.coding.places(actions)])

    def usual_mixes(self, states: np.ndarray) -> np.ndarray:
        basis, codes = (part.astype(np.float64) for part in self._logged)
        means = codes.mean(axis=0)
        gram = basis.T @ basis
        slopes = np.linalg.solve(gram + np.diag(0.01 * np.diag(gram) + 1e-6), basis.T @ (codes - means))
        return np.asarray(means + states @ slopes, np.float32)

    def matrix(self, states: np.ndarray, mixes: np.ndarray) -> Products:
        return self.design.matrix(states, mixes)

    def _table(self, observations: batches.Batch) -> Table:
        return Table(batches.flatten(observations), self.columns)


class CellFeatures:
    """An action that a state never shows gives its share to those that it does. An unknown state is a common one."""

    def __init__(self, data: Transitions) -> None:
        rows = exact_rows(data.observations)
        self.catalogue = Catalogue(rows[:0]).including(rows)
        self.coding = Labels(data.actions)
        states = self.catalogue.positions(data.observations)
        places = self.coding.places(data.actions)
        self.counts = np.zeros((self.catalogue.n_features, len(self.coding.known)), np.float32)
        np.add.at(self.counts, (states, places), 1)

    def encode(self, observations: batches.Batch) -> np.ndarray:
        states = self.catalogue.positions(observations)
        return np.where(states < 0, self.counts.sum(axis=1).argmax(), states)

    def mixes(self, observations: batches.Batch, actions: np.ndarray) -> np.ndarray:
        return np.asarray(self.coding.places(actions)[:, None] == np.arange(len(self.coding.known)), np.float32)

    def mixes_of(self, probabilities: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return np.asarray(probabilities @ self.mixes(None, actions))

    def usual_mixes(self, states: np.ndarray) -> np.ndarray:
        return np.asarray(self.counts[states] / self.counts[states].sum(axis=1, keepdims=True))

    def matrix(self, states: np.ndarray, mixes: np.ndarray) -> Cells:
        states = states[: len(mixes)]
        shares = mixes * (self.counts[states] > 0)
        lost = np.flatnonzero(~shares.any(axis=1))
        shares[lost] = self.counts[states[lost]]
        rows, places = np.nonzero(shares)
        values = shares[rows, places] / shares.sum(axis=1, dtype=np.float64)[rows]
        cells = states[rows] * self.counts.shape[1] + places
        return Cells(sparse.csr_array((values, (rows, cells)), shape=(len(states), self.counts.size)))
