"""Between observations as the user's log has them, with words, dates and gaps, and the numbers that stand for them."""

import math
from collections.abc import Mapping, Sequence
from datetime import UTC
from typing import Any

import numpy as np

from gbe_gym.data import batches
from gbe_gym.data.numbering import listed
from gbe_gym.data.source import Source
from gbe_gym.data.types import is_frame

FLAGS = "~gaps"  # the entry of a dict observation that holds the flags. It sorts last.
NO_LABEL = ""  # the label of a gap in a column of words
DAY = 86_400  # a date is held as days since 1970


def with_gap_flags(observations: batches.Batch, fills: Mapping[int, float]) -> batches.Batch:
    """With each NaN in the coordinates of `fills` filled, and a flag for each of those coordinates after all others."""
    if not fills:
        return observations
    rows = batches.flatten(observations)
    places = list(fills)
    flags = np.isnan(rows[:, places])
    rows[:, places] = np.where(flags, list(fills.values()), rows[:, places])
    if isinstance(observations, dict):
        return batches.from_rows(rows, _as_floats(observations)) | {FLAGS: 1.0 * flags}
    return np.hstack([rows, flags])


def without_gap_flags(observations: batches.Batch, source: Source) -> batches.Batch:
    """The inverse. A flag that a model has predicted counts from a half."""
    if not source.observation_gaps:
        return observations
    rows = batches.flatten(observations)
    places = list(source.observation_gaps)
    flags = rows[:, -len(places) :]
    rows = rows[:, : -len(places)]
    rows[:, places] = np.where(flags > 0.5, np.nan, rows[:, places])
    if isinstance(observations, dict):
        return batches.from_rows(rows, _as_floats({key: part for key, part in observations.items() if key != FLAGS}))
    return rows[:, 0] if rows.shape[1] == 1 else rows


def as_logged(observations: batches.Batch, source: Source) -> batches.Batch:
    """As bare arrays: with words where the transitions hold a code for them, and NaN or None for a gap."""
    observations = without_gap_flags(observations, source)
    if not source.observation_labels:
        return observations
    by_place, firsts = source.observation_labels, iter(np.cumsum([0, *map(math.prod, batches.shapes(observations))]))

    def shown(leaf: np.ndarray) -> np.ndarray:
        first = next(firsts)
        own = {place - first: by_place[place] for place in by_place if 0 <= place - first < math.prod(leaf.shape[1:])}
        if not own or leaf.ndim == 1:
            return _words(leaf, own[0]) if own else leaf
        cells = leaf.astype(object)
        for place, labels in own.items():
            cells[:, place] = _words(leaf[:, place], labels)
        return cells

    return batches.apply(shown, batches.with_sorted_keys(observations))


def column_names(source: Source) -> tuple[str, ...]:
    """Of the log's own observations."""
    return source.observation_names[: len(source.observation_names) - len(source.observation_gaps or ())]


def as_columns(observations: batches.Batch, source: Source) -> dict[str, np.ndarray]:
    """By name, each in the type that the log gave it."""
    rows = batches.flatten(without_gap_flags(observations, source))
    labels = source.observation_labels or {}
    kinds = source.observation_kinds or ("f",) * rows.shape[1]
    return {
        name: _words(values, labels[place]) if place in labels else _typed(values, kind)
        for place, (name, values, kind) in enumerate(zip(column_names(source), rows.T, kinds, strict=True))
    }


