"""Reading Parquet files, and pandas and polars frames. Rows are numbered from 0."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import narwhals.stable.v2 as nw
import numpy as np
import polars as pl

from gbe_gym.logs.formats.records import Unfolder, count_values
from gbe_gym.logs.names import Names, check_width
from gbe_gym.logs.sheet import Sheet, rows_at_once

FRAME = "the frame"
HIVE_GAP = "__HIVE_DEFAULT_PARTITION__"
MOST_LABELS = 96
_TEXT = (pl.String, pl.Categorical, pl.Enum)


def parquet_sheets(path: Path, names: Names) -> Iterator[Sheet]:
    scan = pl.scan_parquet(path, glob=False, hive_partitioning=False)
    keys = {key: value for key, value in _keys_in(path).items() if key not in scan.collect_schema()}
    return _polars_sheets(scan.with_columns(**keys), names, str(path))


def _keys_in(path: Path) -> dict[str, pl.Expr]:
    """Return the columns that the nearest folders stand for, such as `day=3`."""
    keys = {}
    for folder in path.parents:
        key, sign, text = unquote(folder.name).partition("=")
        if not sign:
            break
        value = int(text) if re.fullmatch(r"-?(0|[1-9]\d{0,17})", text) else text
        keys[key] = pl.lit(None if text == HIVE_GAP else value, pl.Int64 if isinstance(value, int) else pl.String)
    return keys


def opened_frame(source: Any) -> tuple[Any, Any]:
    """Return a pandas or polars frame to read; and the user's own in narwhals, if it is in memory."""
    if isinstance(source, pl.LazyFrame):
        return source, None
    if hasattr(source, "compute"):  # Dask
        source = source.compute()
    if type(source).__name__ == "DuckDBPyRelation":
        source = pl.DataFrame(_with_intervals_as_seconds(source))
    if not hasattr(source, "iloc"):
        return pl.DataFrame(source), nw.from_native(source, eager_only=True)
    levels = [name for name in source.index.names if name is not None and name not in source.columns]
    source = source.reset_index(levels) if levels else source
    return source, None if source.columns.has_duplicates else nw.from_native(source, eager_only=True)


def _with_intervals_as_seconds(relation: Any) -> Any:
    """polars has no type for DuckDB's intervals."""
    names = ['"' + name.replace('"', '""') + '"' for name in relation.columns]
    kinds = zip(names, relation.types, strict=True)
    return relation.project(
        ", ".join(f"epoch({name}) AS {name}" if kind == "INTERVAL" else name for name, kind in kinds)
    )


def frame_sheets(frame: Any, names: Names) -> Iterator[Sheet]:
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return _polars_sheets(frame.lazy(), names, FRAME)
    return _pandas_sheets(frame, names)


def _polars_sheets(scan: pl.LazyFrame, names: Names, file: str) -> Iterator[Sheet]:
    scan = _plain(scan)
    schema = scan.collect_schema()
    if set(schema.dtypes()) == {pl.Binary()}:
        raise ValueError(
            f"{file} holds only packed bytes, as RLlib's episodes do, and those are never read. Record steps in "
            "columns instead (RLlib: output_write_episodes=False, output_compress_columns=[])."
        )
    total = scan.select(pl.len()).collect().item()
    bundled = any(_holds_steps(name, kind, names) for name, kind in schema.items())
    unused = {} if bundled else dict.fromkeys(names.match(schema.names(), file)[1])
    # An unused column of plain values may turn out to hold the ids of episodes or of clusters, or the dates.
    labels = [
        i
        for i, (n, kind) in enumerate(schema.items())
        if not names.field(n) and (kind.is_integer() or kind in (*_TEXT, pl.Date, pl.Datetime))
    ]
    used = [i for i, name in enumerate(schema) if bundled or names.field(name)]
    width = sum(map(count_values, scan.select(pl.nth(used)).head(1).collect().rows()))
    if not bundled:
        check_width(width, file)
    size = rows_at_once(4 * width if bundled else width)
    unfolder = Unfolder(names, file)
    for first in range(0, total, size):
        frame = scan.select(pl.nth(sorted({*used, *labels[:MOST_LABELS]}))).slice(first, size).collect()
        rows = first + np.arange(len(frame))
        share = (first + len(frame)) / total
        yield (
            unfolder.sheet(frame.to_dicts(), rows.tolist(), share)
            if bundled
            else Sheet(unused | frame.to_dict(), rows, share)
        )


def _plain(scan: pl.LazyFrame) -> pl.LazyFrame:
    """With extension types, such as Ray's tensors, as the lists that store them, and structs as separate columns."""
    while True:
        schema = scan.collect_schema()
        if wrapped := [name for name, kind in schema.items() if hasattr(kind, "ext_storage")]:
            scan = scan.with_columns(pl.nth(schema.names().index(name)).ext.storage() for name in wrapped)
        elif structs := {n: kind for n, kind in schema.items() if isinstance(kind, pl.Struct) and n != "steps"}:
            inner = [
                pl.col(n).struct[f.name].alias(f"{n}{{{f.name}}}") for n, kind in structs.items() for f in kind.fields
            ]
            scan = scan.with_columns(inner).drop(structs)
        else:
            return scan


def _holds_steps(name: str, kind: Any, names: Names) -> bool:
    return kind.is_nested() and (names.field(name) == "rewards" or name in ("steps", "transitions"))


def _pandas_sheets(frame: Any, names: Names) -> Iterator[Sheet]:
    header = [str(name) for name in frame.columns]
    if len(set(header)) < len(header):
        raise ValueError(
            f"{FRAME}: two columns are named {next(n for n in header if header.count(n) > 1)!r}. Drop one."
        )
    unfolder = Unfolder(names, FRAME)
    size = rows_at_once(16 * len(header))
    for first in range(0, len(frame), size):
        part = frame.iloc[first : first + size]
        columns = {name: _cells(part.iloc[:, place]) for place, name in enumerate(header)}
        rows = first + np.arange(len(part))
        share = (first + len(part)) / len(frame)
        nested = [(name, cells[0]) for name, cells in columns.items() if isinstance(cells[0], dict | list)]
        if any(isinstance(cell, dict) or names.field(name) in ("rewards", None) for name, cell in nested):
            lists = [cells if isinstance(cells, list) else cells.tolist() for cells in columns.values()]
            records = [dict(zip(header, row, strict=True)) for row in zip(*lists, strict=True)]
            yield unfolder.sheet(records, rows.tolist(), share)
        else:
            yield Sheet(columns, rows, share)


def _cells(series: Any) -> Any:
    values = series.to_numpy()
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s")
    if values.dtype.kind in "biuf":
        return values
    return [None if blank else _python(cell) for cell, blank in zip(values, series.isna().tolist(), strict=True)]


def _python(cell: Any) -> Any:
    if isinstance(cell, np.ndarray | np.generic) and cell.dtype.kind in "biuf":
        return cell.tolist()
    if isinstance(cell, list | tuple | np.ndarray):
        return [_python(part) for part in cell]
    if isinstance(cell, dict):
        return {key: _python(part) for key, part in cell.items()}
    return cell if isinstance(cell, int | float | None) else str(cell)
