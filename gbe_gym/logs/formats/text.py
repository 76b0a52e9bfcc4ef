"""Reading CSV as people and their programs save it."""

import csv
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import polars as pl

from gbe_gym.data.text import LONGEST_LINE, TextFile, open_text
from gbe_gym.logs.names import Names, check_width, listing
from gbe_gym.logs.sheet import Sheet

HEADER_WITHIN = 100  # lines
DELIMITERS = ",;\t| "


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
            frame = _cells(top, block, delimiter, width)
            if frame is None:
                line = row + next((i for i, one in enumerate(block.split("\n"), 1) if one.count('"') % 2), 1)
                raise ValueError(f"{path}, row {line}: a quotation mark here or below is not matched. Mend it.")
            frame = frame.select(pl.all().str.strip_chars().replace("", None))
            if "'" in block:  # with which a spreadsheet marks text that looks like a formula
                frame = frame.select(pl.all().str.replace(r"^'('*[-=+@])", "$1"))
            rows = row + 1 + np.arange(len(frame))
            row = row + len(frame)
            extra = frame[:, width].is_not_null()
            if extra.any():
                raise ValueError(
                    f"{path}, row {rows[extra.arg_max()]}: there are more cells than the {width} in the header. "
                    "Quote cells that hold lists or decimal commas, and give every column a name."
                )
            filled = frame.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
            if filled.any():
                columns = dict(zip(header, frame.filter(filled), strict=False))
                yield Sheet(columns, rows[filled.to_numpy()], text.share, delimiter=delimiter)


def _cells(top: str, block: str, delimiter: str, width: int) -> pl.DataFrame | None:
    """None if a stray quotation mark would swallow rows. Where each line is a whole row, quotes are plain text."""

    def read(quote: str | None) -> pl.DataFrame:
        source = (top + block).encode()
        return pl.read_csv(
            source, separator=delimiter, quote_char=quote, infer_schema=False, truncate_ragged_lines=True
        )

    frame = None
    with suppress(pl.exceptions.PolarsError):
        frame = read('"')
    if frame is not None and ('"' not in block or len(frame) >= block.rstrip("\n").count("\n") + 1):
        return frame
    lines = block.removesuffix("\n").split("\n")
    if all(line.count(delimiter) == width - 1 for line in lines if line):
        return read(None).select(pl.all().str.strip_chars(' "'))
    if frame is None:
        return None
    try:
        rows = sum(1 for _ in csv.reader(lines, delimiter=delimiter, strict=True))
    except csv.Error as error:
        return frame if "field limit" in str(error) else None
    return frame if rows == len(frame) else None


def _header(text: TextFile, names: Names) -> tuple[list[str], str, int]:
    """The first line that names several known fields, its delimiter and its row. Titles may stand above it."""
    widest: list[str] = []
    for row in range(1, HEADER_WITHIN + 1):
        line = text.line().strip("\n")
        best = (0, "", widest)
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
        if best[0] >= 3 or (best[0] and {"actions", "rewards"} <= {names.field(cell) for cell in best[2]}):
            return best[2], best[1], row
    if not any(widest):
        raise ValueError(f"{text.path} is empty.")
    raise ValueError(
        f"{text.path}: no line among the first {HEADER_WITHIN} names observations, actions and rewards; one holds "
        f"{listing(widest)}. Add a header, or name your columns with --column NAME=THEIRS."
    )