def from_logged(given: Any, like: batches.Batch, source: Source, what: str) -> batches.Batch:
    """A user's observations, in any form that the log's own could have, as a batch with the structure of `like`."""
    names = column_names(source)
    labels = source.observation_labels or {}
    if isinstance(given, Sequence) and given and isinstance(given[0], Mapping) and not isinstance(like, dict):
        given = {key: [row.get(key) for row in given] for key in given[0]}
    if names and (is_frame(given) or (isinstance(given, Mapping) and not isinstance(like, dict))):
        cells = _named_cells(given, names, what)
    elif isinstance(like, np.ndarray) and (labels or source.observation_gaps or "M" in source.observation_kinds):
        table = np.array(given, dtype=object)
        if table.ndim == 0 or table.size != len(table) * len(names):
            raise ValueError(
                f"{what} must have a row for each observation, with the columns {listed(np.array(names))}."
            )
        cells = list(table.reshape(len(table), -1).T)
    else:
        return batches.conform(given, like)
    kinds = source.observation_kinds or ("f",) * len(names)
    parts = zip(cells, names, kinds, strict=True)
    rows = np.column_stack([_numbers(*part, labels.get(place), what) for place, part in enumerate(parts)])
    gaps = np.isnan(rows).any(axis=0) & ~np.isin(np.arange(len(names)), list(source.observation_gaps or ()))
    if gaps.any():
        raise ValueError(f"{what} has a gap in {names[gaps.argmax()]}, and the log has none there. Fill it in.")
    return batches.from_rows(batches.flatten(with_gap_flags(rows, source.observation_gaps or {})), like)


def is_gap(cells: np.ndarray) -> np.ndarray:
    """Return which of a user's cells are missing, in any of the ways that NumPy, pandas and polars say so."""
    return np.array([cell is None or str(cell) in ("nan", "NaT", "<NA>") for cell in cells.tolist()], bool)


def as_days(times: np.ndarray) -> np.ndarray:
    """Return a user's dates as days since 1970. One with a time zone counts in UTC."""
    plain = [time.astimezone(UTC).replace(tzinfo=None) if getattr(time, "tzinfo", None) else time for time in times]
    return np.array(plain, "datetime64[s]").astype(np.int64) / DAY


def _named_cells(given: Any, names: Sequence[str], what: str) -> list[np.ndarray]:
    own = {str(key).strip(): np.asarray(given[key]) for key in getattr(given, "columns", given)}
    own |= {f"{key}[{n}]": part for key, one in own.items() if one.ndim == 2 for n, part in enumerate(one.T)}
    if missing := [name for name in names if name not in own]:
        raise ValueError(f"{what} has no column {missing[0]!r}. It needs the log's observations: {', '.join(names)}.")
    return [own[name] for name in names]


def _numbers(cells: np.ndarray, name: str, kind: str, labels: np.ndarray | None, what: str) -> np.ndarray:
    blank = is_gap(cells)
    if labels is not None:
        words = np.where(blank, NO_LABEL, np.char.strip(cells.astype(str)))
        if not (known := np.isin(words, labels)).all():
            raise ValueError(f"{what} has {str(words[~known][0])!r} in {name}, where the log has {listed(labels)}.")
        return np.searchsorted(labels, words).astype(np.float64)
    numbers = np.full(len(cells), np.nan)
    try:
        filled = cells[~blank]
        numbers[~blank] = as_days(filled) if kind == "M" else filled
    except (TypeError, ValueError):
        raise ValueError(f"{what} has {cells[~blank][0]!r} in {name}, where the log has numbers or dates.") from None
    return numbers


def _as_floats(batch: batches.Batch) -> batches.Batch:
    return batches.apply(lambda leaf: leaf[:0].astype(np.float64), batch)


def _words(codes: np.ndarray, labels: np.ndarray) -> np.ndarray:
    if NO_LABEL in labels[:1]:
        labels = np.array([None, *labels[1:].tolist()], dtype=object)
    return np.asarray(labels[np.clip(np.rint(codes), 0, len(labels) - 1).astype(np.int64)])


def _typed(values: np.ndarray, kind: str) -> np.ndarray:
    if kind == "M":
        return np.asarray(np.rint(values * DAY).astype("datetime64[s]").astype("datetime64[us]"))
    is_whole = kind in "biu" and np.isfinite(values).all() and not (values % 1).any()
    return values.astype(bool if kind == "b" else np.int64) if is_whole else values
