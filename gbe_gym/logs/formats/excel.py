"""Reading workbooks. Rows are numbered as the spreadsheet shows them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from gbe_gym.data.extras import require
from gbe_gym.data.remarks import Remark
from gbe_gym.logs.formats.text import HEADER_WITHIN
from gbe_gym.logs.names import Names, listing
from gbe_gym.logs.sheet import Sheet


def excel_sheets(path: Path, names: Names) -> Iterator[Sheet]:
    """The log is on the first visible worksheet that has a header of known fields. Titles may stand above that."""
    calamine = require("python_calamine", "excel")
    try:
        with open(path, "rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)
            ordered = sorted(book.sheets_metadata, key=lambda one: one.visible != calamine.SheetVisibleEnum.Visible)
            tables = {one.name: book.get_sheet_by_name(one.name).to_python(skip_empty_area=False) for one in ordered}
    except calamine.CalamineError as error:
        raise ValueError(f"{path} is damaged, or is no workbook ({error}).") from None
    tops = {title: top for title, table in tables.items() if (top := _header_row(table, names)) is not None}
    if not tops:
        raise ValueError(
            f"{path}: no worksheet ({listing(list(tables))}) has a row among its first {HEADER_WITHIN} that names "
            "observations, actions and rewards. Add a header, or name your columns with --column NAME=THEIRS."
        )
    (title, top), *others = tops.items()
    header = [str(cell) for cell in tables[title][top]]
    names.match(header, str(path))
    filled = {n: row for n, row in enumerate(tables[title][top + 1 :], top + 2) if any(str(c).strip() for c in row)}
    doubt = (
        f"{path}: worksheet {title} is read, and {listing([name for name, _ in others])} left out. Save each as a file."
    )
    if filled:
        columns = dict(zip(header, map(_column, zip(*filled.values(), strict=True)), strict=True))
        yield Sheet(
            columns, np.array(list(filled)), 1.0, remarks=(Remark("worksheets", doubt, doubt=True),) * bool(others)
        )


def _header_row(table: list[list[Any]], names: Names) -> int | None:
    counts = (len({names.field(str(cell)) for cell in row} - {None}) for row in table[:HEADER_WITHIN])
    return next((number for number, count in enumerate(counts) if count >= 3), None)


def _column(cells: tuple[Any, ...]) -> Any:
    """A workbook keeps every number as a float, so whole ones are given back their type."""
    cells = tuple(
        int(cell) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15 else cell for cell in cells
    )
    if all(isinstance(cell, int | float) for cell in cells):
        return np.array(cells)
    return pl.Series([str(cell).strip() or None for cell in cells], dtype=pl.String)
