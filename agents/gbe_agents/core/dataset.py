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
from typing import Any

import numpy as np

from gbe_agents.inference.groups import Grouping, with_positions
from gbe_gym.data import batches
from gbe_gym.data.remarks import Remark
from gbe_gym.data.transitions import Transitions, check_layout, columns, concatenate, unchecked
from gbe_gym.data.wild_values import screened
from gbe_gym.data.workers import Map

MOST_HELD = 2**26  # bytes of a log that are kept after the first pass, so that it is parsed only once
MOST_COPIED = 2**30  # bytes of a stream that are kept on disk for the checks
HEAD_ROWS, HEAD_NUMBERS = 100_000, 2**22
FORMS = "gbe_gym.Transitions or an iterable of them, a dict of arrays, a frame, a path, or a list of paths"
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
        self.shared: dict[str, Any] = {}  # work that several steps of one answer need, by name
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
        for chunk, positions in with_positions(in_pieces(self, 2**16)):
            steps = steps + len(chunk)
            episodes = int(positions.episodes[-1]) + 1
            longest = max(longest, int(positions.ages.max()) + 1)
        return Grouping(steps, episodes), longest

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

    def sample(self, rows: int) -> Transitions:
        """Up to so many rows from throughout the data; from a stream, its first ones. They are no trajectory."""
        if not self.repeatable:
            return self.head(rows)
        rng = np.random.default_rng(0)
        kept = self.first[:0]
        keys = np.zeros(0)
        for chunk in self:
            drawn = rng.random(len(chunk))
            keys = np.append(keys, drawn)
            limit = np.partition(keys, rows - 1)[rows - 1] if len(keys) > rows else 1.0
            kept = _joined([_marked(kept, keys[: len(kept)] <= limit), _marked(chunk, drawn <= limit)])
            keys = keys[keys <= limit]
        return kept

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
        weakref.finalize(self, self.file.close)

    def recording(self, chunks: Iterable[Transitions]) -> Iterator[Transitions]:
        has_room = True
        for chunk in chunks:
            offset = self.file.tell()
            has_room = has_room and offset < MOST_COPIED
            try:
                if has_room:
                    pickle.dump(chunk, self.file, pickle.HIGHEST_PROTOCOL)
                    self.file.flush()
                    self.offsets.append(offset)
            except OSError:
                if not self.offsets:
                    raise
                has_room = False  # the disk is full, and the checks make do with less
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


def _marked(data: Transitions, marked: np.ndarray) -> Transitions:
    return unchecked(batches.take(columns(data), np.flatnonzero(marked)), data.source.spaces_only())


def _joined(parts: list[Transitions]) -> Transitions:
    for part in parts:
        check_layout(part, parts[0].observations)
    return parts[0] if len(parts) == 1 else concatenate(parts)
