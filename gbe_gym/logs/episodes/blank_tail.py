"""A buffer's unused rows."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from gbe_gym.data import batches
from gbe_gym.logs.fields import FLAGS, Fields, size
from gbe_gym.logs.names import STRUCTURED

_CONTENT = {*STRUCTURED, *FLAGS, "rewards", "missing_rewards"}  # the other fields need not be 0 in an unused row


def without_blank_tail(parts: Iterable[Fields], drop: Callable[[Fields, int], None]) -> Iterator[Fields]:
    """Leave out a buffer's unused rows of zeros. `drop` is shown the first, and their number.

    Zeros can be a real step among discrete states, so there the run must be far longer than any before it.
    """
    held: list[Fields] = []  # one blank row each, with the numbers of all that it stands for
    longest, smooth = 0, False
    for part in parts:
        filled = np.flatnonzero(~_blank(part))
        stop = filled[-1] + 1 if len(filled) else 0
        if stop:
            gaps = np.diff(filled, prepend=-1 - sum(map(size, held))) - 1
            longest = max(longest, int(gaps.max()))
            yield from map(_spread_out, held)
            held = []
            smooth = smooth or bool((batches.flatten(batches.take(part["observations"], filled[:64])) % 1).any())
            yield batches.take(part, slice(stop))
        if stop < size(part):
            numbers = {name: part[name][stop:].copy() for name in part.keys() - _CONTENT}
            held.append(batches.take(part, np.array([stop])) | numbers)
    count = sum(map(size, held))
    unlikely = count >= 2 * longest + 8 or (smooth and not longest)
    if held and (unlikely or not np.all(held[0].get("behavior_probs", 1))):
        drop(held[0], count)
    else:
        yield from map(_spread_out, held)


def _blank(fields: Fields) -> np.ndarray:
    blank = fields["rewards"] == 0
    for name in fields.keys() & _CONTENT - {"rewards"}:
        for leaf in batches.leaves(fields[name]) if blank.any() else ():
            blank &= leaf == 0 if leaf.ndim == 1 else ~batches.as_matrix(leaf).any(axis=1)
    return blank


def _spread_out(held: Fields) -> Fields:
    rows = np.zeros(size(held), np.int64)
    return {name: batches.take(part, rows) if name in _CONTENT else part for name, part in held.items()}
