"""One file, or frame, as fields in its own order."""

import gzip
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from gbe_gym.data.transitions import ROW_KEYS, Transitions
from gbe_gym.data.types import is_frame
from gbe_gym.logs import spool
from gbe_gym.logs.categories import Categories
from gbe_gym.logs.cells import Cells
from gbe_gym.logs.fields import Fields, to_fields
from gbe_gym.logs.formats import READERS
from gbe_gym.logs.formats.arrays import ARRAYS
from gbe_gym.logs.formats.frames import FRAME, opened_frame
from gbe_gym.logs.formats.minari import MINARI_ID
from gbe_gym.logs.formats.records import TOO_DEEP
from gbe_gym.logs.margins import without_margins
from gbe_gym.logs.names import Names, Place, natural_order
from gbe_gym.logs.others import Spare, asked_fields, spare_fields
from gbe_gym.logs.sequences import with_sequences_summed
from gbe_gym.logs.sheet import Sheet, format_of

_DAMAGE = (pl.exceptions.PolarsError, zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, UnicodeError)


class Part(NamedTuple):
    fields: Fields
    sheet: Sheet
    found: dict[str, list[Place]]
    unused: list[str]
    likes: dict[str, np.ndarray]


class LogFile:
    source: Any

    def __init__(self, source: object, number: int) -> None:
        self.number, self._here = number, Path.cwd()
        self.frame = None  # the user's own, in narwhals
        if is_frame(source):
            self.name, self.format = FRAME, "frame"
            self.source, self.frame = opened_frame(source)
            return
        if type(source).__name__ == "MinariDataset":
            self.name, self.source, self.format = f"{MINARI_ID}{getattr(source, 'id', '')}", source, "minari"
            return
        if isinstance(source, Mapping | Transitions):
            self.name, self.source, self.format = ARRAYS, source, "arrays"
            return
        if not isinstance(source, str | os.PathLike):
            raise TypeError(f"Expected the path of a log, a frame or a dict of arrays; got {type(source).__name__}.")
        self.name = str(source)
        self.source = Path(source)
        self.format = "minari"
        if self.name.startswith(MINARI_ID):
            return
        if not (self.source.exists() or spool.unfinished_parts(self.source)):
            raise FileNotFoundError(f"{source}: there is no such file.")
        if not self.source.is_dir():
            self.format = format_of(self.source)
        elif not any((self.source / folder / "metadata.json").exists() for folder in ("data", ".")):
            raise ValueError(
                f"{source} is a folder, with no Parquet files and no Minari dataset. Name the log files in it."
            )

    @property
    def size(self) -> int:
        """In bytes, of a file. What is in memory counts as 0."""
        return self.source.stat().st_size if isinstance(self.source, Path) and self.source.is_file() else 0

    def parts(self, columns: Mapping[str, str], categories: Categories, spare: Spare | None = None) -> Iterator[Part]:
        """Given the `spare` columns, it keeps those and the ones that a question asks about."""
        names = Names(columns)
        cells = Cells()
        first = None
        count = 0
        with self._named_failures():
            for sheet, found, unused in self.sheets(names):
                first = first or found
                if changed := sorted((found.keys() ^ first.keys()) - {"next_observations"}):
                    raise ValueError(
                        f"{self.name}, row {sheet.rows[0]} and on: only some rows have {changed[0]}. Give it to all."
                    )
                fields, shapes = to_fields(sheet, found, cells, categories, names, self.name)
                if spare is not None:
                    fields |= spare_fields(sheet, spare) | asked_fields(sheet, found, names, cells)
                    fields[ROW_KEYS] = row_keys(self.number, count, len(sheet.rows))
                count += len(sheet.rows)
                fields["file"] = np.full(len(sheet.rows), self.number, np.int32)
                yield Part(fields, sheet, found, unused, shapes)

    def sheets(self, names: Names) -> Iterator[tuple[Sheet, dict[str, list[Place]], list[str]]]:
        """Each with the columns of each field, and the columns that are of no use."""
        with self._named_failures():
            for number, sheet in enumerate(self._sheets(names)):
                if len(sheet.rows):
                    found, unused = names.match(sheet.columns, self.name)
                    if self.format in ("csv", "excel"):
                        sheet = without_margins(sheet, found, self.name, is_first=number == 0)
                    if len(sheet.rows):
                        yield with_sequences_summed(sheet, found), found, unused

    @contextmanager
    def _named_failures(self) -> Iterator[None]:
        try:
            yield
        except _DAMAGE as error:
            cause = str(error).partition("\n")[0]
            raise ValueError(f"{self.name} is damaged, or is no {self.format} file ({cause}).") from None
        except RecursionError:
            raise ValueError(f"{self.name}: {TOO_DEEP}") from None

    def _sheets(self, names: Names) -> Iterator[Sheet]:
        read, source = READERS[self.format], self.source
        if self.format in ("frame", "arrays") or self.name.startswith(MINARI_ID):
            return read(source, names)
        source = source if Path.cwd() == self._here else self._here / source  # a worker may be in another folder
        return spool.sheets(source, lambda path: read(path, names))


def row_keys(file: int, first: int, count: int) -> np.ndarray:
    return (file << 40) + first + np.arange(count)


def files_in(source: object) -> list[object]:
    """Those of a folder that holds a LeRobot dataset, an npz file for each episode, or Parquet files at any depth.

    Anything else stands for itself.
    """
    if not (isinstance(source, str | os.PathLike) and Path(source).is_dir()):
        return [source]
    folder = Path(source)
    if (folder / "meta" / "info.json").exists():
        paths = list(folder.glob("data/**/*.parquet"))
    elif any((folder / inner / "metadata.json").exists() for inner in ("data", ".")):
        paths = []
    else:
        tables = (path for path in folder.rglob("*.parquet") if path.is_file())
        paths = list(folder.glob("*.npz")) or [path for path in tables if not _is_hidden(path.relative_to(folder))]
    return [*sorted(paths, key=lambda path: natural_order(str(path)))] or [source]


def _is_hidden(path: Path) -> bool:
    """As Spark and Hive mark their unfinished work and their own records."""
    return any(part.startswith(("_", ".")) and "=" not in part for part in path.parts)
