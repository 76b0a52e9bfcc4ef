"""Applying a log's conventions to its ordered rows: flags, episode starts and next observations."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from gbe_gym.data import batches
from gbe_gym.logs.episodes.conventions import Conventions
from gbe_gym.logs.episodes.evidence import meets
from gbe_gym.logs.episodes.lags import realigned
from gbe_gym.logs.fields import ENDINGS, Fields, joined, size

MARGIN = 3  # rows on either side that a row's marks can depend on

Change = Callable[[Fields], tuple[Fields, np.ndarray]]


def marked(parts: Iterable[Fields], conventions: Conventions) -> Iterator[Fields]:
    """Adds "broken_off", for the rows that did not terminate and whose next observation is unknown."""
    parts = (_with_two_flags(part, conventions) for part in parts)
    parts = ({"broken_off": np.zeros(size(part), bool)} | part for part in parts)
    if conventions.lags:
        parts = _in_context(parts, lambda fields: realigned(fields, conventions))
    if conventions.shift or conventions.last_rows or conventions.reset_rows or conventions.padding:
        parts = _in_context(parts, lambda fields: _without_extra_rows(fields, conventions))
    if conventions.ends in ("terminal", "limit") or "truncated" not in conventions.columns:
        parts = _in_context(parts, lambda fields: _with_unflagged_ends(fields, conventions), _has_labels(conventions))
    if "censored" in conventions.columns and conventions.ends != "step":
        parts = (_with_censoring(part) for part in parts)
    if conventions.time_limit:
        parts = _in_context(parts, _with_last_but_one)
    parts = _with_starts(parts, conventions)
    return _in_context(parts, _linked, lambda fields: fields["lacks_next"].any())


def _has_labels(conventions: Conventions) -> Callable[[Fields], bool]:
    stated = conventions.ends == "terminal" or conventions.first_step is not None
    return lambda fields: stated or "episode" in fields or "episode_starts" in fields


def _in_context(
    parts: Iterable[Fields], change: Change, needed: Callable[[Fields], bool] | None = None
) -> Iterator[Fields]:
    """Apply `change`, which returns the fields and the rows to keep, as if to all rows at once.

    Parts pass untouched until the first for which it is `needed`.
    """
    held, done = None, 0

    def changed(fields: Fields, stop: int) -> Iterator[Fields]:
        fields, kept = change(dict(fields))
        if kept[done:stop].any():
            yield batches.take(
                fields, slice(done, stop) if kept[done:stop].all() else done + np.flatnonzero(kept[done:stop])
            )

    for part in parts:
        if held is None and needed is not None and not needed(part):
            yield part
            continue
        fields = part if held is None else joined([held, part])
        stop = max(size(fields) - MARGIN, done)
        yield from changed(fields, stop)
        held = batches.take(fields, slice(max(stop - MARGIN, 0), None))
        done = min(stop, MARGIN)
    if held is not None:
        yield from changed(held, size(held))


def _next(values: np.ndarray, last: bool = False) -> np.ndarray:
    return np.append(values[1:], last)


def _previous(values: np.ndarray) -> np.ndarray:
    return np.append(False, values[:-1])


def _with_two_flags(fields: Fields, conventions: Conventions) -> Fields:
    """`dones` and `is_last` are true at either kind of ending, so they complete whichever of the two is missing."""
    terminated, truncated, *either = (fields.get(name) for name in ENDINGS)
    none = np.zeros(size(fields), bool)
    done = np.any([none, *(flags for flags in either if flags is not None)], axis=0)
    if conventions.terminal_is_limit:
        terminated, truncated = None, terminated
    truncated = none if truncated is None else truncated
    if conventions.ends == "step":
        terminated = ~none
    elif terminated is None:
        terminated = done & ~truncated
    only_flags = "is_last" in fields and np.isin(fields.get("discounts", 2), (0, 1)).all()
    if only_flags and not conventions.dummy_rows:  # RLDS's discounts only mark terminations
        del fields["discounts"]
    return fields | {"terminated": terminated, "truncated": truncated | (done & ~terminated)}


def _without_extra_rows(fields: Fields, conventions: Conventions) -> tuple[Fields, np.ndarray]:
    """The flags move to each episode's last step, which takes its next observation from a row that is no step."""
    ended = fields["terminated"] | fields["truncated"]
    extra = np.zeros(size(fields), bool)
    move_back = _previous if conventions.shift else np.asarray
    move = _next if conventions.shift > 0 or conventions.last_rows else move_back
    if conventions.last_rows:
        extra = fields["is_last"] | _previous(fields["terminated"] & ~fields["is_last"])
    elif conventions.reset_rows:
        extra = _previous(ended)
    elif conventions.padding:
        extra = fields["after_ending"]
    for name in ("terminated", "truncated"):
        fields[name] = move(fields[name])
    if not conventions.padding:
        final = _next(extra) & fields["lacks_next"]
        fields["next_observations"] = batches.choose(final, _following(fields), fields["next_observations"])
        fields["lacks_next"] = fields["lacks_next"] & ~final
    if conventions.reset_rows:
        for name in {"opens", "fresh", "episode_starts"} & fields.keys():
            fields[name] = fields[name] | _previous(fields[name] & extra)
    return fields, ~extra


