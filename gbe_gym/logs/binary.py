"""Reading Parquet files, npz archives and Minari datasets. Rows are numbered from 0."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
import polars as pl

from gbe_gym import _batches as batches
from gbe_gym._extras import require
from gbe_gym.logs.names import Names, check_width, spread
from gbe_gym.logs.sheet import Sheet, rows_at_once

MINARI_ID = "minari:"


def parquet_sheets(path: Path, names: Names) -> Iterator[Sheet]:
    scan = pl.scan_parquet(path, glob=False)
    while structs := {n: kind for n, kind in scan.collect_schema().items() if isinstance(kind, pl.Struct)}:
        inner = [pl.col(n).struct[f.name].alias(f"{n}{{{f.name}}}") for n, kind in structs.items() for f in kind.fields]
        scan = scan.with_columns(inner).drop(structs)
    header = scan.collect_schema().names()
    unused = dict.fromkeys(names.match(header, str(path))[1])
    total = scan.select(pl.len()).collect().item()
    scan = scan.select(pl.nth([i for i, name in enumerate(header) if names.field(name)]))
    width = sum(np.size(cell) for row in scan.head(1).collect().rows() for cell in row)
    check_width(width, str(path))
    size = rows_at_once(width)
    for first in range(0, total, size):
        frame = scan.slice(first, size).collect()
        yield Sheet(frame.to_dict() | unused, first + np.arange(len(frame)), (first + len(frame)) / total)


def npz_sheets(path: Path, names: Names) -> Iterator[Sheet]:
    """The arrays are read side by side, a few rows at a time, so they need not fit in memory."""
    with zipfile.ZipFile(path) as archive, ExitStack() as stack:
        members = {name.removesuffix(".npy"): name for name in archive.namelist()}
        unused = dict.fromkeys(names.match(members, str(path))[1])
        arrays = {
            name: _Member(stack.enter_context(archive.open(member)), f"{path}: {name}")
            for name, member in members.items()
            if names.field(name)
        }
        total = next(array.shape[0] for name, array in arrays.items() if names.field(name) == "rewards")
        for name, array in arrays.items():
            if array.shape[0] != total:
                raise ValueError(
                    f"{path}: {name} has {array.shape[0]} rows but the rewards have {total}. "
                    "All arrays must have one row for each step."
                )
        width = sum(math.prod(array.shape[1:]) for array in arrays.values())
        check_width(width, str(path))
        size = rows_at_once(width)
        for first in range(0, total, size):
            count = min(size, total - first)
            columns = {name: array.next(count) for name, array in arrays.items()}
            yield Sheet(columns | unused, first + np.arange(count), (first + count) / total)


class _Member:
    def __init__(self, file: IO[bytes], label: str) -> None:
        npy = np.lib.format
        header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        self.shape, by_column, self.dtype = header(file)
        if self.dtype.hasobject:
            raise ValueError(f"{label} is pickled, and pickles are never read. Save it as an array of numbers.")
        if not self.shape:
            raise ValueError(f"{label} is a single value. It must have one row for each step.")
        self.file, self.label, self.whole = file, label, None
        if by_column:
            self.whole = self._read(self.shape[::-1]).T

    def next(self, count: int) -> np.ndarray:
        if self.whole is None:
            return self._read((count, *self.shape[1:]))
        rows, self.whole = self.whole[:count], self.whole[count:]
        return rows

    def _read(self, shape: tuple[int, ...]) -> np.ndarray:
        size = math.prod(shape) * self.dtype.itemsize
        if len(data := self.file.read(size)) < size:
            raise ValueError(f"{self.label} is cut short, so the file is damaged.")
        return np.frombuffer(data, self.dtype).reshape(shape).astype(self.dtype.newbyteorder("="))


def minari_sheets(path: Path, names: Names) -> Iterator[Sheet]:
    """An episode of T steps has T + 1 observations and infos; a step's info is the one that follows it."""
    minari = require("minari", "minari")
    if str(path).startswith(MINARI_ID):
        dataset = minari.load_dataset(path.as_posix().removeprefix(MINARI_ID))
    else:
        dataset = minari.MinariDataset(path / "data" if (path / "data").is_dir() else path)
    done, held, count = 0, [], 0
    for number, episode in enumerate(dataset.iterate_episodes(), 1):
        held.append(_episode_columns(episode))
        count += len(episode.rewards)
        width = sum(column[0].size for column in held[-1].values())
        check_width(width, str(path))
        if count >= rows_at_once(width) or number == dataset.total_episodes:
            if any(part.keys() != held[0].keys() for part in held):
                raise ValueError(f"{path}: the episodes' infos have different keys. Record the same ones in each.")
            yield Sheet(batches.concatenate(held), done + np.arange(count), number / dataset.total_episodes)
            done, held, count = done + count, [], 0
    if done != dataset.total_steps:
        raise ValueError(
            f"{path}: the episodes hold {done:,} steps, but the dataset claims {dataset.total_steps:,}. "
            'Minari\'s Arrow back end can split long episodes wrongly; save it with data_format="hdf5".'
        )


def _episode_columns(episode: Any) -> dict[str, np.ndarray]:
    steps, infos = len(episode.rewards), episode.infos or {}
    parts = {
        "observations": batches.take(episode.observations, slice(steps)),
        "next_observations": batches.take(episode.observations, slice(1, None)),
        "actions": episode.actions,
        "rewards": episode.rewards,
        "terminated": episode.terminations,
        "truncated": episode.truncations,
        "episode_starts": np.arange(steps) == 0,
    }
    for key, values in infos.items():
        if isinstance(values, np.ndarray) and values.ndim == 1 and len(values) in (steps, steps + 1):
            ours = key == "discount" and "behavior_prob" in infos  # other environments mean other things by it
            parts["discounts" if ours else f"infos/{key}"] = values[-steps:]
    return {name: array for field, batch in parts.items() for name, array in spread(field, batch, numbered=False)}
