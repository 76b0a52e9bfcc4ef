"""Opening a text file, whatever its compression, encoding and line ends."""

import codecs
import gzip
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

BLOCK = 2**22  # characters read at once
LONGEST_LINE = 2**26


def _as_legacy(error: UnicodeError) -> tuple[str, int]:
    """Only numbers and known names are used, so a wrong guess at the code page of a label does no harm."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error("gbe_gym.legacy", _as_legacy)


class TextFile:
    """A text file's lines, whatever its compression, encoding and line ends."""

    def __init__(self, raw: io.BufferedReader, path: Path) -> None:
        self.raw, self.path, self.size = raw, path, max(path.stat().st_size, 1)
        binary: Any = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        self.text = io.TextIOWrapper(binary, _encoding(binary.peek(4)[:4]), errors="gbe_gym.legacy")

    @property
    def share(self) -> float:
        return self.raw.tell() / self.size

    def line(self, begun: int = 0) -> str:
        """The rest of one, of which so many characters have been read."""
        line = self.text.readline(max(LONGEST_LINE - begun, 0))
        if begun + len(line) >= LONGEST_LINE:
            raise ValueError(f"{self.path}: a line is longer than the limit of {LONGEST_LINE:,} characters.")
        return line

    def block(self) -> str:
        most = self.text.read(BLOCK)
        return most + self.line(len(most) - most.rfind("\n") - 1)


@contextmanager
def open_text(path: Path) -> Iterator[TextFile]:
    with open(path, "rb") as raw:
        yield TextFile(raw, path)


def _encoding(head: bytes) -> str:
    if head in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        return "utf-32"
    if head[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return "utf-16"
    if b"\0" in head[:2]:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"