def _with_unflagged_ends(fields: Fields, conventions: Conventions) -> tuple[Fields, np.ndarray]:
    """An episode that stops without a flag was cut off, unless the user says that it terminated."""
    lanes_only = conventions.lanes > 1 and conventions.first_step is None
    starts = fields.get("episode_starts", fields["fresh"] & (not lanes_only))
    stops = _next(starts, last=conventions.ends is not None)
    if conventions.ends == "terminal":
        stops |= _next(fields["opens"])
        if "episode" not in fields and "episode_starts" not in fields and conventions.first_step is None:
            rows = np.arange(size(fields) - 1)
            stops[:-1] |= ~meets(fields, rows, rows + 1)
        fields["terminated"] = stops & ~fields["truncated"]
    else:
        fields["truncated"] = fields["truncated"] | (stops & ~fields["terminated"])
    return fields, np.ones(size(fields), bool)


def _with_censoring(fields: Fields) -> Fields:
    """A record that was lost did not terminate, whatever flag closes it."""
    lost = fields["censored"] & fields["terminated"]
    return fields | {"terminated": fields["terminated"] & ~lost, "truncated": fields["truncated"] | lost}


def _with_last_but_one(fields: Fields) -> tuple[Fields, np.ndarray]:
    """Where the rows at a time limit were dropped, one that terminated there may have been kept."""
    rows = np.arange(size(fields) - 1)
    follows = np.append(meets(fields, rows, rows + 1), False) | fields["lacks_next"]
    return fields | {"last_but_one": follows & _next(fields["terminated"])}, np.ones(size(fields), bool)


def _with_starts(parts: Iterable[Fields], conventions: Conventions) -> Iterator[Fields]:
    after_ending, elapsed = True, 0
    for part in parts:
        ended = part["terminated"] | part["truncated"]
        if conventions.time_limit:
            rows = np.arange(size(part))
            starts = np.append(after_ending, ended[:-1]) | part["opens"]
            steps = rows + 1 - np.maximum.accumulate(np.where(starts, rows, -elapsed))
            due = (steps % conventions.time_limit == 0) & ~part.pop("last_but_one")
            part["truncated"] = part["truncated"] | (~ended & due)
            ended = part["terminated"] | part["truncated"]
            elapsed = int(steps[-1])
        part.setdefault("episode_starts", np.where(part["opens"], part["fresh"], np.append(after_ending, ended[:-1])))
        after_ending = bool(ended[-1])
        yield part


def _following(fields: Fields) -> batches.Batch:
    return batches.apply(lambda leaf: np.roll(leaf, -1, axis=0), fields["observations"])


def _linked(fields: Fields) -> tuple[Fields, np.ndarray]:
    """Fill in next observations from the following rows."""
    apart = fields["episode_starts"] | fields["opens"] | fields.get("skips", False)
    goes_on = ~(fields["terminated"] | fields["truncated"] | _next(apart, last=True))
    fields["next_observations"] = batches.choose(
        fields["lacks_next"] & goes_on, _following(fields), fields["next_observations"]
    )
    fields["broken_off"] = fields["broken_off"] | (fields["lacks_next"] & ~goes_on & ~fields["terminated"])
    return fields, np.ones(size(fields), bool)
