"""Transitions in memory, from a stream or from files, behind one interface."""

import itertools
import pickle
import sys
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from gbe_agents.inference.groups import PERIODS, Grouping, Offset, Positions, Rows, with_positions
from gbe_gym.data import batches
from gbe_gym.data.own_table import OwnTable
from gbe_gym.data.remarks import Remark
from gbe_gym.data.sampling import sample_rows, scrambled
from gbe_gym.data.transitions import DATES, Transitions, check_layout, columns, concatenate, unchecked, with_columns
from gbe_gym.data.wild_values import screened
from gbe_gym.data.workers import Map
from gbe_gym.features.defaults import FIRST_ROWS, is_tabular

MOST_HELD = 2**26  # bytes of a log that are kept after the first pass, so that it is parsed only once
SAMPLED_STRETCH = 1024  # rows. An episode is sampled whole, unless it is longer than this.
MOST_COPIED = 2**30  # bytes of a stream that are kept on disk for the checks
HEAD_ROWS, HEAD_NUMBERS = 100_000, 2**22
FORMS = "gbe_gym.Transitions or an iterable of them, a dict of arrays, a frame, a path, or a list of paths"
Result = TypeVar("Result")
Sharding = Callable[[], AbstractContextManager[tuple[Sequence[Iterable[Transitions]], Map]]]
"""Gives parts of the data that share no episode, and a way to run a job on each."""


