"""Observations as a frame, for a rule or a pipeline that picks its columns by name."""

from collections.abc import Callable, Sequence
from functools import partial
from importlib.util import find_spec
from typing import Any, TypeVar

import numpy as np

from gbe_gym.data import batches
from gbe_gym.data.showing import as_columns, column_names
from gbe_gym.data.source import Source

InputForm = Callable[[batches.Batch], object]
Outcome = TypeVar("Outcome")


def frame_forms(source: Source, wanted: Sequence[str] | None, name: str) -> list[InputForm]:
    """pandas comes first if it is installed, since it treats a gap as NumPy does.

    A fitted model has `wanted` columns.
    """
    names = column_names(source)
    chosen = names if wanted is None else [str(one) for one in wanted]
    if not set(chosen) & set(names):
        return []
    if missing := [one for one in chosen if one not in names]:
        raise ValueError(f"{name} was fitted to the column {missing[0]!r}. {_not_observed(source)}")
    return [partial(make, source, chosen) for make in (_pandas_frame, _polars_frame)[not find_spec("pandas") :]]


def telling_outcome(outcomes: list[Outcome | Exception], source: Source, name: str) -> Outcome | Exception:
    """Of trying each form of input: the usual form's trouble, unless a frame lacked a column."""
    for outcome in outcomes[1:]:
        if isinstance(outcomes[0], IndexError) and type(outcome).__name__ in ("KeyError", "ColumnNotFoundError"):
            cause = str(outcome).partition("\n")[0]
            return ValueError(f"{name} asks for the column {cause}. {_not_observed(source)}")
    return outcomes[0]


def _not_observed(source: Source) -> str:
    return f"That is not among the observations: {', '.join(column_names(source))}. Add it to them."


def _pandas_frame(source: Source, names: Sequence[str], observations: batches.Batch) -> Any:
    import pandas as pd

    columns = as_columns(observations, source)
    return pd.DataFrame({name: _with_nan(columns[name]) for name in names})


def _with_nan(column: np.ndarray) -> np.ndarray:
    """As pandas reads a gap among words, and as scikit-learn's imputers expect it."""
    return (
        np.where(np.equal(column, np.array(None)), np.array(np.nan, dtype=object), column)
        if column.dtype == object
        else column
    )


def _polars_frame(source: Source, names: Sequence[str], observations: batches.Batch) -> Any:
    import polars as pl

    columns = as_columns(observations, source)
    cells = {name: columns[name].tolist() if columns[name].dtype == object else columns[name] for name in names}
    return pl.DataFrame(cells, nan_to_null=True)
