"""A learned policy: a tree over the user's own columns, which can be called, printed, saved and written as SQL."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from gbe_agents.improving import text
from gbe_agents.improving.tree import Allowed, Leaf, Node, Split, as_cells, choices, permissions
from gbe_gym.data import batches
from gbe_gym.data.files import PathLike, replacing
from gbe_gym.data.types import is_frame

FORMAT, VERSION = "gbe-gym policy", 1
MOST_PRINTED = 64  # leaves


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
        return text.sql(self._root, self._vocabulary)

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
        rules = list(text.rules(self._root, self._vocabulary))
        if len(rules) > MOST_PRINTED:
            return f"A tree of {len(rules):,} rules. For one that people can read, pass depth=3."
        if self._allowed is not None:
            rules.append("Where that is not allowed: the next best that is.")
        return "\n".join(rules)

    @property
    def _vocabulary(self) -> text.Vocabulary:
        return text.Vocabulary(self.feature_names_in_, self._kinds, self.actions)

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
            count = len(table)
            cells = dict(enumerate(table.T))
        read: dict[int, np.ndarray] = {}

        def column(place: int) -> np.ndarray:
            if place not in cells:
                raise ValueError(f"The policy needs the column {names[place]!r}.")
            if place not in read:
                read[place] = as_cells(np.asarray(cells[place]), self._kinds[place])
            return read[place]

        return count, column


def _plain(node: Node) -> dict[str, Any]:
    if isinstance(node, Leaf):
        return node._asdict()
    return node._asdict() | {"yes": _plain(node.yes), "no": _plain(node.no)}


def _node(saved: dict[str, Any]) -> Node:
    if "ranking" in saved:
        return Leaf(saved["ranking"])
    return Split(saved["column"], saved["value"], saved["gaps_say_yes"], _node(saved["yes"]), _node(saved["no"]))
