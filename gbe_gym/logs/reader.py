"""Reading a log, whole or in chunks."""

import copy
import itertools
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias, get_args

import numpy as np

from gbe_gym.data import batches, checks
from gbe_gym.data.files import PathLike
from gbe_gym.data.remarks import Remark, worded
from gbe_gym.data.transitions import FIELDS, RARE_FLAGS, Transitions, columns, concatenate, unchecked
from gbe_gym.data.types import Arrays, Columns, Ends, Frame, is_one_source
from gbe_gym.data.wild_values import wild_values
from gbe_gym.data.workers import Map
from gbe_gym.logs.categories import Categories
from gbe_gym.logs.episodes.blank_tail import without_blank_tail
from gbe_gym.logs.episodes.chains import Edges, chains, edges_of
from gbe_gym.logs.episodes.marking import marked
from gbe_gym.logs.episodes.sorting import in_order
from gbe_gym.logs.fields import Fields, size
from gbe_gym.logs.gaps import fills_for
from gbe_gym.logs.habits import with_habits_undone
from gbe_gym.logs.labels import with_single_codes
from gbe_gym.logs.log_file import LogFile, files_in
from gbe_gym.logs.names import Names, as_texts
from gbe_gym.logs.others import Others, Spare, others_of
from gbe_gym.logs.survey import Survey, survey

MOST_SEARCHED = 2**26  # bytes of files that are searched for gaps, even where their first rows have none
Sources: TypeAlias = PathLike | Frame | Arrays | Iterable[PathLike]


def read(path: Sources, columns: Columns | None = None, *, ends: Ends | None = None) -> Transitions:
    """Read a log. Whatever is left out, assumed or doubted is reported as a warning.

    Args:
        path: A file, whose format follows its name; several, in order; a frame of pandas, polars, Arrow, DuckDB or
            Dask; a dict of arrays; a folder of Parquet files; a LeRobot or Minari dataset; or "minari:ID".
        columns: The log's own name for each field that is not recognized, such as `{"rewards": "r"}`. An empty name
            ignores a field, "x,y,z" makes a vector of several columns, as does a list of names. Rewards may be a
            sum such as "revenue-cost". "r[t+1]" takes a reward or an action from the row below.
        ends: For a log with no end flags. "step": each row is a whole episode. "terminal": each episode id's last
            row terminates. "limit": episodes, or the file, are only cut off.

    Examples:
        >>> log = {"ward": ["a", "b"], "action": ["wait", "treat"], "cost": [1.0, 4.0]}
        >>> data = read(log, {"observations": "ward", "rewards": "-cost"}, ends="step")
        >>> data.rewards, data.source.action_labels[data.actions].tolist()
        (array([-1., -4.]), ['wait', 'treat'])
    """
    data = concatenate(list(_log(path, columns, ends)))
    _warn(data.source.remarks)
    return data


def stream(path: Sources, columns: Columns | None = None, *, ends: Ends | None = None) -> Iterator[Transitions]:
    """Like `read`, but yields consecutive chunks, for logs larger than memory.

    Args:
        path: The log, in any form that `read` takes.
        columns: As for `read`.
        ends: As for `read`.

    Examples:
        >>> sum(len(chunk) for chunk in stream({"state": [0, 1], "action": [1, 0], "reward": [0, 1]}, ends="step"))
        2
    """
    remarks: list[Remark] = []
    for chunk in _log(path, columns, ends):
        remarks += chunk.source.remarks
        if len(chunk):
            yield chunk
    _warn(remarks)


def _log(path: Any, columns: Columns | None, ends: Ends | None) -> "Log":
    several = isinstance(path, Iterable) and not is_one_source(path)
    return Log(list(path) if several else [path], columns, ends)


def _warn(remarks: Sequence[Remark]) -> None:
    for text in worded(remarks, doubts=True) + worded(remarks, doubts=False):
        warnings.warn(text, stacklevel=3)


