"""Reading text, and CSV in particular, as people and their programs save it."""

import codecs
import csv
import gzip
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from gbe_gym.logs.names import Names, check_width, listing
from gbe_gym.logs.sheet import Sheet

BLOCK = 2**22  # characters read at once
LONGEST_LINE = 2**26
HEADER_WITHIN = 100  # lines
DELIMITERS = ",;\t| "


def _as_legacy(error: UnicodeError) -> tuple[str, int]:
    """Only numbers and known names are used, so a wrong guess at the code page of a label does no harm."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error("gbe_gym.legacy", _as_legacy)


class _Text:
    """A text file's lines, whatever its compression, encoding and line ends."""

    def __init__(self, raw: io.BufferedReader, path: Path) -> None:
        self.raw, self.path, self.size = raw, path, max(path.stat().st_size, 1)
        binary: Any = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        self.text = io.TextIOWrapper(binary, _encoding(binary.peek(4)[:4]), errors="gbe_gym.legacy")

    @property
    def share(self) -> float:
        return self.raw.tell() / self.size

    def line(self) -> str:
        line = self.text.readline(LONGEST_LINE)
        if len(line) == LONGEST_LINE:
            raise ValueError(f"{self.path}: a line is longer than the limit of {LONGEST_LINE:,} characters.")
        return line

    def block(self) -> str:
        return self.text.read(BLOCK) + self.line()


@contextmanager
def open_text(path: Path) -> Iterator[_Text]:
    with open(path, "rb") as raw:
        yield _Text(raw, path)


def _encoding(head: bytes) -> str:
    if head in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        return "utf-32"
    if head[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return "utf-16"
    if b"\0" in head[:2]:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def csv_sheets(path: Path, names: Names) -> Iterator[Sheet]:
    """Rows are numbered as a spreadsheet shows them, from 1 at the top of the file."""
    with open_text(path) as text:
        header, delimiter, row = _header(text, names)
        names.match(header, str(path))
        width = len(header)
        # One more column catches rows that are too long.
        top = delimiter.join(map(str, range(width + 1))) + "\n"
        while block := text.block():
            while block.count('"') % 2 and len(block) < LONGEST_LINE and (more := text.block()):
                block += more
            if delimiter != "\t":  # polars wants a quote right after the delimiter
                block = block.replace(f'{delimiter} "', f'{delimiter}"')
            try:
                frame = pl.read_csv(
                    (top + block).encode(),
                    separator=delimiter,
                    infer_schema=False,
                    truncate_ragged_lines=True,
                )
            except pl.exceptions.PolarsError:
                line = row + next((i for i, one in enumerate(block.split("\n"), 1) if one.count('"') % 2), 1)
                raise ValueError(
                    f"{path}, row {line}: a quotation mark here or below is not matched. Mend it."
                ) from None
            frame = frame.select(pl.all().str.strip_chars().replace("", None))
            rows, row = row + 1 + np.arange(len(frame)), row + len(frame)
            extra = frame[:, width].is_not_null()
            if extra.any():
                raise ValueError(
                    f"{path}, row {rows[extra.arg_max()]}: there are more cells than the {width} in the header. "
                    "Quote cells that hold lists or decimal commas, and give every column a name."
                )
            filled = frame.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
            if filled.any():
                yield Sheet(dict(zip(header, frame.filter(filled), strict=False)), rows[filled.to_numpy()], text.share)


def _header(text: _Text, names: Names) -> tuple[list[str], str, int]:
    """The first line that names several known fields, its delimiter and its row. Titles may stand above it."""
    widest: list[str] = []
    for row in range(1, HEADER_WITHIN + 1):
        line, best = text.line().strip("\n"), (0, "", widest)
        for delimiter in DELIMITERS:
            if delimiter == " " and best[0]:
                break
            check_width(line.count(delimiter) + 1, str(text.path))
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != " "), [])
            except csv.Error:
                continue
            fields = {hit[0] for hit in map(names.find, cells) if hit}
            if len(fields) > best[0] and (delimiter != " " or {"actions", "rewards", "observations"} <= fields):
                best = len(fields), delimiter, cells
            if len(cells) > len(widest) and delimiter != " ":
                widest = cells
        if best[0] >= 3:
            return best[2], best[1], row
    if not any(widest):
        raise ValueError(f"{text.path} is empty.")
    raise ValueError(
        f"{text.path}: no line among the first {HEADER_WITHIN} names observations, actions and rewards; one holds "
        f"{listing(widest)}. Add a header, or name your columns with --column NAME=THEIRS."
    )
