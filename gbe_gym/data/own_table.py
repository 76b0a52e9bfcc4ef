"""The user's own columns, beside the numbers that stand for them, so that a candidate sees what the user gave."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from gbe_gym.data import batches
from gbe_gym.data.sampling import sample_rows, scrambled
from gbe_gym.data.showing import as_columns, column_names, without_gap_flags
from gbe_gym.data.source import Source
from gbe_gym.data.transitions import ROW_KEYS, Transitions

MOST_NEIGHBORS = 100_000


class Contents(NamedTuple):
    """`frame` is a narwhals frame, in the user's order.

    Attributes:
        keys: Of the logged steps, rising. `places` has the frame's row for each, and `observations` its numbers.
        is_whole: False if the log is too large to hold, and these are its first steps.
    """

    frame: Any
    keys: np.ndarray
    places: np.ndarray
    observations: batches.Batch
    is_whole: bool


class OwnTable:
    """It is read when first needed. `shown` are the columns for candidates alone."""

    def __init__(
        self,
        read: Callable[[], Contents],
        all_columns: Callable[[Transitions], Any],
        source: Source,
        shown: Sequence[str],
        library: str | None,
    ) -> None:
        """`all_columns` gives some of the log's rows as a frame in the user's library."""
        self.all_columns = all_columns
        self._read: Callable[[], Contents] | None = read
        self.source = source.spaces_only()
        self.shown = list(shown)
        self.library = library  # None for a file
        self._distinct: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    @cached_property
    def contents(self) -> Contents:
        assert self._read is not None
        contents = self._read()
        self._read = None
        return contents

    def __getstate__(self) -> dict[str, object]:
        """A worker needs none of the log."""
        return vars(self) | {"_read": None, "all_columns": None}

    def steps_of(self, data: Transitions) -> np.ndarray:
        """Return the number of each of the log's rows among the contents' steps."""
        assert data.others is not None
        return np.searchsorted(self.contents.keys, data.others[ROW_KEYS])

    def find(self, observations: batches.Batch) -> np.ndarray:
        """Return the number of a step with each observation, or -1."""
        known, steps = self._index
        hashes = _hashes(observations)
        places = np.searchsorted(known, hashes).clip(max=len(known) - 1)
        return np.where(known[places] == hashes, steps[places], -1)

    def nearest(self, observations: batches.Batch) -> np.ndarray:
        tree, scale, steps = self._neighbors
        return np.asarray(steps[tree.query(batches.flatten(observations) / scale)[1]])

    def rebuilt(self, observations: batches.Batch, names: Sequence[str]) -> Any:
        """Return any states as a frame with the user's schema."""
        numbers = batches.flatten(without_gap_flags(observations, self.source))
        plain = as_columns(observations, self.source)
        places = {name: place for place, name in enumerate(column_names(self.source))}
        columns = {name: self._column(name, places[name.strip()], numbers, plain[name.strip()]) for name in names}
        return frame_of(columns, self.contents.frame.implementation)

    def _column(self, name: str, place: int, numbers: np.ndarray, plain: np.ndarray) -> Any:
        """Values that the log holds are taken from the user's own column. Others are cast to its type."""
        own = self.contents.frame[name]
        known, steps = self._values_at(place)
        values = numbers[:, place]
        near = np.searchsorted(known, values).clip(max=len(known) - 1)
        if not np.array_equal(known[near], values, equal_nan=True):
            cast = _cast(plain, own)
            if cast.null_count() <= np.isnan(values).sum() or place in (self.source.observation_labels or ()):
                return cast
        return nw.maybe_reset_index(own[self.contents.places[steps[near]]])

    def _values_at(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        if place not in self._distinct:
            numbers = batches.flatten(without_gap_flags(self.contents.observations, self.source))
            self._distinct[place] = np.unique(numbers[:, place], return_index=True)
        return self._distinct[place]

    @cached_property
    def _index(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(_hashes(self.contents.observations), return_index=True)

    @cached_property
    def _neighbors(self) -> tuple[Any, np.ndarray, np.ndarray]:
        from scipy.spatial import KDTree

        steps = sample_rows(len(self.contents.keys), MOST_NEIGHBORS)
        points = batches.flatten(batches.take(self.contents.observations, steps))
        scale = np.where(points.std(axis=0) > 0, points.std(axis=0), 1)
        return KDTree(points / scale), scale, steps


def frame_of(columns: dict[str, Any], library: Any) -> Any:
    """From narwhals series, which keep their types only as native ones."""
    return nw.from_dict({name: column.to_native() for name, column in columns.items()}, backend=library)


def series_of(values: np.ndarray, name: str, library: Any) -> Any:
    series = nw.new_series(name, values.tolist() if values.dtype.kind in "OU" else values, backend=library)
    has_gaps = series.dtype.is_float() and np.isnan(np.asarray(values, np.float64)).any()  # asked first, for speed
    return series.fill_nan(None) if has_gaps else series


def _cast(values: np.ndarray, like: Any) -> Any:
    """Return them in the type of another series, as far as that loses nothing."""
    series = series_of(values, like.name, like.implementation)
    if series.dtype == like.dtype == nw.Float64 and not like.implementation.is_pandas():
        return series
    if values.dtype.kind == "f" and like.dtype.is_integer() and (np.nan_to_num(values) % 1).any():
        return series
    with suppress(Exception):  # each library has errors of its own
        if zone := getattr(like.dtype, "time_zone", None):
            series = series.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)
        if not like.implementation.is_pandas():
            return series.cast(like.dtype)
        native = series.to_native()
        if like.dtype == nw.Object:
            kind = type(like.drop_nulls()[0])
            native = (
                native.dt.date
                if values.dtype.kind == "M" and kind.__name__ == "date"
                else native.map(lambda cell: kind(str(cell)), "ignore")
            )
        return nw.from_native(native.astype(like.to_native().dtype), series_only=True)
    return series


def _hashes(observations: batches.Batch) -> np.ndarray:
    hashes = np.zeros(batches.length(observations), np.uint64)
    for column in batches.flatten(observations).T:
        hashes = scrambled(hashes ^ (column.astype(np.float64) + 0.0).view(np.uint64))
    return hashes
