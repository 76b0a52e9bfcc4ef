"""A learned policy: a tree over the user's own columns, which can be called, printed, saved and written as SQL."""

import json
from collections.abc import Callable, Iterator, Mapping
from datetime import UTC
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from gbe_gym.data import batches
from gbe_gym.data.files import PathLike, replacing
from gbe_gym.data.showing import DAY, NO_LABEL
from gbe_gym.data.types import is_frame

FORMAT, VERSION = "gbe-gym policy", 1
LABEL, NUMBER, DATE, FLAG = "label", "number", "date", "flag"
MOST_PRINTED = 64  # leaves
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


class TreePolicy:
    """What `improve` learns. Call it on a frame, or pass it as a candidate anywhere. A small one prints as rules.

    Args:
        root: The tree. `improve` and `load` build it for you.
        columns: The names of those that it is given. It keeps them as `feature_names_in_`.
        kinds: For each, "label", "number", "date" or "flag".
        actions: Those that it chooses among, in the log's own words.
        allowed: As for `improve`.

    Examples:
        >>> tree = Split(0, 60.0, False, Leaf([0, 1]), Leaf([1, 0]))
        >>> policy = TreePolicy(tree, ["age"], ["number"], ["wait", "call"])
        >>> policy({"age": [30, 70]}).tolist()
        ['wait', 'call']
    """

    def __init__(
        self, root: Node, columns: list[str], kinds: list[str], actions: list[Any], allowed: Allowed | None = None
    ) -> None:
        self.feature_names_in_ = columns
        self.actions = actions
        self._root = root
        self._kinds = kinds
        self._allowed = allowed

    def __call__(self, observations: Any) -> np.ndarray:
        """The action for each row of some `observations`: a frame, a dict of columns, or an array."""
        count, column = self._reader(observations)
        permitted = permissions(None if self._allowed is None else self._allowed(observations), self.actions, count)
        return np.asarray(np.array(self.actions)[choices(self._root, column, permitted)])

    def to_sql(self) -> str:
        """A CASE expression that gives the same decisions in a database."""
        if self._allowed is not None:
            raise ValueError("This policy also obeys allowed=, which is a Python function. Apply that in SQL yourself.")
        return self._sql(self._root)

    def save(self, path: PathLike) -> None:
        """Write a versioned JSON file. If that fails, any old file stays whole.

        Args:
            path: The file.
        """
        document = {
            "format": FORMAT,
            "version": VERSION,
            "columns": self.feature_names_in_,
            "kinds": self._kinds,
            "actions": self.actions,
            "needs_allowed": self._allowed is not None,
            "tree": _plain(self._root),
        }
        with replacing(path) as file:
            file.write(json.dumps(document).encode())

    @classmethod
    def load(cls, path: PathLike, allowed: Allowed | None = None) -> Self:
        """Read a saved policy.

        Args:
            path: A file that `save` wrote, in this release or an earlier one.
            allowed: The function that it was learned with, which no file can hold.
        """
        try:
            saved = json.loads(Path(path).read_bytes())
            is_newer = saved["version"] > VERSION
            if saved["format"] != FORMAT:
                raise ValueError(f"its format is {saved['format']!r}")
            if not is_newer:
                policy = cls(_node(saved["tree"]), saved["columns"], saved["kinds"], saved["actions"], allowed)
                lacks_allowed = saved["needs_allowed"] and allowed is None
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{path} is damaged, or is not a saved policy ({error}). Restore it from a copy."
            ) from None
        if is_newer:
            raise ValueError(f"{path} is from a newer gbe-gym. Upgrade gbe-gym.")
        if lacks_allowed:
            raise ValueError(f"{path} was learned with allowed=. Pass the same function to load.")
        return policy

    def __repr__(self) -> str:
        rules = list(self._rules(self._root, []))
        if len(rules) > MOST_PRINTED:
            return f"A tree of {len(rules):,} rules. For one that people can read, pass depth=3."
        return "\n".join(rules + ["Where that is not allowed: the next best that is."] * (self._allowed is not None))

    def _reader(self, observations: Any) -> tuple[int, Callable[[int], np.ndarray]]:
        names = self.feature_names_in_
        if is_frame(observations) or (isinstance(observations, Mapping) and names[0] in observations):
            keys = getattr(observations, "column_names", getattr(observations, "columns", observations))
            own = {str(key).strip(): key for key in keys}
            count = len(observations[next(iter(keys))])
            cells = {place: observations[own[name]] for place, name in enumerate(names) if name in own}
        else:
            batch = (
                batches.with_sorted_keys(observations)
                if isinstance(observations, dict | tuple)
                else np.asarray(observations)
            )
            table = np.hstack([batches.as_matrix(leaf) for leaf in batches.leaves(batch)])
            if table.shape[1] != len(names):
                raise ValueError(f"The policy takes the columns {', '.join(names)}; got {table.shape[1]} columns.")
            count, cells = len(table), dict(enumerate(table.T))
        read: dict[int, np.ndarray] = {}

        def column(place: int) -> np.ndarray:
            if place not in cells:
                raise ValueError(f"The policy needs the column {names[place]!r}.")
            if place not in read:
                read[place] = _values(np.asarray(cells[place]), self._kinds[place])
            return read[place]

        return count, column

    def _rules(self, node: Node, path: list[str]) -> Iterator[str]:
        if isinstance(node, Leaf):
            yield f"{'If ' + ' and '.join(path) if path else 'Always'}: {self.actions[node.ranking[0]]}"
        else:
            for child, words in zip((node.yes, node.no), self._words(node), strict=True):
                yield from self._rules(child, [*path, words])

    def _words(self, split: Split) -> tuple[str, str]:
        name, kind = self.feature_names_in_[split.column], self._kinds[split.column]
        if split.value is None:
            return f"{name} is known", f"{name} is missing"
        if kind == LABEL:
            return f"{name} is {split.value}", f"{name} is not {split.value}"
        limit = _time(float(split.value)) if kind == DATE else f"{split.value:.15g}"
        yes, no = (
            (f"{name} is false", f"{name} is true") if kind == FLAG else (f"{name} <= {limit}", f"{name} > {limit}")
        )
        if split.gaps_say_yes is None:
            return yes, no
        return (f"({yes} or missing)", no) if split.gaps_say_yes else (yes, f"({no} or missing)")

    def _sql(self, node: Node) -> str:
        if isinstance(node, Leaf):
            return _literal(self.actions[node.ranking[0]])
        name = '"' + self.feature_names_in_[node.column].replace('"', '""') + '"'
        kind = self._kinds[node.column]
        if node.value is None:
            test = f"{name} IS NOT NULL"
        elif kind == LABEL:
            test = f"{name} = {_literal(node.value)}"
        elif kind == FLAG:
            test = f"NOT {name}"
        else:
            test = f"{name} <= {_literal(_time(float(node.value)) if kind == DATE else node.value)}"
        if node.gaps_say_yes:
            test += f" OR {name} IS NULL"
        return f"CASE WHEN {test} THEN {self._sql(node.yes)} ELSE {self._sql(node.no)} END"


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
        permitted[:, actions.index(action)] = _values(np.broadcast_to(np.asarray(cells), count), NUMBER) > 0
    if not permitted.any(axis=1).all():
        raise ValueError("allowed forbids every action on some rows. Leave at least one.")
    return permitted


