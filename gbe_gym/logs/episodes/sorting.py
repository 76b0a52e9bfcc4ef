"""Putting a log's rows in time order."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from gbe_gym.data import batches
from gbe_gym.logs.episodes.conventions import Conventions
from gbe_gym.logs.fields import Fields, any_ending, joined, size

WINDOW = 2**26  # bytes of rows held while their episodes may still go on

Where = Callable[[Fields, int], str]


def in_order(parts: Iterable[Fields], conventions: Conventions, where: Where) -> Iterator[Fields]:
    """Adds "opens", for the rows that ids or steps show not to follow the one before, and "fresh", for those of them
    that start an episode.

    Ids come out whole, in order of first appearance. One whose rows lie further apart than half the window comes out
    in pieces.
    """
    held: list[Fields] = []
    unfinished: set[int] = set()
    count, last_step = 0, np.inf
    for part in parts:
        if conventions.lanes > 1:
            part["episode"] = (count + np.arange(size(part))) % conventions.lanes
        elif conventions.by_file:
            part["episode"] = part["file"].astype(np.int64)
        elif conventions.by_bundle:
            part["episode"] = part["bundle"] + (part["file"].astype(np.int64) << 40)
        if "episode" in part:
            held.append(part)
        else:
            opens = np.zeros(size(part), bool)
            opens[0] = not count
            yield _with_restarts(part, opens, opens.copy(), conventions, last_step)
            last_step = part["step"][-1] if "step" in part else np.inf
        count += size(part)
        if sum(leaf.nbytes for fields in held for leaf in batches.leaves(fields)) > WINDOW:
            fields, firsts = _sorted(joined(held), conventions, where)
            later = firsts[firsts >= size(fields) // 2]
            cut = int(later[0] if len(later) else firsts[-1] or size(fields))
            held = [batches.take(fields, np.arange(cut, size(fields)))] if cut < size(fields) else []
            yield _marked(batches.take(fields, slice(cut)), firsts[firsts < cut], unfinished, conventions, where)
    if held:
        yield _marked(*_sorted(joined(held), conventions, where), unfinished, conventions, where)


def _sorted(fields: Fields, conventions: Conventions, where: Where) -> tuple[Fields, np.ndarray]:
    """The rows in order, and where each id's first one is."""
    ids = fields["episode"]
    runs = np.flatnonzero(np.append(True, ids[1:] != ids[:-1]))
    _, first, inverse = np.unique(ids[runs], return_index=True, return_inverse=True)
    ranks = np.repeat(first[inverse], np.diff(np.append(runs, len(ids))))
    steps = fields["step"] if conventions.sort_by_step else np.arange(len(ids))
    if len(first) < len(runs) or ((np.diff(steps) <= 0) & (np.diff(ranks) == 0)).any():
        order = np.lexsort((steps, ranks))
        fields = batches.take(fields, order)
        ranks = ranks[order]
        steps = steps[order]
    twice = np.flatnonzero((np.diff(steps) == 0) & (np.diff(ranks) == 0))
    if len(twice):
        raise ValueError(
            f"{where(fields, twice[0] + 1)}: step {steps[twice[0]]:g} of this episode is also at row "
            f"{fields['row'][twice[0]]}. Remove the copy, or give each episode its own id, or ignore the steps with "
            "--column step=."
        )
    return fields, np.flatnonzero(np.append(True, np.diff(ranks) != 0))


def _marked(fields: Fields, firsts: np.ndarray, unfinished: set[int], conventions: Conventions, where: Where) -> Fields:
    ended = any_ending(fields)
    ids = fields["episode"]
    opens, fresh = np.zeros((2, len(ids)), bool)
    opens[firsts], fresh[firsts] = True, [number not in unfinished for number in ids[firsts].tolist()]
    if conventions.ends == "terminal" and not fresh[firsts].all():
        raise ValueError(
            f"{where(fields, firsts[~fresh[firsts]][0])}: this episode's rows lie too far apart to tell which is its "
            'last, as ends="terminal" needs. Sort the log by episode.'
        )
    lasts = np.append(firsts[1:], len(ids)) - 1
    unfinished.difference_update(ids[lasts[ended[lasts]]].tolist())
    unfinished.update(ids[lasts[~ended[lasts]]].tolist())
    fields = _with_restarts(dict(fields), opens, fresh, conventions, np.inf)
    return fields | {"after_ending": after_ending(ended, opens)} if conventions.padding else fields


def after_ending(ended: np.ndarray, opens: np.ndarray) -> np.ndarray:
    """The rows that come after an ending, with no row that `opens` in between."""
    before = np.cumsum(ended) - ended
    return before > np.maximum.accumulate(np.where(opens, before, 0))


def _with_restarts(
    fields: Fields, opens: np.ndarray, fresh: np.ndarray, conventions: Conventions, last: float
) -> Fields:
    """Steps that count within each episode show its start, and any rows that are missing."""
    if conventions.first_step is not None:
        rises = np.diff(fields["step"], prepend=last)
        falls = opens | (rises <= 0)
        fields["skips"] = ~falls & (rises > 1.5 * (conventions.step_size or np.inf))
        opens, fresh = falls, falls & (fields["step"] == conventions.first_step)
    return fields | {"opens": opens, "fresh": fresh}
