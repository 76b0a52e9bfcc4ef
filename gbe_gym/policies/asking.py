"""Asking a candidate about all of a log's rows at once, and answering from that afterwards."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gbe_gym.data import batches
from gbe_gym.data.own_table import OwnTable
from gbe_gym.policies.results import Result

TOO_LARGE = (
    "{name} decides for a row by the other rows too, but the log is too large to show it at once, so it sees pieces. "
    "Work out its thresholds beforehand, or log its decisions and pass FromColumn."
)


@dataclass(frozen=True)
class Answers:
    """The `result` has a row for each of the table's steps.

    `ask` answers for a state that the log lacks. Without it, that takes the answer of the nearest logged state.
    """

    table: OwnTable
    result: Result
    ask: Callable[[batches.Batch], Result] | None

    def __call__(self, observations: batches.Batch) -> Result:
        steps = self.table.find(observations)
        new = np.flatnonzero(steps < 0)
        if len(new) and self.ask is None:
            steps[new] = self.table.nearest(batches.take(observations, new))
        values = self.result.values[steps]
        if len(new) and self.ask is not None:
            more = self.ask(batches.take(observations, new)).values
            values = values.astype(np.result_type(values, more))
            values[new] = more
        return self.result._replace(values=values)

    @property
    def follow_the_state(self) -> bool:
        """Whether rows with the same observation have the same answer."""
        return agree(self.result.values[self.table.find(self.table.contents.observations)], self.result.values)


def agree(one: np.ndarray, other: np.ndarray) -> bool:
    if one.shape != other.shape:
        return False
    if one.dtype.kind in "fiu" and other.dtype.kind in "fiu":
        return bool(np.allclose(one, other, atol=1e-4, equal_nan=True))
    return bool((one == other).all())


def reads_other_rows(ask: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, values: np.ndarray) -> bool:
    """Return whether a function answers otherwise for some `rows`, once those with other answers are taken away."""
    firsts = values.reshape(len(values), -1)[:, 0]
    order = np.argsort(firsts.astype(str) if firsts.dtype == object else firsts, kind="stable")
    try:
        return not all(agree(ask(rows[np.sort(half)]), values[np.sort(half)]) for half in np.array_split(order, 2))
    except Exception:  # such as one that returns a fixed column
        return True
