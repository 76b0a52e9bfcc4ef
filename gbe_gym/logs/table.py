"""Reading a policy's table from a text file: one row for each state, and one column for each action."""

import csv
import re
from pathlib import Path

import numpy as np

from gbe_gym.logs.text import open_text


def read_table(path: Path) -> np.ndarray:
    """Lines above the first row of numbers are a title or a header. A first column 0, 1, 2, ... is an index."""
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
        try:
            values = [float(cell) for cell in cells]
        except ValueError:
            if rows:
                raise ValueError(f"{path}, row {number}: {line.strip()[:60]!r} is not a row of numbers.") from None
            continue
        if not values or (not rows and len(values) > 2 and values == list(range(len(values)))):
            continue  # an empty line, or a header that numbers the actions
        if rows and len(values) != len(rows[0]):
            raise ValueError(f"{path}, row {number}: there are {len(values)} numbers, but {len(rows[0])} above.")
        rows.append(values)
    if not rows:
        raise ValueError(f"{path} holds no table of numbers.")
    table = np.array(rows)
    counts_up = len(table) > 1 and table[0, 0] in (0, 1) and (np.diff(table[:, 0]) == 1).all()
    return table[:, 1:] if counts_up and not np.allclose(table.sum(axis=1), 1) else table
