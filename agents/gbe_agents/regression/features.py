"""Features of states and actions, learned from a sample of a log."""

from collections.abc import Collection

import numpy as np

from gbe_agents.regression.actions import Amounts, Labels
from gbe_agents.regression.matrices import Products
from gbe_agents.regression.selection import Selection
from gbe_agents.regression.terms import Column, States
from gbe_gym.data import batches
from gbe_gym.data.sampling import sample_rows
from gbe_gym.data.transitions import Transitions, is_discrete, weights_of

SELECTION_ROWS = 30_000
ROWS_AT_ONCE = 2**15
TRACE = 0.005  # of a target's variance, that features may leave to a column before they are learned again
MOST_CODES = 30  # of the action, that are searched for that


class Sample:
    """The `rows` that features are learned from. `labels` are the places of the columns that hold labels."""

    def __init__(
        self, observations: batches.Batch, labels: Collection[int], weights: np.ndarray, most: int = SELECTION_ROWS
    ) -> None:
        self.rows = sample_rows(len(weights), most)
        values = batches.flatten(batches.take(observations, self.rows))
        self.columns = [Column(column, place in labels) for place, column in enumerate(values.T)]
        self.states = States(values, self.columns)
        self.weights = weights[self.rows] / weights[self.rows].mean()

    @classmethod
    def of(cls, data: Transitions) -> "Sample":
        return cls(data.observations, data.source.observation_labels or (), weights_of(data))

    def selection(self, codes: np.ndarray, groups: np.ndarray, targets: np.ndarray, seed: int) -> Selection:
        """`codes` and `targets` are of the sample's own rows."""
        return Selection(self.states, codes, groups, targets, self.weights).learn(np.random.default_rng(seed))

    def could_explain(self, residuals: np.ndarray, variances: np.ndarray, codes: np.ndarray) -> bool:
        """Return whether some column, alone or times the action, explains more than a trace of a target."""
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
        self.design = selection.design(relaxed)
        self.is_complete = selection.is_complete

    def basis(self, observations: batches.Batch) -> np.ndarray:
        """Return the functions of each state."""
        return self.design.basis(observations, self.columns)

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

    def matrix(self, basis: np.ndarray, codes: np.ndarray) -> Products:
        """Return the features of as many of the first states as there are codes."""
        return self.design.matrix(basis, codes)

    def of(self, observations: batches.Batch, actions: np.ndarray) -> Products:
        return self.matrix(self.basis(observations), self.codes(observations, actions))
