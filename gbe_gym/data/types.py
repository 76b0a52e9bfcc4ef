"""What users pass in, by name. Functions take a whole batch of observations, with time first."""

import os
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gbe_gym.data.batches import Batch


class SparseMatrix(Protocol):
    def tocsr(self) -> Any: ...


class Frame(Protocol):
    """A pandas or polars data frame."""

    @property
    def columns(self) -> Any: ...


Arrays: TypeAlias = Mapping[str, Any]
"""An array for each column, by its name."""
FeatureMap: TypeAlias = Callable[[Batch], np.ndarray | SparseMatrix]
StateFunction: TypeAlias = Callable[[Batch], ArrayLike]
Discount: TypeAlias = float | StateFunction
Ends: TypeAlias = Literal["step", "terminal", "limit"]


def is_instance(value: object, module: str, kind: str) -> bool:
    """`isinstance` for a class of an optional library, which nobody can hold unless that has been imported."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, getattr(loaded, kind))


def is_frame(value: object) -> bool:
    """Of pandas, polars, Dask, DuckDB or Arrow."""
    is_arrow = hasattr(value, "column_names") and hasattr(value, "__arrow_c_stream__")
    return is_arrow or any(
        kind.__name__ in ("DataFrame", "LazyFrame", "DuckDBPyRelation") for kind in type(value).__mro__
    )


def is_one_source(value: object) -> bool:
    """Whether it is a whole log for the reader, and no list of them."""
    return isinstance(value, str | os.PathLike | Mapping) or is_frame(value) or type(value).__name__ == "MinariDataset"


Columns: TypeAlias = Mapping[str, str | Sequence[str]]
"""A log's own name, or list of names, for each field that is not recognized."""
