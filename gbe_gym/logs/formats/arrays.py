"""Reading one array for each field, as in an npz archive. Rows are numbered from 0, along the first axis."""

import math
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np

from gbe_gym.data import batches
from gbe_gym.data.transitions import Transitions, shown_rewards
from gbe_gym.data.transitions import columns as columns_of
from gbe_gym.logs.names import WRITTEN_AS, Names, check_width, spread
from gbe_gym.logs.sheet import Sheet, rows_at_once

ARRAYS = "the arrays"


def memory_sheets(given: Mapping[str, Any] | Transitions, names: Names) -> Iterator[Sheet]:
    """A value may itself be a dict or a tuple of arrays."""
    if isinstance(given, Transitions):
        parts = columns_of(given) | ({"episode_starts": None} if given.source.assumed_start else {})
        parts |= shown_rewards(given)
        given = {name if name in names.own else WRITTEN_AS.get(name, name): part for name, part in parts.items()}
    arrays: dict[str, np.ndarray] = {}
    for name, values in given.items():
        try:
            arrays |= {} if values is None else dict(spread(str(name), batches.as_batch(values), numbered=False))
        except ValueError:
            raise ValueError(f"{ARRAYS}: {name} has rows of unequal length.") from None
    return array_sheets(arrays, names, ARRAYS)


def npz_sheets(path: Path, names: Names) -> Iterator[Sheet]:
    with zipfile.ZipFile(path) as archive, ExitStack() as stack:
        members = {name.removesuffix(".npy"): name for name in archive.namelist() if name.endswith(".npy")}
        arrays = {n: _Member(stack.enter_context(archive.open(m)), f"{path}: {n}") for n, m in members.items()}
        yield from array_sheets(arrays, names, str(path))


def array_sheets(arrays: Mapping[str, Any], names: Names, file: str) -> Iterator[Sheet]:
    """The arrays are sliced side by side, a few rows at a time, so they need not fit in memory.

    They may have a second axis, for environments or for time. Which it is, is left to the evidence.
    """
    found, unused = names.match(arrays, file)
    places = {place.column: place for field in found.values() for place in field}
    for name in places:
        if arrays[name].dtype.hasobject and isinstance(arrays[name], _Member):
            raise ValueError(f"{file}: {name} is pickled, and pickles are never read. Save it as an array of numbers.")
        if not arrays[name].shape:
            raise ValueError(f"{file}: {name} is a single value. It must have one row for each step.")
    lead = _leading_shape(arrays, found)
    extra = {place.column: _extra_axis(arrays[place.column].shape, lead) for place in found.get("observations", [])}
    for name in places:
        if arrays[name].shape[: len(lead)] != lead and extra.get(name) is None:
            raise ValueError(
                f"{file}: {name} has shape {arrays[name].shape}, but the rewards have {lead}. "
                "All arrays must have one row for each step."
            )
    labels = [name for name in unused if arrays[name].shape == lead and arrays[name].dtype.kind in "iuUS"]
    width = sum(math.prod(arrays[name].shape[len(lead) :]) for name in places)
    check_width(width, file)
    total = lead[0]
    each = math.prod(lead[1:])
    size = rows_at_once(width) // max(each, 1) + 1
    for first in range(0, total if each else 0, size):
        stop = min(first + size, total)
        columns = {}
        for name in [*places, *labels]:
            axis = extra.get(name)
            values = columns[name] = arrays[name][first : stop + (axis == 0)]
            if axis is not None:
                columns[name] = np.delete(values, -1, axis)
                if "next_observations" not in found:
                    columns[places[name].under("next_observations")] = np.delete(values, 0, axis)
        columns = {
            name: values.reshape((stop - first) * each, *values.shape[len(lead) :]) for name, values in columns.items()
        }
        rows = np.repeat(np.arange(first, stop), each)
        yield Sheet(
            dict.fromkeys(unused) | columns, rows, stop / total, rows if len(lead) > 1 else None, 1 in extra.values()
        )


def _leading_shape(arrays: Mapping[str, Any], found: dict[str, Any]) -> tuple[int, ...]:
    """The axes that count steps. A second one of length 1 does so only if every array has it."""
    shape = tuple(arrays[found["rewards"][0].column].shape)
    if len(shape) == 1 or shape[1] > 1:
        return shape[:2]
    shapes = [arrays[place.column].shape for places in found.values() for place in places]
    return shape[:2] if all(own[1:2] == (1,) for own in shapes) and any(len(own) > 2 for own in shapes) else shape[:1]


def _extra_axis(shape: tuple[int, ...], lead: tuple[int, ...]) -> int | None:
    """The axis, of two, along which the observations have one more entry than the steps."""
    return {(1, 0): 0, (0, 1): 1}.get(tuple(own - size for own, size in zip(shape, lead, strict=False)))  # type: ignore[arg-type]


class _Member:
    """An array in an archive. Its slices must come in order, and may overlap by a row."""

    def __init__(self, file: IO[bytes], label: str) -> None:
        npy = np.lib.format
        header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        self.shape, self.by_column, self.dtype = header(file)
        self.file, self.label, self.done = file, label, 0
        self.held = np.zeros(0)

    def __getitem__(self, rows: slice) -> np.ndarray:
        if self.by_column:
            self.held = self.held if self.held.size else self._read(self.shape[::-1]).T
            return self.held[rows]
        values = self._read((rows.stop - self.done, *self.shape[1:]))
        if rows.start < self.done:
            values = np.concatenate([self.held, values])
        self.held, self.done = values[-1:].copy(), rows.stop
        return values

    def _read(self, shape: tuple[int, ...]) -> np.ndarray:
        size = math.prod(shape) * self.dtype.itemsize
        if len(data := self.file.read(size)) < size:
            raise ValueError(f"{self.label} is cut short, so the file is damaged.")
        return np.frombuffer(data, self.dtype).reshape(shape).astype(self.dtype.newbyteorder("="))
