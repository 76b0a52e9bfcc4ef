"""Gaps in the observations. Each is filled with a usual value, and a further coordinate says that it was a gap."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from gbe_gym.data import batches
from gbe_gym.logs.cells import BLANKS, as_typed

MOST_COORDINATES = 2048  # beyond these the observations are images or the like, where a gap is a mistake


def has_gaps(column: object) -> bool:
    typed = as_typed(column)
    if isinstance(typed, np.ndarray):
        return typed.dtype.kind == "f" and bool(np.isnan(typed).any())
    if typed.dtype.is_nested():
        return typed.has_nulls() or has_gaps(typed.explode())
    if typed.dtype == pl.String and not typed.has_nulls():
        short = typed.filter(typed.str.len_bytes() <= max(map(len, BLANKS)))
        return bool(short.unique().str.to_lowercase().is_in(BLANKS).any())
    return typed.has_nulls() or (typed.dtype.is_float() and bool(typed.is_nan().any()))


def fills_for(parts: Iterable[tuple[batches.Batch, batches.Batch]]) -> dict[int, float]:
    """For each coordinate that has gaps in some observations or next observations, the median of its first values."""
    fills: dict[int, float] = {}
    gappy: set[int] = set()
    for now, after in parts:
        rows = batches.flatten(now)
        if rows.shape[1] > MOST_COORDINATES or isinstance(now, tuple) or max(map(len, batches.shapes(now))) > 1:
            return {}
        gaps = np.isnan(rows)
        gappy.update(np.flatnonzero(gaps.any(axis=0) | np.isnan(batches.flatten(after)).any(axis=0)).tolist())
        for place in set(np.flatnonzero(~gaps.all(axis=0)).tolist()) - fills.keys():
            fills[place] = float(np.quantile(rows[~gaps[:, place], place], 0.5, method="lower"))
    return {place: fills.get(place, 0.0) for place in sorted(gappy)}
