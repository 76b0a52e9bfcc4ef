"""A decision tree's nodes, and the way of rows through them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gbe_gym.data.showing import NO_LABEL, as_days, is_gap

LABEL, NUMBER, DATE, FLAG = "label", "number", "date", "flag"
Allowed = Callable[[Any], Mapping[Any, Any]]


class Leaf(NamedTuple):
    """The numbers of the actions, best first."""

    ranking: list[int]


class Split(NamedTuple):
    """Whether a column equals a label, or is at most a number. None asks whether it has no gap."""

    column: int
    value: str | float | None
    gaps_say_yes: bool | None  # None where the log had no gap. One then says no.
    yes: "Node"
    no: "Node"


Node = Leaf | Split


def says_yes(value: str | float | None, gaps_say_yes: bool | None, cells: np.ndarray) -> np.ndarray:
    """`cells` are words with `NO_LABEL` for a gap, or numbers with NaN."""
    if cells.dtype.kind == "U":
        return np.asarray(cells != NO_LABEL if value is None else cells == value)
    return np.where(np.isnan(cells), bool(gaps_say_yes), True if value is None else cells <= float(value))


def choices(root: Node, column: Callable[[int], np.ndarray], permitted: np.ndarray) -> np.ndarray:
    """Return the number of each row's action: its leaf's best among those that are `permitted`."""
    chosen = np.zeros(len(permitted), np.int64)
    waiting = [(root, np.arange(len(permitted)))]
    while waiting:
        node, rows = waiting.pop()
        if isinstance(node, Leaf):
            chosen[rows] = np.take(node.ranking, permitted[rows][:, node.ranking].argmax(axis=1))
        elif len(rows):
            is_yes = says_yes(node.value, node.gaps_say_yes, column(node.column)[rows])
            waiting += [(node.yes, rows[is_yes]), (node.no, rows[~is_yes])]
    return chosen


def permissions(marks: Mapping[Any, Any] | None, actions: list[Any], count: int) -> np.ndarray:
    """Return them by row and action. An action that is not named is allowed, and a gap forbids."""
    permitted = np.ones((count, len(actions)), bool)
    if not isinstance(marks, Mapping | None):
        raise ValueError("allowed must return a dict from actions to a boolean for each row.")
    for action, cells in (marks or {}).items():
        if action not in actions:
            raise ValueError(f"allowed names {action!r}, which is none of the actions: {', '.join(map(str, actions))}.")
        permitted[:, actions.index(action)] = as_cells(np.broadcast_to(np.asarray(cells), count), NUMBER) > 0
    if not permitted.any(axis=1).all():
        raise ValueError("allowed forbids every action on some rows. Leave at least one.")
    return permitted


def as_cells(column: np.ndarray, kind: str) -> np.ndarray:
    """Return a user's column in the form that `says_yes` takes."""
    if column.dtype.kind in "biuf" and kind != LABEL:
        return column.astype(np.float64)
    gaps = is_gap(column)
    if kind == LABEL:
        words = np.array([_word(cell) for cell in column.tolist()], str)
        return np.where(gaps, NO_LABEL, words)
    numbers = np.full(len(column), np.nan)
    numbers[~gaps] = as_days(column[~gaps]) if kind == DATE else column[~gaps]
    return numbers


def _word(cell: object) -> str:
    """pandas turns whole numbers into floats in a column with gaps."""
    is_whole = isinstance(cell, float) and cell.is_integer()
    return f"{cell:.0f}" if is_whole else str(cell).strip()
