"""Reading a log, whole or in chunks."""

import gzip
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import polars as pl

from gbe_gym import _checks as checks
from gbe_gym._files import PathLike
from gbe_gym.logs import binary, text
from gbe_gym.logs.cells import Cells
from gbe_gym.logs.fields import Fields, to_fields
from gbe_gym.logs.names import Names, Place, listing
from gbe_gym.logs.ordering import by_episode, completed
from gbe_gym.logs.sheet import format_of
from gbe_gym.transitions import FIELDS, Source, Transitions, concatenate

_SHEETS = {
    "csv": text.csv_sheets,
    "jsonl": text.jsonl_sheets,
    "parquet": binary.parquet_sheets,
    "npz": binary.npz_sheets,
    "minari": binary.minari_sheets,
}
_DAMAGE = (
    pl.exceptions.PolarsError,
    zipfile.BadZipFile,
    gzip.BadGzipFile,
    zlib.error,
    EOFError,
    UnicodeError,
)


def read(path: PathLike, columns: Mapping[str, str] | None = None) -> Transitions:
    """Read a log. The format follows the file's name; a folder, or "minari:ID", is a Minari dataset.

    `columns` maps fields to the file's own names, such as {"rewards": "r"}. An empty name ignores a field, and
    "x,y,z" makes a vector of several columns. Whatever is left out or assumed is reported as a warning.
    """
    return concatenate(list(stream(path, columns)))


def stream(path: PathLike, columns: Mapping[str, str] | None = None) -> Iterator[Transitions]:
    """Like `read`, but yields consecutive chunks, for logs larger than memory."""
    log = Log(path, columns)
    yield from log
    for note in log.notes:
        warnings.warn(note, stacklevel=3)


class Log:
    """A log that can be read any number of times. After a whole pass, `notes` says what was left out or assumed."""

    def __init__(self, path: PathLike, columns: Mapping[str, str] | None = None) -> None:
        self.name, self.names = str(path), Names(columns)
        self.notes: list[str] = []
        self.path, self.format = Path(path), "minari"
        if not self.name.startswith(binary.MINARI_ID):
            if not self.path.exists():
                raise FileNotFoundError(f"{path}: there is no such file.")
            if not self.path.is_dir():
                self.format = format_of(self.path)
            elif not any((self.path / folder / "metadata.json").exists() for folder in ("data", ".")):
                raise ValueError(f"{path} is a folder, and no Minari dataset. Name the log files in it.")
        self._here = Path.cwd()
        self._found: dict[str, list[Place]] = {}

    def __iter__(self) -> Iterator[Transitions]:
        return self.chunks(lambda share: None)

    def chunks(self, progress: Callable[[float], None]) -> Iterator[Transitions]:
        self.notes, self._found, count = [], {}, 0
        dropped: list[int] = []
        for fields in completed(by_episode(self._fields(progress), self.name), dropped):
            if len(fields["row"]):
                count += len(fields["row"])
                yield self._transitions(fields)
        if not count:
            raise ValueError(f"{self.name} holds no complete transition, so there is nothing to estimate from.")
        if dropped:
            self.notes.append(
                f"{self.name}, row {dropped[0]}: next_observations is unknown, since no row of the episode follows "
                f"and it did not terminate. Such rows are left out: {dropped[1]:,} in all. To use them, log it."
            )

    def _fields(self, progress: Callable[[float], None]) -> Iterator[Fields]:
        # A worker process may have another current folder than the one that the path was given in.
        moved = Path.cwd() != self._here and not self.name.startswith(binary.MINARI_ID)
        cells = Cells()
        try:
            for sheet in _SHEETS[self.format](self._here / self.path if moved else self.path, self.names):
                found, unused = self.names.match(sheet.columns, self.name)
                if not self._found:
                    self._found = found
                    self._remark(unused)
                elif changed := sorted((found.keys() ^ self._found.keys()) - {"next_observations"}):
                    raise ValueError(
                        f"{self.name}, row {sheet.rows[0]} and on: only some rows have {changed[0]}. Give it to all."
                    )
                yield to_fields(sheet, found, cells, self.name)
                progress(sheet.share)
        except _DAMAGE as error:
            cause = str(error).partition("\n")[0]
            raise ValueError(f"{self.name} is damaged, or is no {self.format} file ({cause}).") from None

    def _remark(self, unused: list[str]) -> None:
        found = self._found
        if unused and self.format != "minari":
            self.notes.append(f"{self.name}: these columns are not used: {listing(unused)}.")
        if "truncated" not in found and not {"terminated", "dones"} <= found.keys():
            ending = found.get("terminated", found.get("dones", []))[0].column.strip()
            self.notes.append(
                f"{self.name} has no column truncated, so {ending} is taken to mark true terminations and no "
                "episode to meet a time limit. If any does, add the column."
            )

    def _transitions(self, fields: Fields) -> Transitions:
        source = Source(self.name, fields["row"])
        try:
            return Transitions(**{name: fields.get(name) for name in FIELDS}, _source=source)
        except checks.RowError as error:  # name the column as the file does
            field, _, rest = error.problem.partition(" ")
            places = self._found.get(field, [])
            if len(places) != 1 or places[0].column == field:
                raise
            raise checks.RowError.about(
                error.row, f"{places[0].column.strip()} ({field}) {rest}", source.where
            ) from None
