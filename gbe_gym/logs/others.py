"""Columns that are no part of a step, which a question or a check has asked to keep."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import polars as pl

from gbe_gym.logs.cells import Cells, as_typed
from gbe_gym.logs.fields import Fields
from gbe_gym.logs.sheet import Sheet

SPARE = "spare"  # the role of the columns that may turn out to name clusters
MOST_SPARE = 12


class Others(NamedTuple):
    """With `spare`, the columns of no field are kept too, if they hold labels or whole numbers."""

    spare: bool = False


def spare_columns(sheet: Sheet, names: list[str]) -> tuple[str, ...]:
    """Those of some `names` whose values recur."""
    found = []
    for name in names[: 4 * MOST_SPARE]:
        values = _as_labels(sheet, name)
        if 1 < len(np.unique(values)) < 0.7 * len(values):
            found.append(name)
    return tuple(found[:MOST_SPARE])


def spare_fields(sheet: Sheet, names: tuple[str, ...]) -> Fields:
    return {f"{SPARE}:{name.strip()}": _as_labels(sheet, name) for name in names}


def others_of(fields: Fields) -> dict[str, np.ndarray] | None:
    return {name: values for name, values in fields.items() if ":" in name} or None


def _as_labels(sheet: Sheet, name: str) -> np.ndarray:
    """All 0 where the column is missing, or holds amounts or lists."""
    column = sheet.columns.get(name)
    with suppress(ValueError, TypeError, pl.exceptions.PolarsError):
        if column is not None and np.ndim(typed := as_typed(column)[:1]) == 1 and len(typed):
            return Cells().labels(column, name, blanks=True)
    return np.zeros(len(sheet.rows), np.int64)
