"""A tree as rules that people read, and as SQL."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gbe_agents.improving.tree import DATE, FLAG, LABEL, Leaf, Node, Split
from gbe_gym.data.showing import DAY


class Vocabulary(NamedTuple):
    """What the numbers in a tree stand for."""

    columns: list[str]
    kinds: list[str]
    actions: list[Any]


def rules(node: Node, vocabulary: Vocabulary, path: tuple[str, ...] = ()) -> Iterator[str]:
    """Yield a line for each leaf. `path` has the conditions that lead to this node."""
    if isinstance(node, Leaf):
        condition = "If " + " and ".join(path) if path else "Always"
        yield f"{condition}: {vocabulary.actions[node.ranking[0]]}"
        return
    yes, no = _conditions(node, vocabulary)
    yield from rules(node.yes, vocabulary, (*path, yes))
    yield from rules(node.no, vocabulary, (*path, no))


def sql(node: Node, vocabulary: Vocabulary) -> str:
    if isinstance(node, Leaf):
        return _literal(vocabulary.actions[node.ranking[0]])
    name = '"' + vocabulary.columns[node.column].replace('"', '""') + '"'
    kind = vocabulary.kinds[node.column]
    if node.value is None:
        test = f"{name} IS NOT NULL"
    elif kind == LABEL:
        test = f"{name} = {_literal(node.value)}"
    elif kind == FLAG:
        test = f"NOT {name}"
    else:
        limit = _time(float(node.value)) if kind == DATE else node.value
        test = f"{name} <= {_literal(limit)}"
    if node.gaps_say_yes:
        test += f" OR {name} IS NULL"
    return f"CASE WHEN {test} THEN {sql(node.yes, vocabulary)} ELSE {sql(node.no, vocabulary)} END"


def _conditions(split: Split, vocabulary: Vocabulary) -> tuple[str, str]:
    """Return the words for the rows that say yes, and for those that say no."""
    name = vocabulary.columns[split.column]
    kind = vocabulary.kinds[split.column]
    if split.value is None:
        return f"{name} is known", f"{name} is missing"
    if kind == LABEL:
        return f"{name} is {split.value}", f"{name} is not {split.value}"
    if kind == FLAG:
        yes = f"{name} is false"
        no = f"{name} is true"
    else:
        limit = _time(float(split.value)) if kind == DATE else f"{split.value:.15g}"
        yes = f"{name} <= {limit}"
        no = f"{name} > {limit}"
    if split.gaps_say_yes is None:
        return yes, no
    return (f"({yes} or missing)", no) if split.gaps_say_yes else (yes, f"({no} or missing)")


def _time(days: float) -> str:
    return str(np.datetime64(int(days * DAY), "s")).replace("T", " ")


def _literal(value: object) -> str:
    return "'" + value.replace("'", "''") + "'" if isinstance(value, str) else repr(value)
