"""Policies that are given as a table with a row for each state."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gbe_gym.data import batches, checks
from gbe_gym.data.numbering import listed, positions_among, require_single_numbers
from gbe_gym.data.transitions import Transitions
from gbe_gym.policies.base import records_failure
from gbe_gym.policies.columns import Columns, match_columns
from gbe_gym.policies.example import Example
from gbe_gym.policies.kinds import Categorical
from gbe_gym.policies.results import checked_table


class Table(NamedTuple):
    """Probabilities of shape (states, actions), and the labels of the rows and the columns where it has any."""

    probabilities: np.ndarray
    states: Sequence[object] | None = None
    actions: Sequence[object] | None = None
    may_be_headings: bool = True

    @classmethod
    def of_dict(cls, choices: Mapping[Any, Any], name: str) -> "Table":
        """From each state to an action, to a list of probabilities, or to a dict of them by action."""
        rows: list[Any] = [{choice: 1.0} if np.isscalar(choice) else choice for choice in choices.values()]
        if not all(isinstance(row, Mapping) for row in rows):
            return cls(checked_table(rows, name), list(choices))
        actions = list(dict.fromkeys(action for row in rows for action in row))
        probs = [[row.get(action, 0.0) for action in actions] for row in rows]
        return cls(checked_table(probs, name), list(choices), actions, may_be_headings=False)

    def columns(self, example: Example, name: str) -> Columns:
        return match_columns(self.probabilities, self.actions, example, name, self.may_be_headings)


class ByState(Categorical):
    """A table with a row for each state. It can be indexed like the array that it holds."""

    def __init__(self, given: object, table: Table, name: str, example: Example) -> None:
        columns = table.columns(example, name)
        super().__init__(given, name, self._rows, columns.actions)
        self.notes += columns.notes
        self.doubts += columns.doubts
        states, rows = self._match_states(table, example)
        order = np.argsort(states)
        self.states = states[order]
        self.table = columns.arranged(table.probabilities)[rows[order]]
        self._row_of = {state: row for row, state in enumerate(self.states.tolist())}

    def __getitem__(self, index: Any) -> np.ndarray:
        return self.table[index]

    def __len__(self) -> int:
        return len(self.table)

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.table, dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.table.shape

    @records_failure
    def logged_probs(self, data: Transitions) -> np.ndarray:
        where = data.source.where
        rows = self._places(data.observations, where)
        return self.table.take(
            rows * self.table.shape[1] + positions_among(self.actions, data.actions, "actions", self.name, where)
        )

    def _chance(self, observation: batches.Batch, action: Any) -> float:
        return float(self.table.item(self._row_of[observation.item()], self._columns[action]))

    def _rows(self, observations: batches.Batch, where: checks.Where) -> np.ndarray:
        return self.table.take(self._places(observations, where), axis=0)

    def _places(self, observations: batches.Batch, where: checks.Where) -> np.ndarray:
        what = f"the {self.name} table"
        states = require_single_numbers(observations, what)
        return positions_among(self.states, states, "observations", what, where)

    def _match_states(self, table: Table, example: Example) -> tuple[np.ndarray, np.ndarray]:
        """The states that the table covers, and the row of each."""
        rows, known = np.arange(len(table.probabilities)), example.known_states
        if example.source.observation_labels and known is not None:
            labels = example.source.observation_labels[0]
            return np.arange(len(labels)), self._rows_of_labels(table, labels)
        if table.states is not None:
            try:
                return np.array(table.states).astype(np.int64), rows
            except ValueError:
                raise ValueError(f"The rows of {self.name} are named by text, but the states are numbers.") from None
        usual = example.source.observation_start + rows
        if known is None or (known % 1).any() or np.isin(known, usual).all():
            return usual, rows
        for states in (known.astype(np.int64), 1 + rows):
            if len(states) == len(rows) and np.isin(known, states).all():
                self.notes.append(f"The rows of {self.name} are read as the states {listed(states)}.")
                return states, rows
        return usual, rows

    def _rows_of_labels(self, table: Table, labels: np.ndarray) -> np.ndarray:
        cure = "name the rows: with a first column, or by passing a dict by state."
        if table.states is None:
            if len(table.probabilities) != len(labels):
                raise ValueError(f"{self.name} needs a row for each of the states {listed(labels)}. Or {cure}")
            self.doubts.append(
                f"The rows of {self.name} have no labels, so they are read in sorted order, as {listed(labels)}. "
                f"To settle it, {cure}"
            )
            return np.arange(len(labels))
        names = {str(state).strip(): row for row, state in enumerate(table.states)}
        if missing := [label for label in labels.tolist() if label not in names]:
            raise ValueError(f"{self.name} has no row for the state {missing[0]!r}.")
        return np.array([names[label] for label in labels.tolist()])
