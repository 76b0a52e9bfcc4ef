"""What the reader of each format hands over."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gbe_gym.data.remarks import Remark

SUFFIXES = {
    **dict.fromkeys([".csv", ".tsv", ".txt"], "csv"),
    **dict.fromkeys([".jsonl", ".ndjson", ".json", ".dsjson"], "jsonl"),
    **dict.fromkeys([".parquet", ".pq"], "parquet"),
    ".npz": "npz",
    **dict.fromkeys([".h5", ".hdf5", ".hdf"], "hdf5"),
    **dict.fromkeys([".xlsx", ".xlsm", ".xls", ".xlsb", ".ods"], "excel"),
}
MOST_ROWS = 2**18
MOST_VALUES = 2**22


class Sheet(NamedTuple):
    """Some rows of a file, unchecked. A column is a polars Series, a NumPy array or a list.

    Where the file holds several steps together, in a line or along an axis, `bundles` numbers each row's bundle.
    `episodic` says that each bundle is known to be one episode.
    """

    columns: dict[str, Any]
    rows: np.ndarray  # their numbers in the file
    share: float  # of the file, read so far
    bundles: np.ndarray | None = None
    episodic: bool = False
    remarks: tuple[Remark, ...] = ()
    delimiter: str | None = None


def rows_at_once(width: int) -> int:
    return max(1, min(MOST_ROWS, MOST_VALUES // max(width, 1)))


def format_of(path: Path) -> str:
    name = Path(path.name.lower().removesuffix(".gz"))
    if name.suffix not in SUFFIXES:
        raise ValueError(
            f"{path}: the format follows the name, which must end in .csv, .tsv, .jsonl (each also with .gz), "
            ".json, .parquet, .npz, .h5 or .xlsx. Pickle files are never read."
        )
    return SUFFIXES[name.suffix]
