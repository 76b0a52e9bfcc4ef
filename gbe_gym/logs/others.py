"""Columns that are no part of a step, which a question or a check has asked to keep."""

import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import polars as pl

from gbe_gym.data import checks
from gbe_gym.data.transitions import DATES
from gbe_gym.logs.cells import BLANKS, Cells, as_typed, holds_dates
from gbe_gym.logs.fields import Fields
from gbe_gym.logs.names import Names, Place
from gbe_gym.logs.sheet import Sheet

SPARE = "spare"  # the role of the columns that may turn out to name clusters
MOST_SPARE = 12
OF_A_PERSON = r"(?i)birth|born|\bdob\b"  # a date that says nothing of when a row was logged


class Others(NamedTuple):
    """With `spare`, the columns that the checks read are kept too. `is_stream` is as in `Conventions`."""

    spare: bool = False
    is_stream: bool = False


class Spare(NamedTuple):
    """The columns that the checks read: those that could name `clusters`, and the one that dates each row."""

    clusters: tuple[str, ...] = ()
    date: str | None = None


def spare_columns(sheet: Sheet, unused: list[str], step: str | None) -> Spare:
    """Return the `unused` columns whose values recur. The date is the `step`, or else the only unused one."""
    clusters = []
    for name in unused[: 4 * MOST_SPARE]:
        values = _as_labels(sheet, name)
        if 1 < len(np.unique(values)) < 0.7 * len(values):
            clusters.append(name)
    dates = [name for name in unused[: 4 * MOST_SPARE] if _is_dated(sheet, name) and not re.search(OF_A_PERSON, name)]
    if step is not None and _is_dated(sheet, step):
        dates = [step]
    date = dates[0] if len(dates) == 1 else None
    return Spare(tuple(name for name in clusters if name != date)[:MOST_SPARE], date)


def spare_fields(sheet: Sheet, spare: Spare) -> Fields:
    fields: Fields = {f"{SPARE}:{name.strip()}": _as_labels(sheet, name) for name in spare.clusters}
    if spare.date is not None:
        fields[DATES] = _as_seconds(sheet, spare.date)
    return fields


def _is_dated(sheet: Sheet, name: str) -> bool:
    column = sheet.columns[name]
    with suppress(ValueError, TypeError, pl.exceptions.PolarsError):
        return column is not None and holds_dates(column) and bool(np.isfinite(_as_seconds(sheet, name)).all())
    return False


def _as_seconds(sheet: Sheet, name: str) -> np.ndarray:
    """All NaN where the column is missing, or has a cell that is no time."""
    with suppress(KeyError, ValueError, TypeError, pl.exceptions.PolarsError):
        return np.asarray(Cells().steps(sheet.columns[name], name), np.float64)
    return np.full(len(sheet.rows), np.nan)


def asked_fields(sheet: Sheet, found: dict[str, list[Place]], names: Names, cells: Cells) -> Fields:
    """Outcomes as numbers, with NaN for a gap. The column that makes segments as text, which is empty for a gap."""
    fields: Fields = {}
    for role in ("outcomes", "by"):
        for place in found.get(role, []):
            column = as_typed(sheet.columns[place.column])
            key = f"{role}:{names.listed(role)[place.index[0]]}"
            if column.dtype.is_nested() if isinstance(column, pl.Series) else column.ndim > 1:
                raise ValueError(f"{role} takes columns of single values, and {place.column} holds lists.")
            text = (
                pl.Series(column).cast(pl.String).str.strip_chars()
                if role == "by" or isinstance(column, pl.Series)
                else None
            )
            if role == "by":
                assert text is not None
                fields[key] = (
                    text.set(text.str.to_lowercase().is_in(BLANKS).fill_null(False), None)
                    .fill_null("")
                    .to_numpy()
                    .astype(str)
                )
            elif text is not None and text.drop_nulls().str.to_lowercase().is_in(["true", "false"]).all():
                fields[key] = (text.str.to_lowercase() == "true").cast(pl.Float64).to_numpy(writable=True)
            else:
                fields[key] = cells.numbers(column, place.column, blanks=True).astype(np.float64)
                checks.refuse(np.isinf(fields[key]), fields[key], place.column, "It must be finite.", cells.where)
    return fields


def others_of(fields: Fields) -> dict[str, np.ndarray] | None:
    return {name: values for name, values in fields.items() if ":" in name} or None


def _as_labels(sheet: Sheet, name: str) -> np.ndarray:
    """All 0 where the column is missing, or holds amounts or lists."""
    column = sheet.columns.get(name)
    with suppress(ValueError, TypeError, pl.exceptions.PolarsError):
        if column is not None and np.ndim(typed := as_typed(column)[:1]) == 1 and len(typed):
            return Cells().labels(column, name, blanks=True)
    return np.zeros(len(sheet.rows), np.int64)
