"""Rows that people put around a table: units or a rule under the header, and totals or a fence at the foot."""

import re

import numpy as np
import polars as pl

from gbe_gym.data.remarks import Remark
from gbe_gym.logs.cells import BLANKS
from gbe_gym.logs.names import Place
from gbe_gym.logs.sheet import Sheet

FOOT = 4  # rows
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average|avg|median|count)\b.{0,12}", re.IGNORECASE)
_NUMBER = re.compile(r"[-+\N{MINUS SIGN}(\[]*[\d.,]*\d[\d.,]*(e[-+]?\d+)?[)\]]*", re.IGNORECASE)


def without_margins(sheet: Sheet, found: dict[str, list[Place]], file: str, is_first: bool) -> Sheet:
    kinds: dict[int, str] = {}
    count, rewards = len(sheet.rows), found["rewards"][0].column
    if is_first and count > 1 and _has_no_numbers(_cells(sheet, 0), rewards):
        kinds[0] = "units or a rule"
    for row in range(count - 1, max(count - 1 - FOOT, 0), -1):
        if (kind := _foot(sheet, row, found)) is None:
            break
        kinds[row] = kind
    if not kinds:
        return sheet
    kept = np.setdiff1d(np.arange(count), list(kinds))
    notes = [
        Remark(f"margin:{row}", f"{file}, row {sheet.rows[row]}: this holds {kind} and no step, so it is left out.")
        for row, kind in sorted(kinds.items())
    ]
    columns = {name: column[kept] for name, column in sheet.columns.items()}
    return sheet._replace(columns=columns, rows=sheet.rows[kept], remarks=(*sheet.remarks, *notes))


def _cells(sheet: Sheet, row: int) -> dict[str, str]:
    """Those that are filled, as text."""
    return {name: str(column[row]) for name, column in sheet.columns.items() if column[row] is not None}


def _has_no_numbers(cells: dict[str, str], rewards: str) -> bool:
    return cells.get(rewards, "").lower() not in BLANKS and not any(map(_NUMBER.fullmatch, cells.values()))


def _foot(sheet: Sheet, row: int, found: dict[str, list[Place]]) -> str | None:
    cells = _cells(sheet, row)
    if any(cell.startswith(("```", "~~~")) for cell in cells.values()):
        return "the end of a Markdown block"
    for name, cell in list(cells.items())[:2]:
        if _SUMMARY.fullmatch(cell) and (pl.Series(sheet.columns[name]) == cell).sum() == 1 and _is_odd(sheet, name):
            return "totals"
    is_bare = not any(place.column in cells for field in ("observations", "actions") for place in found.get(field, []))
    is_bare = is_bare and "rewards" in found
    rewards = pl.Series(sheet.columns[found["rewards"][0].column]).cast(pl.Float64, strict=False) if is_bare else None
    if rewards is not None and rewards[row] and np.isclose(rewards[row], float(rewards[:row].sum()), rtol=1e-3):
        return "totals"
    return None


def _is_odd(sheet: Sheet, name: str) -> bool:
    """Whether a word stands out in this column, as it does among numbers or ids, and not in free text."""
    first = str(sheet.columns[name][0])
    return any(letter.isdigit() for letter in first)
