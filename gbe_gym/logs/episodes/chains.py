"""Finding the files that episodes run across, so that all others can be read apart."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gbe_gym.data import batches
from gbe_gym.logs.episodes.conventions import Conventions
from gbe_gym.logs.episodes.evidence import Trajectory, meets
from gbe_gym.logs.fields import Fields, any_ending, joined, size

EDGE = 2000  # rows kept from each end of a file with no ids


class Edges(NamedTuple):
    """A file's first rows and its last: of each id, or where there are no ids, of the whole."""

    first: Fields
    last: Fields
    interleaved: bool


def edges_of(parts: Iterable[Fields], conventions: Conventions) -> Edges | None:
    firsts: list[Fields] = []
    lasts: list[Fields] = []
    runs = 0
    for part in parts:
        if "episode" in part:
            runs += int(np.count_nonzero(np.diff(part["episode"])))
            firsts.append(_end_of_each(part, conventions, last=False))
            lasts.append(_end_of_each(part, conventions, last=True))
        else:
            firsts = firsts or [batches.take(part, np.arange(min(EDGE, size(part))))]
            recent = joined([*lasts, batches.take(part, slice(-EDGE, None))])
            lasts = [batches.take(recent, np.arange(size(recent))[-EDGE:])]
    if not firsts:
        return None
    first = joined(firsts)
    last = joined(lasts)
    if "episode" in first:
        first = _end_of_each(first, conventions, last=False)
        last = _end_of_each(last, conventions, last=True)
    return Edges(first, last, runs >= size(first))


def _end_of_each(fields: Fields, conventions: Conventions, last: bool) -> Fields:
    order = np.lexsort((fields["step"] if conventions.sort_by_step else np.arange(size(fields)), fields["episode"]))
    changes = np.diff(fields["episode"][order]) != 0
    return batches.take(fields, np.sort(order[np.append(changes, True) if last else np.append(True, changes)]))


def chains(files: list[Edges | None], conventions: Conventions) -> list[range]:
    """Runs of files that share no episode with any other."""
    reach = list(range(len(files)))  # the earliest file that each shares an episode with
    seen: dict[int, tuple[int, int, int]] = {}  # for each id: a file, and its first and last row among that one's edges
    if any(conventions.lags.values()) and not conventions.dummy_rows:  # a column is shifted through all the files
        return [range(len(files))]
    before = None
    for number, edges in enumerate(files):
        if edges is None:
            reach[number] = max(number - 1, 0)
            continue
        if "episode" in edges.first:
            lasts = {label: row for row, label in enumerate(edges.last["episode"].tolist())}
            own = {label: (number, row, lasts[label]) for row, label in enumerate(edges.first["episode"].tolist())}
            shared = [label for label in own if label in seen]
            votes = [_goes_on(files, seen[label], own[label], conventions) for label in shared[:200]]
            if sum(votes) > len(votes) / 2 or (any(votes) and edges.interleaved and not conventions.sort_by_step):
                reach[number] = min(seen[label][0] for label in shared)
            elif shared:  # each file numbers its own episodes
                seen = {}
            if conventions.shift > 0 and any_ending(edges.first)[0]:  # that flag is of the file before
                reach[number] = min(reach[number], max(number - 1, 0))
            seen |= own
        elif before is not None and _runs_on(before, edges, conventions):
            reach[number] = number - 1
        before = edges
    firsts = np.flatnonzero(np.minimum.accumulate(reach[::-1])[::-1] == np.arange(len(files))).tolist()
    return [range(first, stop) for first, stop in zip(firsts, [*firsts[1:], len(files)], strict=True)]


def _goes_on(files: list, old: tuple[int, int, int], new: tuple[int, int, int], conventions: Conventions) -> bool:
    """Whether an id that two files have is one episode."""
    before, begun, left = (files[old[0]], *old[1:])
    after, first, last = (files[new[0]], *new[1:])
    if conventions.sort_by_step:
        steps = (
            before.first["step"][begun],
            before.last["step"][left],
            after.first["step"][first],
            after.last["step"][last],
        )
        return bool(steps[2] > steps[1] or steps[3] < steps[0])
    pair = joined([batches.take(before.last, np.array([left])), batches.take(after.first, np.array([first]))])
    if any_ending(pair)[0]:
        return conventions.reset_rows or conventions.padding or conventions.dummy_rows or bool(conventions.shift)
    if not pair["lacks_next"][0]:
        return bool(meets(pair, np.array([0]), np.array([1]))[0])
    adjacent = new[0] == old[0] + 1 and left == size(before.last) - 1 and first == 0
    return adjacent or before.interleaved or after.interleaved


def _runs_on(before: Edges, after: Edges, conventions: Conventions) -> bool:
    """With no ids, a file that stops in mid-episode goes on in the next unless the evidence is against it."""
    if conventions.by_bundle or conventions.by_file or conventions.ends == "step":
        return False
    both, lanes = joined([before.last, after.first]), conventions.lanes
    rows = np.arange(max(size(before.last) - lanes, 0), min(size(before.last), size(both) - lanes))
    ended = any_ending(both)
    going = rows[~ended[rows]]
    if not len(going):
        return lanes > 1 or conventions.reset_rows or bool(conventions.shift)
    if "episode_starts" in both and both["episode_starts"][going + lanes].all():
        return False
    if conventions.first_step is not None:
        return bool((both["step"][going + lanes] > both["step"][going]).any())
    if not both["lacks_next"][going].any():
        return bool(conventions.time_limit or conventions.shift or meets(both, going, going + lanes).mean() > 0.5)
    if lanes > 1 or "episode_starts" in both:
        return True
    trajectory = Trajectory(both)
    usual = ~ended[:-1]
    usual[going] = False
    surprising = trajectory.surprises(usual)[going[0]]
    if trajectory.codes is None or not surprising:
        return not (surprising and trajectory.lies_among(going[0] + 1, np.flatnonzero(ended[:-1]) + 1))
    codes = trajectory.codes
    onward = codes[1:][usual & (codes[:-1] == codes[going[0]])]
    familiar = len(onward) >= 10 * len(set(onward.tolist())) > 0 and codes[going[0] + 1] not in onward
    return not (familiar and codes[going[0] + 1] in codes[1:][ended[:-1]])