class Log:
    """Files that make one log, which can be read any number of times.

    The chunks carry the reader's remarks. The last may have no rows, and be there for its remarks alone.
    """

    def __init__(
        self,
        sources: Sequence[object],
        columns: Columns | None = None,
        ends: Ends | None = None,
        others: Others | None = None,
    ) -> None:
        if not sources:
            raise ValueError("No log files were given.")
        if ends not in (None, *get_args(Ends)):
            raise ValueError(f'ends must be "step", "terminal" or "limit"; got {ends!r}.')
        self.columns = as_texts(columns)
        self.ends = ends
        self._names = Names(columns)
        self.others = others or Others()
        sources = [file for source in sources for file in files_in(source)]
        self.files = [LogFile(source, number) for number, source in enumerate(sources)]
        paths = [os.path.realpath(source) for source in sources if isinstance(source, str | os.PathLike)]
        if len(set(paths)) < len(paths):
            raise ValueError("A log file is named twice, which would make the interval too narrow. Name each once.")
        self._chains: list[Chain] | None = None

    def __iter__(self) -> Iterator[Transitions]:
        return self.chunks(lambda share: None)

    def chunks(self, progress: Callable[[float], None]) -> Iterator[Transitions]:
        count = 0
        for chain in self.shards():
            for chunk in chain.chunks(lambda done: progress(done / len(self.files))):
                count += len(chunk)
                yield chunk
        if not count:
            raise ValueError(
                f"{self.files[0].name} holds no complete transition, so there is nothing to estimate from."
            )

    def shards(self, mapper: Map = itertools.starmap) -> list["Chain"]:
        """Runs of files that share no episode. Files with other columns than the one before are surveyed anew."""
        if self._chains is None:
            found, rest = [], self.files
            sheets = ((sheet, places, file.name) for file in rest for sheet, places, _ in file.sheets(self._names))
            categories = Categories.gathered(sheets, is_small=sum(file.size for file in rest) <= MOST_SEARCHED)
            if categories.has_gaps:
                parts = (part.fields for file in rest for part in file.parts(self.columns, categories))
                categories.gaps = fills_for((one["observations"], one["next_observations"]) for one in parts)
            while rest:
                whole = Chain(rest, self.columns, categories, self.ends, self.others)
                edges = list(mapper(Chain.edges, [(whole.of([file]),) for file in rest])) if len(rest) > 1 else [None]
                layouts = [None if one is None else batches.layout(one.first) for one in edges]
                usual = next(filter(None, layouts), None)
                count = next((n for n, layout in enumerate(layouts) if layout not in (None, usual)), len(rest))
                alike = rest[:count]
                edges = edges[:count]
                found += [whole.of(alike[run.start : run.stop]) for run in chains(edges, whole.survey.conventions)]
                rest = rest[len(alike) :]
            self._chains = found
        return self._chains