def _values(cells: np.ndarray, kind: str) -> np.ndarray:
    if cells.dtype.kind in "biuf" and kind != LABEL:
        return cells.astype(np.float64)
    is_gap = np.array([cell is None or str(cell) in ("nan", "NaT", "<NA>") for cell in cells.tolist()], bool)
    if kind == LABEL:
        words = [
            str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip() for cell in cells.tolist()
        ]
        return np.where(is_gap, NO_LABEL, np.array(words, str))
    numbers = np.full(len(cells), np.nan)
    if kind == DATE:
        times = [
            cell.astimezone(UTC).replace(tzinfo=None) if getattr(cell, "tzinfo", None) else cell
            for cell in cells[~is_gap]
        ]
        numbers[~is_gap] = np.array(times, "datetime64[s]").astype(np.int64) / DAY
    else:
        numbers[~is_gap] = cells[~is_gap].astype(np.float64)
    return numbers


def _time(days: float) -> str:
    return str(np.datetime64(int(days * DAY), "s")).replace("T", " ")


def _literal(value: object) -> str:
    return "'" + value.replace("'", "''") + "'" if isinstance(value, str) else repr(value)


def _plain(node: Node) -> dict[str, Any]:
    return (
        node._asdict() if isinstance(node, Leaf) else node._asdict() | {"yes": _plain(node.yes), "no": _plain(node.no)}
    )


def _node(saved: dict[str, Any]) -> Node:
    if "ranking" in saved:
        return Leaf(saved["ranking"])
    return Split(saved["column"], saved["value"], saved["gaps_say_yes"], _node(saved["yes"]), _node(saved["no"]))
