"""Writing a file so that a failure leaves the old one whole."""

import os
import stat
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Write beside `path`, and take its place only once everything is on disk. An old file's mode stays."""
    final = Path(path).resolve()
    final.parent.mkdir(parents=True, exist_ok=True)
    draft = final.with_name(f".{uuid.uuid4().hex}.tmp")
    mode = stat.S_IMODE(final.stat().st_mode) if final.exists() else None
    try:
        with open(draft, "wb", opener=partial(os.open, mode=0o666 if mode is None else 0o600)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if mode is not None:
            draft.chmod(mode)
        os.replace(draft, final)
    except Exception as error:
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, KeyboardInterrupt):
            cause = cause.__context__
        if cause is not None:  # a library tripped while it tidied up after Ctrl-C
            raise cause from None
        if type(error).__module__.startswith("polars"):
            raise OSError(f"{path} could not be written, and any old file stays: {error}") from None
        raise
    finally:
        draft.unlink(missing_ok=True)


def check_writable(option: str, path: Path | None, is_folder: bool = False) -> None:
    """Refuse a place that could not be written, before the work that it is for. `option` names it."""
    if path is None:
        return
    if path.is_dir() and not is_folder:
        raise ValueError(f"{option} {path}: that is a folder. Name a file.")
    folder = path.absolute() if is_folder else path.absolute().parent
    try:
        nearest = next(one for one in (folder, *folder.parents) if one.exists())
        tempfile.NamedTemporaryFile(dir=nearest).close()
    except OSError as error:
        raise ValueError(f"{option} {path}: that cannot be written ({error.strerror}). Choose another place.") from None
