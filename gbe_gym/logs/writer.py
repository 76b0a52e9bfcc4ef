"""Writing a log."""

import gzip
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from gbe_gym.data import batches
from gbe_gym.data.files import PathLike, replacing
from gbe_gym.data.showing import without_gap_flags
from gbe_gym.data.transitions import Transitions, columns, shown_rewards
from gbe_gym.logs.names import WRITTEN_AS, check_width, spread
from gbe_gym.logs.sheet import format_of, rows_at_once


def write(transitions: Transitions, path: PathLike) -> None:
    """Write a log that `read` gives back unchanged. A failure spares any old file.

    Args:
        transitions: The rows.
        path: The file, whose format follows its name: .csv, .tsv or .jsonl, perhaps with .gz; .parquet; or .npz.

    Examples:
        >>> import gymnasium as gym
        >>> from gbe_gym import collect, logs
        >>> write(collect(gym.make("GBEToy-v0"), 100, seed=0), "run.parquet")
        >>> len(logs.read("run.parquet"))
        100
    """
    kind = writable_format(path)
    arrays, width = _arrays(transitions, path, numbered=kind != "npz")
    with replacing(path) as file:
        if kind == "npz":
            np.savez_compressed(file, **arrays)
        elif kind == "parquet":
            pl.DataFrame(arrays).write_parquet(file, row_group_size=rows_at_once(width))
        else:
            file.writelines(text_blocks(transitions, path, header=True))


def text_blocks(transitions: Transitions, path: PathLike, header: bool) -> Iterator[bytes]:
    """Whole lines of CSV or JSON, in blocks that can follow any others in a file, compressed or not."""
    arrays, width = _arrays(transitions, path, numbered=True)
    name = Path(path).name.lower()
    # The shortest text for a float32 is another number when read as a float64.
    frame = pl.DataFrame(arrays).cast({pl.Float32: pl.Float64})
    separator = "\t" if name.removesuffix(".gz").endswith(".tsv") else ","
    for first in range(0, max(len(frame), 1), rows_at_once(width)):
        rows = frame.slice(first, rows_at_once(width))
        if format_of(Path(path)) == "jsonl":
            text = rows.write_ndjson()
        else:
            rows = rows.with_columns(
                pl.col(pl.String).str.replace(r"^('*[-=+@])", "'$1")
            )  # no formula to a spreadsheet
            text = rows.write_csv(include_header=header and not first, separator=separator)
        yield gzip.compress(text.encode(), 6, mtime=0) if name.endswith(".gz") else text.encode()


def _arrays(transitions: Transitions, path: PathLike, numbered: bool) -> tuple[dict[str, Any], int]:
    parts = columns(transitions)
    width = sum(batches.as_matrix(leaf).shape[1] for leaf in batches.leaves(parts))
    check_width(width, str(path))
    source, arrays = transitions.source, dict[str, np.ndarray]()
    for field, part in (parts | shown_rewards(transitions)).items():
        part = without_gap_flags(part, source) if field.endswith("observations") else part
        if field.endswith("actions") and source.action_labels is not None:
            arrays |= spread(field, source.action_labels[part], numbered=True)
        elif field.endswith("observations") and source.observation_labels:
            for column, (name, values) in enumerate(spread(field, batches.with_sorted_keys(part), numbered=True)):
                labels = source.observation_labels.get(column)
                arrays[name] = values if labels is None else labels[values.astype(np.int64)]
        elif part is not None:
            arrays |= spread(WRITTEN_AS.get(field, field), part, numbered)
    return arrays, width


def writable_format(path: PathLike) -> str:
    kind = format_of(Path(path))
    if kind in ("hdf5", "excel"):
        raise ValueError(f"{path}: this format is only read. The name must end in .parquet, .csv, .jsonl or .npz.")
    if kind in ("parquet", "npz") and Path(path).name.lower().endswith(".gz"):
        raise ValueError(f"{path}: {kind} files are compressed already. Leave out .gz.")
    return kind
