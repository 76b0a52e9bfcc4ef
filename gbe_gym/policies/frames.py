"""Observations as a frame, for a rule or a pipeline that picks its columns by name."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any, TypeVar

import narwhals.stable.v2 as nw
import numpy as np

from gbe_gym.data import batches
from gbe_gym.data.own_table import OwnTable, frame_of, series_of
from gbe_gym.data.showing import as_columns, column_names
from gbe_gym.data.source import Source

InputForm = Callable[[batches.Batch], object]
Outcome = TypeVar("Outcome")
# Where scikit-learn, ONNX, CatBoost, XGBoost and LightGBM keep the columns that a model was fitted to.
NAMES_OF_COLUMNS = ("feature_names_in_", "input_names", "feature_names_", "feature_names", "feature_name")


@dataclass(frozen=True)
class FrameForm:
    """Some columns in one library: the user's own if there is a `table`, and else as the reader understood them."""

    source: Source
    names: Sequence[str]
    library: str
    table: OwnTable | None = None

    def __call__(self, observations: batches.Batch) -> Any:
        if self.table is not None:
            return _in_library(self.table.rebuilt(observations, self._own_names), self.library)
        plain = as_columns(observations, self.source)
        columns = {name: plain[name] for name in self.names}
        if self.library == "pandas" and all(column.dtype.kind in "fi" for column in columns.values()):
            return nw.from_dict(columns, backend="pandas").to_native()  # several times as quick, in a rollout
        frame = frame_of({name: series_of(column, name, "polars") for name, column in columns.items()}, "polars")
        return _in_library(frame, self.library)

    def logged(self, rows: np.ndarray | None = None) -> Any:
        """Return the table's own rows; by default all."""
        assert self.table is not None
        frame = self.table.contents.frame.select(self._own_names)
        return _in_library(frame if rows is None else frame[rows], self.library)

    @property
    def of_observations(self) -> "FrameForm":
        return replace(self, names=[name for name in self.names if name in column_names(self.source)])

    @property
    def _own_names(self) -> list[str]:
        assert self.table is not None
        own = {name.strip(): name for name in self.table.contents.frame.columns}
        return [own[name.strip()] for name in self.names]


def fitted_columns(model: object) -> Sequence[str] | None:
    for attribute in NAMES_OF_COLUMNS:
        names = getattr(model, attribute, None)
        if names is not None:
            return [str(name) for name in (names() if callable(names) else names)]
    return (getattr(model, "_input_names", None) or {}).get("feature_names")  # EconML


def frame_forms(source: Source, table: OwnTable | None, wanted: Sequence[str] | None, name: str) -> list[FrameForm]:
    """The user's own library comes first. For a file that is polars, and for a model that `wanted` columns, pandas."""
    observed = column_names(source)
    names = [*observed, *(table.shown if table else ())]
    if wanted is not None:
        by_plain_name = {one.replace(" ", "_"): one for one in names}  # as LightGBM writes them
        wanted = [one if one in names else by_plain_name.get(one, one) for one in wanted]
    chosen = names if wanted is None else wanted
    if not set(chosen) & set(names):
        return []
    if missing := [one for one in chosen if one not in names]:
        raise ValueError(f"{name} was fitted to the column {missing[0]!r}. {_not_observed(source)}")
    usual = ["pandas", "polars"] if find_spec("pandas") else ["polars"]
    rebuilt = [FrameForm(source, chosen, library).of_observations for library in usual]
    if table is None:
        return rebuilt
    libraries = dict.fromkeys([table.library or ("polars" if wanted is None else usual[0]), *usual])
    return [*(FrameForm(source, chosen, library, table) for library in libraries), *rebuilt]


def telling_outcome(
    bare: list[Outcome | Exception], by_name: list[Outcome | Exception], source: Source, name: str
) -> Outcome | Exception:
    """Of trying each form of input: the trouble with the form that the function was written for."""
    if not by_name or not (isinstance(bare[0], IndexError) and "only integers" in str(bare[0])):
        return bare[0]
    for outcome in by_name:
        if not isinstance(outcome, Exception):
            return outcome
        if type(outcome).__name__ in ("KeyError", "ColumnNotFoundError"):
            cause = str(outcome).partition("\n")[0].removesuffix(" not found")
            return ValueError(f"{name} asks for the column {cause}. {_not_observed(source)}")
    return by_name[0]


def _not_observed(source: Source) -> str:
    return (
        f"That is not among the observations: {', '.join(column_names(source))}. Add it to them; or, if it is for "
        "candidates alone, to columns={'shown': [...]}."
    )


def _in_library(frame: Any, library: str) -> Any:
    """narwhals' own conversions need pyarrow, so this goes column by column."""
    if frame.implementation.value == library:
        return frame.to_native()
    return frame_of({name: _converted(frame[name], library) for name in frame.columns}, library).to_native()


def _converted(column: Any, library: Any) -> Any:
    is_naive = column.dtype in (nw.Date, nw.Datetime) and getattr(column.dtype, "time_zone", None) is None
    if column.dtype.is_float() or column.dtype.is_integer() or is_naive:
        return series_of(column.to_numpy(), column.name, library)
    gap = np.nan if library == "pandas" else None  # as scikit-learn's imputers expect it
    cells = [gap if is_gap else cell for cell, is_gap in zip(column.to_list(), column.is_null().to_list(), strict=True)]
    series = nw.new_series(column.name, cells, backend=library)
    return series.cast(column.dtype) if column.dtype == nw.Enum else series
