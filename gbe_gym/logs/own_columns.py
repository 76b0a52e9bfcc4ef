"""Reading a log's columns as the user has them, for its candidates."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import polars as pl

from gbe_gym.data import batches
from gbe_gym.data.own_table import Contents, OwnTable, series_of
from gbe_gym.data.showing import as_columns, column_names
from gbe_gym.data.source import Source
from gbe_gym.data.transitions import ROW_KEYS, Transitions
from gbe_gym.logs.cells import plain_numbers
from gbe_gym.logs.log_file import LogFile, row_keys
from gbe_gym.logs.names import Names, Place
from gbe_gym.logs.reader import Log

MOST_ROWS, MOST_NUMBERS = 2**20, 2**25  # that are shown at once, unless there are columns for candidates alone
TYPED_FORMATS = ("frame", "parquet")  # in any other, the reader has settled each observation's type


def own_table(log: Log, chunks: Iterable[Transitions], source: Source) -> OwnTable:
    """`chunks` are the log's own, and can be gone through again."""
    names = Names(log.columns)
    sheet, found, _ = next(one for file in log.files for one in file.sheets(names))
    shown = _columns(found, "shown")
    if results := set(shown) & {*_columns(found, "rewards"), *_columns(found, "outcomes")}:
        raise ValueError(f"shown has {min(results)!r}, which is known only after the decision. Leave it out.")
    frame = log.files[0].frame if len(log.files) == 1 and sheet.bundles is None else None
    observed = [name for name in _columns(found, "observations") if name.strip() in source.observation_names]
    extra = list(dict.fromkeys([*shown, *_columns(found, "decisions")]))
    read = partial(_contents, log.files, names, chunks, source, frame, observed, extra)
    library = frame.implementation.value if frame is not None else None
    return OwnTable(
        read,
        partial(_all_columns, log.files, names, frame),
        source,
        [name for name in shown if name not in observed],
        library,
    )


def _all_columns(files: list[LogFile], names: Names, frame: Any, rows: Transitions) -> Any:
    assert rows.others is not None
    keys = np.sort(rows.others[ROW_KEYS])
    if frame is not None:
        return frame[keys].to_native()
    sheet, _, _ = next(one for file in files for one in file.sheets(names))
    read = [name for name, cells in sheet.columns.items() if cells is not None]
    return pl.DataFrame(_from_sheets(files, names, keys, read))


def _columns(found: dict[str, list[Place]], field: str) -> list[str]:
    return [place.column for place in sorted(found.get(field, []), key=lambda place: place.index)]


def _contents(
    files: list[LogFile],
    names: Names,
    chunks: Iterable[Transitions],
    source: Source,
    frame: Any,
    observed: list[str],
    extra: list[str],
) -> Contents:
    keys, observations, is_whole = _steps(chunks, is_limited=not extra)
    wanted = list(dict.fromkeys([*observed, *extra]))
    places = np.arange(len(keys))
    is_flat = len(observed) == len(column_names(source))
    if frame is not None and {*wanted} <= {*frame.columns} and wanted and is_flat:
        if is_whole:
            return Contents(frame.select(wanted), keys, keys, observations, True)
        return Contents(frame.select(wanted)[keys], keys, places, observations, False)

    plain = as_columns(observations, source) if source.observation_names else {}
    columns = {name: series_of(values, name, "polars").to_native() for name, values in plain.items()}
    typed = observed if files[0].format in TYPED_FORMATS else []
    for name, column in _from_sheets(files, names, keys, [*typed, *extra]).items():
        columns.setdefault(name.strip(), column)
        if name in typed and not (frame is not None and frame.implementation.is_pandas()):
            columns[name.strip()] = column
    return Contents(nw.from_native(pl.DataFrame(columns)), keys, places, observations, is_whole)


def _steps(chunks: Iterable[Transitions], is_limited: bool) -> tuple[np.ndarray, batches.Batch, bool]:
    """Return the keys, in order; their observations; and whether those are all."""
    parts = []
    count = 0
    is_whole = True
    for chunk in chunks:
        assert chunk.others is not None
        width = batches.flatten(chunk[:1].observations).size
        if is_limited and count >= min(MOST_ROWS, MOST_NUMBERS // width):
            is_whole = False
            break
        parts.append((chunk.others[ROW_KEYS], chunk.observations))
        count += len(chunk)
    keys, observations = batches.concatenate(parts)
    order = np.argsort(keys, kind="stable")
    return keys[order], batches.take(observations, order), is_whole


def _from_sheets(files: list[LogFile], names: Names, keys: np.ndarray, wanted: list[str]) -> dict[str, pl.Series]:
    parts = []
    for file in files if wanted else ():
        count = 0
        for sheet, _, _ in file.sheets(names):
            own_keys = row_keys(file.number, count, len(sheet.rows))
            if own_keys[0] > keys[-1]:
                break
            cells = {name: pl.Series(name, sheet.columns[name], strict=False) for name in wanted}
            parts.append(pl.DataFrame(cells).filter(np.isin(own_keys, keys)))
            count += len(sheet.rows)
    columns = pl.concat(parts, how="vertical_relaxed").to_dict() if parts else {}
    return {name: _as_numbers(one) for name, one in columns.items()} if files[0].format == "csv" else columns


def _as_numbers(text: pl.Series) -> pl.Series:
    numbers = plain_numbers(text)
    return text if numbers is None else numbers
