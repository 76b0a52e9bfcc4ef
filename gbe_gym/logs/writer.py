"""Writing a log."""

import gzip
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from gbe_gym import _batches as batches
from gbe_gym._files import PathLike, replacing
from gbe_gym.logs.names import check_width, spread
from gbe_gym.logs.sheet import format_of, rows_at_once
from gbe_gym.transitions import Transitions, columns


def write(transitions: Transitions, path: PathLike) -> None:
    """Write a log that `read` gives back unchanged. The format follows the name. A failure spares any old file."""
    kind, name = writable_format(path), Path(path).name.lower()
    parts = columns(transitions)
    width = sum(batches.as_matrix(leaf).shape[1] for leaf in batches.leaves(parts))
    check_width(width, str(path))
    arrays: dict[str, Any] = dict(item for field, part in parts.items() for item in spread(field, part, kind != "npz"))
    with replacing(path) as file:
        if kind == "npz":
            np.savez_compressed(file, **arrays)
        elif kind == "parquet":
            pl.DataFrame(arrays).write_parquet(file, row_group_size=rows_at_once(width))
        else:
            # The shortest text for a float32 is another number when read as a float64.
            frame = pl.DataFrame(arrays).cast({pl.Float32: pl.Float64})
            packed: Any = gzip.GzipFile("", "wb", 6, file, mtime=0) if name.endswith(".gz") else nullcontext(file)
            separator = "\t" if name.removesuffix(".gz").endswith(".tsv") else ","
            with packed as out:
                for first in range(0, max(len(frame), 1), rows_at_once(width)):
                    rows = frame.slice(first, rows_at_once(width))
                    text = (
                        rows.write_ndjson()
                        if kind == "jsonl"
                        else rows.write_csv(include_header=not first, separator=separator)
                    )
                    out.write(text.encode())


def writable_format(path: PathLike) -> str:
    kind = format_of(Path(path))
    if kind in ("parquet", "npz") and Path(path).name.lower().endswith(".gz"):
        raise ValueError(f"{path}: {kind} files are compressed already. Leave out .gz.")
    return kind
