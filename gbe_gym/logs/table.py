"""Reading a policy's table from a text file: one row for each state, and one column for each action."""

import csv
import re
from pathlib import Path

import numpy as np

from gbe_gym.logs.formats.text import open_text


def read_table(path: Path) -> np.ndarray:
    """Lines at the top without a number in any cell are a title or a header. A column 0, 1, 2, ... is an index."""
    with open_text(path) as text:
        lines = list(iter(text.line, ""))
    last = next((line for line in reversed(lines) if re.search(r"\d", line)), "")
    delimiter = next((mark for mark in ";\t|," if mark in last), " ")
    rows: list[list[float]] = []
    for number, line in enumerate(lines, 1):
        cells = line.split() if delimiter == " " else next(csv.reader([line], delimiter=delimiter), [])
        cells = [cell.strip().replace(",", ".") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        values = [_number(cell) for cell in cells]
        if not rows and cells == ["0", "1"] and re.search(r"\d\.\d", "".join(lines)):
            raise ValueError(f"{path}, row {number}: 0 and 1 could be a header. Remove it, or write 0.0 and 1.0.")
        if not cells or (not rows and (set(values) == {None} or _numbers_the_actions(cells))):
            continue
        if None in values or (rows and len(values) != len(rows[0])):
            raise ValueError(f"{path}, row {number}: {line.strip()[:60]!r} must hold one number for each action.")
        rows.append([value for value in values if value is not None])
    if not rows:
        raise ValueError(f"{path} holds no table of numbers.")
    table = np.array(rows)
    counts_up = len(table) > 1 and table[0, 0] in (0, 1) and (np.diff(table[:, 0]) == 1).all()
    return table[:, 1:] if counts_up and not np.allclose(table.sum(axis=1), 1) else table


def _number(cell: str) -> float | None:
    try:
        return float(cell)
    except ValueError:
        return None


def _numbers_the_actions(cells: list[str]) -> bool:
    """Whether this is a header such as pandas writes, perhaps after a label for the index."""
    labels = cells[1:] if _number(cells[0]) is None else cells
    return len(cells) > 2 and labels == [str(action) for action in range(len(labels))]