class Dataset:
    """Consecutive chunks. Unless they are `repeatable`, they can be gone through only once.

    `remarks` holds what a reader has said of them, and any wild values, as far as a pass has gone.
    """

    def __init__(
        self, chunks: Transitions | Iterable[Transitions], sharding: Sharding | None = None, screen: bool = False
    ) -> None:
        """With `screen`, wild values are looked for. The reader of a log file does that itself."""
        self._screen, self._chunks_seen = screen, 0
        self._chunks: Iterable[Transitions]
        self._chunks = [chunks] if isinstance(chunks, Transitions) else chunks
        self.sharding, self.repeatable = sharding, not isinstance(self._chunks, Iterator)
        self._may_hold = self.repeatable and not screen and not isinstance(chunks, _StreamCopy | _Mapped)
        self.remarks: list[Remark] = []
        self.table: OwnTable | None = None
        self._copy: _StreamCopy | None = None
        self._again: Dataset | None = None
        self._conversion: Callable[[Transitions], Transitions] | None = None
        self._rest = self._checked()
        self._ahead = list(itertools.islice(self._rest, 1))
        if not self._ahead:
            raise ValueError("There are no transitions, so there is nothing to estimate from.")
        self.first = self._ahead[0]

    def __iter__(self) -> Iterator[Transitions]:
        ahead, self._ahead = self._ahead, []
        chunks = itertools.chain(ahead, self._rest) if ahead else self._checked()
        return chunks if self._copy is None else self._copy.recording(chunks)

    @property
    def grouping(self) -> Grouping:
        return self._sizes[0]

    @property
    def longest(self) -> int:
        """The most rows that follow one another without a cut."""
        return self._sizes[1]

    @cached_property
    def _sizes(self) -> tuple[Grouping, int]:
        """By a pass of their own."""
        steps = episodes = longest = 0
        dates = [np.zeros(0)]
        for chunk, positions in with_positions(in_pieces(self, 2**16)):
            steps = steps + len(chunk)
            episodes = int(positions.episodes[-1]) + 1
            longest = max(longest, int(positions.ages.max()) + 1)
            if chunk.others and DATES in chunk.others:
                dates.append(chunk.others[DATES][sample_rows(len(chunk), len(chunk) // 64 + 512)])
        return Grouping(steps, episodes, _edges(np.concatenate(dates))), longest

    @cached_property
    def is_tabular(self) -> bool:
        return is_tabular(self.first_rows(FIRST_ROWS))

    @property
    def is_partly_copied(self) -> bool:
        """Whether `again` gives only the first part of a stream."""
        return self._copy is not None and not self._copy.has_room

    def by_shard(self, job: Callable[[Iterable[Transitions], Offset], Result]) -> list[Result]:
        """Return what a job gives for each part that shares no episode with the others, by any workers."""
        if self.sharding is None:
            return [job(self, Offset())]
        with self.sharding() as (shards, mapper):
            sizes = np.array(list(mapper(_size_of, [(shard,) for shard in shards])))
            offsets = [Offset(*before) for before in (sizes.cumsum(axis=0) - sizes).tolist()]
            return list(mapper(job, list(zip(shards, offsets, strict=True))))

    def keep_copy(self) -> None:
        """Before the pass over a stream: have `again` give its rows once more."""
        if not self.repeatable:
            self._copy = self._copy or _StreamCopy()

    def again(self) -> "Dataset":
        """The same data for further passes; of a stream, as much as its copy holds."""
        if self.repeatable or self._copy is None:
            return self
        self._again = self._again or Dataset(self._copy)
        return self._again

    def mapped(self, change: Callable[[Iterable[Transitions]], Iterator[Transitions]]) -> "Dataset":
        """Other data, which `change` makes from a pass over these."""
        return Dataset(_Mapped(self, change))

    def head(self, rows: int) -> Transitions:
        """The first rows. Looking at them does not use up a stream."""
        if not self._ahead:
            self._rest = self._checked()
        while sum(map(len, self._ahead)) < rows and (chunk := next(self._rest, None)):
            self._ahead.append(chunk)
        return _joined([chunk[:rows] for chunk in self._ahead])[:rows]

    def first_rows(self, rows: int = HEAD_ROWS) -> Transitions:
        """The head, cut short where observations are wide."""
        numbers = batches.flatten(self.first[:1].observations).size
        return self.head(min(rows, HEAD_NUMBERS // max(numbers, 1) + 1))

    def sample(self, rows: int) -> Rows:
        """Return about so many rows from throughout repeatable data: the first episode, and others by their hashes."""
        parts: list[Rows] = []
        hashes = np.zeros(0, np.uint64)
        limit = np.iinfo(np.uint64).max
        for chunk, positions in with_positions(self):
            chunk = with_columns(chunk, episode_starts=positions.steps == 0)
            new = _hashes(positions)
            taken = np.flatnonzero(new <= limit)
            parts.append(Rows(chunk, positions) if len(taken) == len(chunk) else Rows(chunk, positions).at(taken))
            hashes = np.append(hashes, new[taken])
            if len(hashes) > rows:
                limit = np.partition(hashes, rows - 1)[rows - 1]
                parts = [joined_rows(parts).at(np.flatnonzero(hashes <= limit))]
                hashes = hashes[hashes <= limit]
        return joined_rows(parts)

    def whole(self) -> Transitions:
        """All the rows, in memory. From then on the data are repeatable."""
        whole = _joined(list(self))
        whole = unchecked(columns(whole), replace(whole.source, remarks=tuple(self.remarks)))
        self._chunks, self.repeatable, self.sharding = [whole], True, None
        self._conversion = self._copy = None
        return whole

    def replace(self, rows: Transitions) -> None:
        """Give other rows from now on, such as these with something filled in."""
        self._chunks = [rows]
        self._ahead = []
        self.first = rows
        self.remarks = list(rows.source.remarks)

    @property
    def has_missing_rewards(self) -> bool:
        """Of a stream, in its first rows."""
        return any(chunk.missing_rewards is not None for chunk in (self if self.repeatable else [self.first_rows()]))

    def convert(self, conversion: Callable[[Transitions], Transitions]) -> None:
        """From now on, give each chunk as `conversion` returns it."""
        earlier, self.sharding = self._conversion, None
        vars(self).pop("is_tabular", None)  # the actions may become labels, or amounts
        self._conversion = conversion if earlier is None else lambda chunk: conversion(earlier(chunk))
        self._ahead = [conversion(chunk) for chunk in self._ahead]
        self.first = conversion(self.first)

    def restart(self) -> None:
        """Forget a pass that has begun, so that shards can make one, and give the remarks."""
        self._ahead = []
        self.remarks = []
        self._chunks_seen = sys.maxsize

    def _checked(self) -> Iterator[Transitions]:
        held = list[Transitions]()
        room = MOST_HELD if self._may_hold and not isinstance(self._chunks, list) else 0
        for number, chunk in enumerate(self._chunks):
            if not isinstance(chunk, Transitions):
                raise TypeError(f"Expected {FORMS}; got {type(chunk).__name__}.")
            if number >= self._chunks_seen:
                self._chunks_seen = number + 1
                self.remarks += screened(chunk) if self._screen else chunk.source.remarks
            if room > 0:
                room -= sum(leaf.nbytes for leaf in batches.leaves(columns(chunk)))
                held = [*held, chunk] if room > 0 else []
            if len(chunk):
                yield chunk if self._conversion is None else self._conversion(chunk)
        if held:
            self._chunks = held


class _StreamCopy:
    """A stream's first chunks in a nameless temporary file, so that a second pass needs no memory."""

    def __init__(self) -> None:
        self.file = tempfile.TemporaryFile()  # noqa: SIM115
        self.offsets: list[int] = []
        self.has_room = True
        weakref.finalize(self, self.file.close)

    def recording(self, chunks: Iterable[Transitions]) -> Iterator[Transitions]:
        for chunk in chunks:
            offset = self.file.tell()
            self.has_room = self.has_room and offset < MOST_COPIED
            try:
                if self.has_room:
                    pickle.dump(chunk, self.file, pickle.HIGHEST_PROTOCOL)
                    self.file.flush()
                    self.offsets.append(offset)
            except OSError:
                if not self.offsets:
                    raise
                self.has_room = False  # the disk is full, and the checks make do with less
            yield chunk

    def __iter__(self) -> Iterator[Transitions]:
        for offset in self.offsets:
            self.file.seek(offset)
            yield pickle.load(self.file)


class _Mapped:
    def __init__(self, data: Dataset, change: Callable[[Iterable[Transitions]], Iterator[Transitions]]) -> None:
        self.data, self.change = data, change

    def __iter__(self) -> Iterator[Transitions]:
        return self.change(self.data)


def in_pieces(chunks: Iterable[Transitions], rows: int) -> Iterator[Transitions]:
    """The same rows, at most so many at a time."""
    for chunk in chunks:
        for first in range(0, len(chunk), rows):
            yield chunk[first : first + rows]


def _edges(dates: np.ndarray) -> tuple[float, ...]:
    """Return those that cut some dates into periods of about equal size. Dates with gaps give none."""
    if not len(dates) or not np.ptp(dates) > 0:
        return ()
    return tuple(np.quantile(dates, np.arange(1, PERIODS) / PERIODS, method="lower").tolist())


def _size_of(chunks: Iterable[Transitions]) -> Offset:
    size = Offset()
    for _, positions in with_positions(filter(len, chunks)):
        size = Offset(int(positions.rows[-1]) + 1, int(positions.episodes[-1]) + 1)
    return size


def _hashes(positions: Positions) -> np.ndarray:
    """Return the hash of the first row of each row's stretch. The log's first stretch gets the smallest."""
    firsts = positions.rows - positions.ages % SAMPLED_STRETCH
    return np.where(firsts == 0, np.uint64(0), scrambled(firsts))


def joined_rows(parts: list[Rows]) -> Rows:
    positions = batches.concatenate([tuple(part.positions) for part in parts])
    return Rows(_joined([part.data for part in parts]), Positions(*positions))


def _joined(parts: list[Transitions]) -> Transitions:
    for part in parts:
        check_layout(part, parts[0].observations)
    return parts[0] if len(parts) == 1 else concatenate(parts)
