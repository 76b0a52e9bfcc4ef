"""Checks on columns of data. Each error names the row, the field and the cause."""

import math
import numbers
import os
from collections.abc import Callable
from typing import Any

import numpy as np

Where = Callable[[int], str]


class RowError(ValueError):
    """A mistake in one row. Whoever knows better where that row came from can say so with `at`."""

    row = 0
    problem = ""

    @classmethod
    def about(cls, row: int, problem: str, where: Where) -> "RowError":
        error = cls(f"{where(row)}: {problem}")
        error.row, error.problem = row, problem
        return error

    def at(self, where: Where) -> "RowError":
        return self.about(self.row, self.problem, where)


def row_number(row: int) -> str:
    return f"row {row}"


def refuse(bad: np.ndarray, values: np.ndarray, field: str, cause: str, where: Where) -> None:
    """Raise an error about the first value that `bad` marks, if there is one."""
    if bad.any():
        place = np.unravel_index(np.argmax(bad), bad.shape)
        value = values[place]
        shown = "NaN" if np.isnan(value) else f"{value:.8g}"
        raise RowError.about(int(place[0]), f"{field} is {shown}. {cause}", where)


def numeric(values: Any, field: str) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{field} has rows of unequal length.") from error
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{field} must hold numbers, but holds values of type {array.dtype}.")
    return array


def finite(values: np.ndarray, field: str, where: Where) -> None:
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        refuse(~np.isfinite(values), values, field, "Every value must be a finite number.", where)


def plain(array: np.ndarray, dtype: type) -> np.ndarray:
    """Return it contiguous and writeable, as compiled code has been built for. `np.require` is ten times as slow."""
    return array if array.dtype == dtype and array.flags.carray else np.array(array, dtype, order="C")


def column(values: Any, field: str, where: Where) -> np.ndarray:
    """One finite float for each row."""
    array = numeric(values, field)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{field} must hold one number for each row, but has shape {array.shape}.")
    finite(array, field, where)
    return plain(array, np.float64)


def flags(values: Any, field: str, where: Where) -> np.ndarray:
    if not (isinstance(values, np.ndarray) and values.dtype == bool and values.ndim == 1):
        values = column(values, field, where)
        refuse((values != 0) & (values != 1), values, field, "It must be true or false.", where)
    return plain(values, bool)


def within(values: np.ndarray, field: str, low: float, high: float, where: Where) -> None:
    if not values.size or (values.min() >= low and values.max() <= high):
        return
    cause = f"It must lie in [{low:g}, {high:g}]."
    refuse(~((values >= low) & (values <= high)), values, field, cause, where)


def setting(value: Any, name: str, low: float, high: float = math.inf, *, function: bool = False) -> None:
    """Check that a setting is a number in [low, high] or, where that is allowed, a function."""
    if function and callable(value):
        return
    if not isinstance(value, numbers.Real) or not low <= float(value) <= high:
        other = ", or a function" if function else ""
        raise ValueError(f"{name} must be a number in [{low:g}, {high:g}]{other}; got {value!r}.")


def step_count(steps: Any) -> int:
    if not isinstance(steps, numbers.Real) or not 0 <= float(steps) < math.inf or float(steps) % 1:
        raise ValueError(f"steps must be a whole number, 0 or more; got {steps!r}.")
    return int(float(steps))


def per_row(setting: Any, name: str, rows: int, high: float, where: Where, *arguments: Any) -> np.ndarray:
    """A setting that is a number or a function of observations, as values in [0, high]: one, or one a row."""
    if not callable(setting):
        return np.full(1, setting, dtype=np.float64)
    values = plain(numeric(setting(*arguments), name), np.float64)
    if values.shape not in ((), (rows,), (rows, 1)):
        raise ValueError(f"{name} must return one number for each of {rows} rows; got shape {values.shape}.")
    values = values.reshape(-1)
    within(values, name, 0, high, where)
    return values


def fits_in_memory(size: float, what: str, cure: str) -> None:
    """Refuse work that needs more than half of this machine's memory."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf
        memory = 16 * 2**30
    if size > memory / 2:
        raise ValueError(
            f"{what} would need {size / 2**30:,.1f} GiB of memory, "
            f"more than half of this machine's {memory / 2**30:.0f} GiB. {cure}"
        )
