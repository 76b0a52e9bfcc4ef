"""Writing a log a few rows at a time, so that it can be read whenever the writer dies.

Text is appended. Parquet and npz cannot be, so their parts gather in a folder beside the file, and are joined at the
end. A reader that finds such a folder, newer than the file, reads that.
"""

import shutil
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import polars as pl

from gbe_gym.data.files import replacing
from gbe_gym.data.remarks import Remark
from gbe_gym.data.transitions import Transitions
from gbe_gym.logs.sheet import Sheet
from gbe_gym.logs.writer import text_blocks, writable_format, write


class Spool:
    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.kind = writable_format(path)
        self.count = 0

    def add(self, rows: Transitions) -> None:
        if self.kind in ("parquet", "npz"):
            if not self.count:
                _remove_parts(self.path)
            elif not _folder(self.path).exists():  # recording goes on after a `finish`
                _folder(self.path).mkdir()
                shutil.copyfile(self.path, self._part(0))
            write(rows, self._part(self.count))
        elif self.count:
            block = b"".join(text_blocks(rows, self.path, header=False))
            with open(self.path, "ab", buffering=0) as file:
                length = file.tell()
                try:
                    if file.write(block) < len(block):
                        raise OSError(f"{self.path}: the disk is full.")
                except OSError:
                    file.truncate(length)  # half a line would spoil the file
                    raise
        else:
            write(rows, self.path)
        self.count += 1

    def finish(self) -> None:
        parts = _parts(self.path) if self.count else []
        if not parts:
            return
        with replacing(self.path) as file:
            if self.kind == "npz":
                with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                    _join_npz(parts, archive)
            else:
                joined = _folder(self.path) / "joined"
                scans = [pl.scan_parquet(part, glob=False) for part in parts]
                pl.concat(scans, how="vertical_relaxed").sink_parquet(joined, row_group_size=2**15)
                with open(joined, "rb") as whole:
                    shutil.copyfileobj(whole, file)
        _remove_parts(self.path)

    def _part(self, number: int) -> Path:
        return _folder(self.path) / f"{number:09}{self.path.suffix}"


def unfinished_parts(path: Path) -> list[Path]:
    parts = _parts(path)
    return [] if parts and path.exists() and path.stat().st_mtime_ns > parts[-1].stat().st_mtime_ns else parts


def sheets(path: Path, read: Callable[[Path], Iterator[Sheet]]) -> Iterator[Sheet]:
    """Those of the file, or of the parts that a recording of it has left."""
    parts, done = unfinished_parts(path), 0
    if not parts:
        yield from read(path)
    remark = Remark("unfinished", f"{path} was never closed, so its steps are read from {_folder(path).name}.")
    for number, part in enumerate(parts, 1):
        for sheet in read(part):
            yield sheet._replace(rows=done + np.arange(len(sheet.rows)), share=number / len(parts), remarks=(remark,))
            done += len(sheet.rows)


def _folder(path: Path) -> Path:
    return path.with_name(f"{path.name}.parts")


def _parts(path: Path) -> list[Path]:
    return sorted(_folder(path).glob("[0-9]" * 9 + path.suffix)) if path.suffix else []


def _remove_parts(path: Path) -> None:
    """The last goes first, so that whatever a crash leaves is a start of the log, and older than the file."""
    for part in [*reversed(_parts(path)), _folder(path) / "joined"]:
        part.unlink(missing_ok=True)
    if _folder(path).is_dir() and not any(_folder(path).iterdir()):
        _folder(path).rmdir()


def _join_npz(parts: list[Path], archive: zipfile.ZipFile) -> None:
    def pieces(name: str) -> Iterator[np.ndarray]:
        for part in parts:
            with np.load(part) as arrays:
                yield arrays[name]

    with np.load(parts[0]) as first:
        names = first.files
    for name in names:
        shapes, kinds = zip(*((piece.shape, piece.dtype) for piece in pieces(name)), strict=True)
        kind = np.result_type(*set(kinds))
        shape = (sum(shape[0] for shape in shapes), *shapes[0][1:])
        with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
            np.lib.format.write_array_header_1_0(member, {"descr": kind.str, "fortran_order": False, "shape": shape})
            for piece in pieces(name):
                member.write(piece.astype(kind).tobytes())
