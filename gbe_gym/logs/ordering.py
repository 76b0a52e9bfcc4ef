"""Putting a file's rows in time order, and completing each from the row that follows it."""

from collections.abc import Iterable, Iterator

import numpy as np

from gbe_gym import _batches as batches
from gbe_gym.logs.fields import Fields

WINDOW = 2**26  # bytes of rows held while their episodes may still go on


def by_episode(parts: Iterable[Fields], file: str) -> Iterator[Fields]:
    """Whole episodes in order of first appearance, each in order of its steps.

    An episode whose rows lie further apart than half the window comes out in pieces.
    """
    held: list[Fields] = []
    unfinished: set[int] = set()
    for part in parts:
        if "episode" not in part:
            part.pop("step", None)
            yield part
            continue
        held.append(part)
        if sum(leaf.nbytes for fields in held for leaf in batches.leaves(fields)) > WINDOW:
            fields, firsts = _sorted(batches.concatenate(held), file)
            size = len(fields["row"])
            cut = int(np.append(firsts, size)[np.searchsorted(firsts, size // 2)])
            held = [batches.take(fields, np.arange(cut, size))] if cut < size else []
            yield _marked(batches.take(fields, slice(cut)), firsts[firsts < cut], unfinished)
    if held:
        yield _marked(*_sorted(batches.concatenate(held), file), unfinished)


def _sorted(fields: Fields, file: str) -> tuple[Fields, np.ndarray]:
    """The rows in order, and where each episode's first one is."""
    ids = fields["episode"]
    runs = np.flatnonzero(np.append(True, ids[1:] != ids[:-1]))
    _, first, inverse = np.unique(ids[runs], return_index=True, return_inverse=True)
    ranks = np.repeat(first[inverse], np.diff(np.append(runs, len(ids))))
    steps = fields.get("step", np.arange(len(ids)))
    if len(first) < len(runs) or ((np.diff(steps) <= 0) & (np.diff(ranks) == 0)).any():
        order = np.lexsort((steps, ranks))
        fields, ranks, steps = batches.take(fields, order), ranks[order], steps[order]
    twice = np.flatnonzero((np.diff(steps) == 0) & (np.diff(ranks) == 0))
    if len(twice):
        one, other = fields["row"][twice[0] : twice[0] + 2]
        raise ValueError(
            f"{file}, row {other}: step {steps[twice[0]]:g} of this episode is also at row {one}. Remove the "
            "copy, or give each episode its own id, or ignore the steps with --column step=."
        )
    return fields, np.flatnonzero(np.append(True, np.diff(ranks) != 0))


def _marked(fields: Fields, firsts: np.ndarray, unfinished: set[int]) -> Fields:
    """Add the episode starts. Steps are kept only if they count from 0 or 1 within each episode."""
    ended, ids = fields["terminated"] | fields["truncated"], fields["episode"]
    starts = np.append(False, ended[:-1])
    starts[firsts] = [number not in unfinished for number in ids[firsts].tolist()]
    lasts = np.append(firsts[1:], len(ids)) - 1
    unfinished.difference_update(ids[lasts[ended[lasts]]].tolist())
    unfinished.update(ids[lasts[~ended[lasts]]].tolist())
    steps = fields.pop("step", None)
    fields["step"] = np.full(len(ids), np.nan)
    if steps is not None and (steps % 1 == 0).all() and np.mean(steps[firsts] <= 1) > 0.5:
        starts[firsts] &= steps[firsts] == steps[firsts].min()
        fields["step"] = steps
    fields.setdefault("episode_starts", starts)
    return fields


def completed(parts: Iterable[Fields], dropped: list[int]) -> Iterator[Fields]:
    """Fill in next observations from the following rows, and the episode starts.

    A row that did not terminate and has no next observation cannot be used. It is left out, and the row before
    takes over its time limit. `dropped` gets the number of the first such row, and their count.
    """
    waiting, after_ending = None, True
    for part in parts:
        if "episode_starts" not in part:
            ended = part["terminated"] | part["truncated"]
            part["episode_starts"], after_ending = np.append(after_ending, ended[:-1]), bool(ended[-1])
        if waiting is None and not part["lacks_next"].any():
            yield part
            continue
        fields = part if waiting is None else batches.concatenate([waiting, part])
        waiting = batches.take(fields, slice(-2, None))  # the last row needs its successor, and may be dropped
        yield _linked(fields, max(len(fields["row"]) - 2, 0), dropped)
    if waiting is not None:
        yield _linked(waiting, len(waiting["row"]), dropped)


def _linked(fields: Fields, count: int, dropped: list[int]) -> Fields:
    """The usable ones among the first `count` rows."""
    goes_on = ~(fields["terminated"] | fields["truncated"]) & np.append(~fields["episode_starts"][1:], False)
    if "episode" in fields:
        goes_on[:-1] &= (fields["episode"][1:] == fields["episode"][:-1]) & ~(np.diff(fields["step"]) > 1)
    following = batches.apply(lambda leaf: np.roll(leaf, -1, axis=0), fields["observations"])
    after = batches.choose(fields["lacks_next"] & goes_on, following, fields["next_observations"])
    useless = fields["lacks_next"] & ~goes_on & ~fields["terminated"]
    truncated = fields["truncated"] | (goes_on & np.roll(useless & fields["truncated"], -1))
    lost = fields["row"][:count][useless[:count]]
    if len(lost):
        dropped[:] = [dropped[0], dropped[1] + len(lost)] if dropped else [int(lost[0]), len(lost)]
    return batches.take(fields | {"next_observations": after, "truncated": truncated}, np.flatnonzero(~useless[:count]))
