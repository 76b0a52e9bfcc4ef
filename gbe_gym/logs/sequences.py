"""One record for a whole sequence, such as a language model's answer, with a log-probability for each token."""

from typing import Any

import numpy as np
import polars as pl

from gbe_gym.logs.names import Place
from gbe_gym.logs.sheet import Sheet


def with_sequences_summed(sheet: Sheet, found: dict[str, list[Place]]) -> Sheet:
    """The sequence is one action. Where a target's probability is logged too, its tokens are of no further use."""
    logps = [place.column for field in ("behavior_logp", "target_logp") for place in found.get(field, [])]
    sums: dict[str, Any] = {name: summed(sheet.columns[name]) for name in logps if holds_lists(sheet.columns[name])}
    if sums and found.keys() & {"target_logp", "decisions"}:
        sums |= {place.column: np.zeros(len(sheet.rows), np.int64) for place in found.get("actions", [])}
    return sheet._replace(columns=sheet.columns | sums) if sums else sheet


def holds_lists(column: Any) -> bool:
    if isinstance(column, pl.Series):
        return column.dtype.is_nested() or (column.dtype == pl.String and column.head(1).str.starts_with("[").any())
    return isinstance(column[0], list | tuple | np.ndarray)


def summed(column: Any) -> pl.Series:
    """A list with a gap has no sum."""
    if not isinstance(column, pl.Series):
        column = pl.Series(list(column), dtype=pl.List(pl.Float64))
    if column.dtype == pl.String:
        column = column.str.json_decode(pl.List(pl.Float64))
    lists = column.cast(pl.List(pl.Float64))
    return pl.Series(
        lists.list.sum().set((lists.list.len() > lists.list.drop_nulls().list.len()).fill_null(True), None)
    )
