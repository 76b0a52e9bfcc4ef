"""Adding up what the rows of a log contribute to a value, in constant memory."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gbe_agents.inference.groups import COUNT, PERIODS, Grouping, Positions, by_group, centred
from gbe_agents.inference.intervals import GROUPS
from gbe_gym.data.transitions import Transitions


class RowTerms(NamedTuple):
    """What each of some logged rows has to do with a value.

    Attributes:
        starts: Its weight among the states that the value is a mean over.
        values: The value of its state, with all steps left.
        weights: How far its reward moves the value. This is the occupancy ratio, over the number of rows.
        errors: Its TD error, times that weight.
        choices: Its action's advantage, times that weight, where the policy is known only by the shares of the logged
            actions. Those shares are as noisy as the rewards are. Otherwise 0.
    """

    starts: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    errors: np.ndarray
    choices: np.ndarray


Influence = Callable[[Transitions, Positions], RowTerms]


class Ledger:
    """The sums of some rows' terms.

    Attributes:
        errors: By period and group.
        weights: By period.
        choices: By group.
        starts, start_values: By group, the weight of the starts, and their weighted values.
        rows: By group, their number.
    """

    def __init__(self, grouping: Grouping) -> None:
        self.grouping = grouping
        self.errors = np.zeros((PERIODS, COUNT))
        self.weights = np.zeros(PERIODS)
        self.choices = np.zeros(COUNT)
        self.squared_weights = 0.0
        self.starts = np.zeros(COUNT)
        self.start_values = np.zeros(COUNT)
        self.rows = np.zeros(COUNT)

    def add(self, data: Transitions, positions: Positions, terms: RowTerms) -> "Ledger":
        groups = self.grouping.groups(data, positions)
        periods = self.grouping.periods(data, positions)
        self.errors += np.bincount(periods * COUNT + groups, terms.errors, PERIODS * COUNT).reshape(PERIODS, COUNT)
        self.weights += np.bincount(periods, terms.weights, PERIODS)
        self.choices += by_group(groups, terms.choices)
        self.squared_weights += float(terms.weights @ terms.weights)
        self.rows += np.bincount(groups, minlength=COUNT)
        firsts = np.flatnonzero(terms.starts)
        self.starts += by_group(groups[firsts], terms.starts[firsts])
        self.start_values += by_group(groups[firsts], terms.starts[firsts] * terms.values[firsts])
        return self

    def __add__(self, other: "Ledger") -> "Ledger":
        """Return the sums of two parts of one log."""
        total = Ledger(self.grouping)
        for name in vars(total).keys() - {"grouping"}:
            setattr(total, name, getattr(self, name) + getattr(other, name))
        return total

    @property
    def start_value(self) -> float:
        """The mean value of the starts."""
        return float(self.start_values.sum() / (self.starts.sum() or 1))

    @property
    def effective_rows(self) -> float:
        return float(self.weights.sum() ** 2 / (self.squared_weights or 1))

    @property
    def of_errors(self) -> np.ndarray:
        """What each group's TD errors, and its choices, contribute to the value."""
        return centred(self.errors.sum(axis=0) + self.choices, self.rows)

    def contributions(self) -> dict[str, np.ndarray]:
        of_starts = centred(self.start_values, self.starts) / (self.starts.sum() or 1)
        return {GROUPS: of_starts + self.of_errors}
