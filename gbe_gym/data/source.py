"""What is known about a log besides its numbers: where the rows came from, and what its spaces are like."""

from dataclasses import dataclass, replace

import numpy as np
from gymnasium import Space

from gbe_gym.data.remarks import Remark


@dataclass(frozen=True, eq=False)
class Source:
    """The origin and the spaces of some rows. Every `Transitions` has one, as `source`.

    Attributes:
        name: The file that the rows came from, if any.
        rows: Each row's number in that file, shape (T,). None if they count up from `first_row`.
        first_row: The number of the first row.
        observation_start: The first state of a `Discrete` observation space.
        action_start: The first action of a `Discrete` action space.
        assumed_start: Whether the first row counts as an episode's start only because it is first.
        remarks: What the reader assumed, left out or doubted.
        action_labels: Where the log's actions are text, or several whole numbers, action `i` of the
            transitions stands for `action_labels[i]`.
        observation_labels: The same for each coordinate of the observations that is text, by its position.
        observation_names: The log's own name for each coordinate of the observations.
        observation_kinds: The type that the log gave each, as NumPy's `dtype.kind`. A date is held as days since 1970.
        observation_gaps: For each coordinate that has gaps, the value that fills them. The last coordinates are their
            flags, in the same order.
        given_columns: The user's own `columns=`, which a message's cure must keep.
        given_ends: The user's own `ends=`, which no message should then doubt.
        aligned: The fields that the user has placed in their rows, so that a lag in them is a real delay.
        observation_space: That of the environment, if the rows came from one. A file does not record it.
        action_space: The same for the actions.

    Examples:
        >>> Source("run.csv", first_row=2).where(10)
        'run.csv, row 12'
    """

    name: str | None = None
    rows: np.ndarray | None = None
    first_row: int = 0
    observation_start: int = 0
    action_start: int = 0
    assumed_start: bool = False
    remarks: tuple[Remark, ...] = ()
    action_labels: np.ndarray | None = None
    observation_labels: dict[int, np.ndarray] | None = None
    observation_names: tuple[str, ...] = ()
    given_columns: dict[str, str] | None = None
    aligned: tuple[str, ...] = ()
    observation_space: Space | None = None
    action_space: Space | None = None
    observation_kinds: tuple[str, ...] = ()
    observation_gaps: dict[int, float] | None = None
    given_ends: str | None = None

    def where(self, row: int) -> str:
        """How a message names the row at position `row`."""
        number = self.first_row + row
        if self.rows is not None and row < len(self.rows):
            number = self.rows[row]
        return f"{self.name}, row {number}" if self.name else f"row {number}"

    def from_row(self, first: int) -> "Source":
        """The source of the rows from position `first` on."""
        rows = None if self.rows is None else self.rows[first:]
        assumed_start = self.assumed_start and not first
        return replace(self, rows=rows, first_row=self.first_row + first, assumed_start=assumed_start)

    def at_rows(self, positions: np.ndarray) -> "Source":
        """The source of the rows at some `positions`."""
        if self.rows is None:
            return replace(self, rows=self.first_row + positions)
        return replace(self, rows=self.rows.take(positions, mode="clip"))

    def spaces_only(self) -> "Source":
        """The source of other rows from the same spaces, such as those of a rollout."""
        return replace(self, name=None, rows=None, first_row=0, assumed_start=False, remarks=())
