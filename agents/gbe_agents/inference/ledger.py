"""Adding up what the rows of a log contribute to a value, in constant memory."""

import numpy as np

from gbe_agents.inference.groups import COUNT, PERIODS, Grouping, Positions, by_group, centred
from gbe_agents.inference.intervals import GROUPS
from gbe_gym.data.transitions import Transitions


class Ledger:
    """
    Attributes:
        errors: By period and group, the rows' TD errors times their weight in the value.
        weights: By period, those weights.
        starts, start_values: By group, the weight of the starts, and their weighted values.
    """

    def __init__(self, grouping: Grouping) -> None:
        self.grouping = grouping
        self.errors = np.zeros((PERIODS, COUNT))
        self.weights = np.zeros(PERIODS)
        self.starts, self.start_values, self.rows = np.zeros((3, COUNT))

    def add(
        self,
        data: Transitions,
        positions: Positions,
        errors: np.ndarray,
        weights: np.ndarray,
        starts: np.ndarray,
        values: np.ndarray,
    ) -> "Ledger":
        """`starts` is each row's weight among the states that the value is a mean over, and `values` theirs."""
        groups = self.grouping.groups(data, positions)
        periods = self.grouping.periods(positions)
        self.errors += np.bincount(periods * COUNT + groups, errors, PERIODS * COUNT).reshape(PERIODS, COUNT)
        self.weights += np.bincount(periods, weights, PERIODS)
        self.rows += np.bincount(groups, minlength=COUNT)
        rows = np.flatnonzero(starts)
        self.starts += by_group(groups[rows], starts[rows])
        self.start_values += by_group(groups[rows], starts[rows] * values[rows])
        return self

    def contributions(self) -> dict[str, np.ndarray]:
        of_starts = centred(self.start_values, self.starts) / (self.starts.sum() or 1)
        return {GROUPS: of_starts + centred(self.errors.sum(axis=0), self.rows)}
