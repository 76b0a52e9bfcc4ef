"""Fixed effects: an indicator for each of a column's many labels, or for each pair of two columns' labels.

A row has one indicator of each such term, so it is held as a number, and any count of labels costs the same.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gbe_agents.regression.terms import Column
from gbe_gym.data.lookup import SortedKeys

# Standard errors by which the two folds' residuals must agree within the cells. Pairs are many, so they need more.
SURE_OF_ONE, SURE_OF_PAIR = 2.0, 3.0
MOST_PAIRED = 24  # columns
MOST_CROSSED = 4000  # cells, beside the largest term's. Their factorization may fill in, and then grows as their cube.
LEAST_PENALTY = 1e-3  # of a mean cell's rows. Far below that, single precision would decide the solution


class Cells:
    """The distinct values that some `rows` have in one or two columns. A last cell stands for all others."""

    def __init__(self, places: tuple[int, ...], rows: np.ndarray) -> None:
        self.places = places
        self.values = [SortedKeys(np.unique(rows[:, place])) for place in places]
        self.keys = SortedKeys(np.unique(self._keys(rows)))
        self.count = len(self.keys.keys) + 1

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        keys = self._keys(rows)
        numbers = self.keys.places(keys)
        return np.where(self.keys.keys[numbers] == keys, numbers, self.count - 1)

    def _keys(self, rows: np.ndarray) -> np.ndarray:
        keys = np.zeros(len(rows), np.int64)
        for place, values in zip(self.places, self.values, strict=True):
            column = np.ascontiguousarray(rows[:, place])
            numbers = values.places(column)
            unseen = len(values.keys)
            keys = keys * (unseen + 1) + np.where(values.keys[numbers] == column, numbers, unseen)
        return keys


@dataclass(frozen=True)
class Effects:
    """A term that bears on some targets. `penalty` suits the prediction of single rows, and is in rows."""

    cells: Cells
    penalty: float


class Found(NamedTuple):
    """`residuals` are what the effects leave, each row's by the other rows. `is_complete` says that all had room."""

    effects: list[Effects]
    residuals: np.ndarray
    is_complete: bool


def find_effects(rows: np.ndarray, columns: list[Column], residuals: np.ndarray, folds: np.ndarray) -> Found:
    """Return the terms whose cells explain some of the `residuals`, which have a column for each target."""
    labels = [place for place, column in enumerate(columns) if column.may_be_label]
    singles = [(place,) for place in labels if not columns[place].has_indicators]
    pairs = itertools.combinations([place for place in labels if columns[place].is_label][:MOST_PAIRED], 2)
    found: list[Effects] = []
    is_complete = True
    for places in (*singles, *pairs):
        cells = Cells(places, rows)
        numbers = cells(rows)
        is_plain = len(places) == 1 and columns[places[0]].is_label
        penalties = [_penalty(numbers, one, folds, SURE_OF_ONE if is_plain else SURE_OF_PAIR) for one in residuals.T]
        if np.isinf(min(penalties)):
            continue
        counts = [cells.count, *(one.cells.count for one in found)]
        if sum(counts) - max(counts) > MOST_CROSSED:
            is_complete = False
            continue
        found.append(Effects(cells, max(min(penalties), LEAST_PENALTY * len(rows) / cells.count)))
        residuals = np.column_stack(
            [_left(numbers, one, penalty) for one, penalty in zip(residuals.T, penalties, strict=True)]
        )
    return Found(found, residuals, is_complete)


def _penalty(numbers: np.ndarray, residuals: np.ndarray, folds: np.ndarray, sure: float) -> float:
    """Return the noise's variance over that of the cells' effects, or infinity if those could be chance.

    The effects show as agreement between the two folds, which share no episode.
    """
    slots = 2 * numbers + folds % 2
    size = 2 * (int(numbers.max()) + 1)
    sums = np.bincount(slots, residuals, size).reshape(-1, 2)
    counts = np.bincount(slots, minlength=size).reshape(-1, 2)
    squares = np.bincount(slots, residuals**2, size).reshape(-1, 2)
    scales = 1 / np.sqrt(counts.prod(axis=1).clip(1))  # so that no large cell decides alone
    agreement = float(sums.prod(axis=1) @ scales)
    if agreement <= sure * np.sqrt(squares.prod(axis=1) @ scales**2) + 1e-12:
        return np.inf
    of_effects = agreement / (counts.prod(axis=1) @ scales)
    return float(max(residuals.var() - of_effects, 0) / of_effects)


def _left(numbers: np.ndarray, residuals: np.ndarray, penalty: float) -> np.ndarray:
    others = np.bincount(numbers, residuals)[numbers] - residuals
    return np.asarray(residuals - others / (np.bincount(numbers)[numbers] - 1 + penalty + 1e-9))


class FoldEffects:
    """Each cell's shrunken mean of some targets, by the rows of the other fold."""

    def __init__(self, effects: list[Effects], rows: np.ndarray, targets: np.ndarray, folds: np.ndarray) -> None:
        self.effects = effects
        self.width = targets.shape[1]
        self.tables = []  # by the fold that is left out, with none last; the cell; and the target
        left = np.stack([targets] * 3)
        used = np.stack([folds != 0, folds != 1, np.ones(len(folds), bool)])
        for one in effects:
            numbers = one.cells(rows)
            table = np.zeros((3, one.cells.count, self.width))
            for own, marked, means in zip(left, used, table, strict=True):
                np.add.at(means, numbers[marked], own[marked])
                means /= np.bincount(numbers[marked], minlength=len(means))[:, None] + one.penalty
                own -= means[numbers]
            self.tables.append(table)

    def predict(self, rows: np.ndarray, folds: np.ndarray | None, hidden: frozenset[int] = frozenset()) -> np.ndarray:
        predicted = np.zeros((len(rows), self.width))
        for one, table in zip(self.effects, self.tables, strict=True):
            if not hidden & set(one.cells.places):
                predicted += table[2 if folds is None else folds, one.cells(rows)]
        return predicted