class Chain:
    """Files with the same columns, read as if they were one."""

    def __init__(
        self,
        files: Sequence[LogFile],
        columns: Mapping[str, str],
        categories: Categories,
        ends: Ends | None,
        others: Others,
    ) -> None:
        self.files, self.categories = {file.number: file for file in files}, categories
        self.survey: Survey = survey(files, columns, categories, ends, self._where, others.is_stream)
        self.keeps_others = others.spare
        self.spare = self.survey.spare if others.spare else Spare()

    def __str__(self) -> str:
        return next(iter(self.files.values())).name

    def __iter__(self) -> Iterator[Transitions]:
        return self.chunks(lambda done: None)

    def of(self, files: Sequence[LogFile]) -> "Chain":
        chain = copy.copy(self)
        chain.files = {file.number: file for file in files}
        return chain

    def edges(self) -> Edges | None:
        return edges_of(self._fields([], lambda done: None), self.survey.conventions)

    def chunks(self, progress: Callable[[float], None]) -> Iterator[Transitions]:
        conventions, chunk = self.survey.conventions, None
        remarks = list(conventions.remarks)
        for fields in marked(in_order(self._fields(remarks, progress), conventions, self._where), conventions):
            fields = self._with_stand_ins(with_habits_undone(fields, conventions), remarks)
            fields = {name: part for name, part in fields.items() if name not in RARE_FLAGS or part.any()}
            changes = np.flatnonzero(np.diff(fields["file"])) + 1 if len(self.files) > 1 else np.zeros(0, int)
            # Rows are named by their file, unless so many files take turns that each would be a chunk.
            edges = [0, *(changes.tolist() if len(changes) <= 2 * len(self.files) else []), size(fields)]
            for first, stop in itertools.pairwise(edges):
                chunk = self._transitions(batches.take(fields, slice(first, stop)), tuple(remarks))
                remarks.clear()
                yield chunk
        if remarks and chunk is not None:
            yield unchecked(columns(chunk[:0]), replace(chunk.source, rows=np.zeros(0, int), remarks=tuple(remarks)))

    def _fields(self, remarks: list[Remark], progress: Callable[[float], None]) -> Iterator[Fields]:
        def parts(file: LogFile) -> Iterator[Fields]:
            for part in file.parts(self.survey.columns, self.categories, self.spare):
                remarks.extend(part.sheet.remarks)
                progress(file.number + part.sheet.share)
                yield part.fields

        def drop(rows: Fields, count: int) -> None:
            text = f"{self._where(rows, 0)} and on: {{rows}} rows of zeros, a buffer's unused tail, are left out."
            remarks.append(Remark("blank tail", text, count))

        for file in self.files.values():
            yield from without_blank_tail(parts(file), drop)

    def _with_stand_ins(self, fields: Fields, remarks: list[Remark]) -> Fields:
        """For the next observations that the log lacks."""
        rows = np.flatnonzero(fields["broken_off"] & fields["lacks_next"])
        if len(rows):
            text = (
                f"{self._where(fields, rows[0])}: the record breaks off here, though the episode has not ended (rows "
                "like this: {rows}). Such a row's reward counts, and what followed is judged from similar rows that "
                "went on. That is right unless records break off for a reason that the observations do not show."
            )
            remarks.append(Remark("broken off", text, len(rows)))
            stand_ins = self.survey.donors.next_observations(batches.take(fields, rows))
            fields["next_observations"] = batches.apply(np.array, fields["next_observations"])
            batches.apply(lambda leaf, part: leaf.__setitem__(rows, part), fields["next_observations"], stand_ins)
        return fields

    def _where(self, fields: Fields, row: int) -> str:
        return f"{self.files[int(fields['file'][row])].name}, row {fields['row'][row]}"

    def _transitions(self, fields: Fields, remarks: tuple[Remark, ...]) -> Transitions:
        numbers = fields["file"]
        name = self.files[int(numbers[0])].name + " or a file beside it" * bool((numbers != numbers[0]).any())
        source = replace(self.survey.source, name=name, rows=fields["row"], remarks=remarks)
        fields = with_single_codes(fields, source.action_labels)
        for field in self.survey.conventions.scalars:
            whole = fields[field][:, 0].astype(np.int64)
            checks.refuse(
                whole != fields[field][:, 0], fields[field], field, "The rows before hold whole numbers.", source.where
            )
            fields[field] = whole
        if not self.keeps_others:
            fields = {name: part for name, part in fields.items() if not name.startswith("own:")}
        parts: Fields = {name: fields.get(name) for name in FIELDS} | {"others": others_of(fields)}
        try:
            data = Transitions(**parts, source=source)
        except checks.RowError as error:  # name the column as the file does
            field, _, rest = error.problem.partition(" ")
            taken = self.survey.taken.get(field, [])
            problem = f"{taken[0]} ({field}) {rest}" if len(taken) == 1 and taken[0] != field else error.problem
            raise checks.RowError.about(error.row, problem, lambda row: self._where(fields, row)) from None
        if wild := wild_values(data, self.survey.taken.get("rewards", ["rewards"])[0]):
            return unchecked(columns(data), replace(data.source, remarks=(*remarks, *wild)))
        return data
