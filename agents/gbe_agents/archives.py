"""Saved objects: a zip archive of one JSON document and NumPy arrays, with no pickle."""

import json
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from gbe_gym.data.files import PathLike, replacing

Fields = dict[str, Any]
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, LookupError, TypeError, ValueError, RuntimeError)


class Record(NamedTuple):
    """A class that can be saved. `attributes` maps each field's name in the file to the attribute that holds it."""

    kind: Any
    attributes: dict[str, str]


def record(kind: type, same: str = "", **renamed: str) -> Record:
    """The fields listed in `same` have the names of their attributes."""
    return Record(kind, {name: name for name in same.split()} | renamed)


class Format(NamedTuple):
    """`what` is "agent" or "model". `migrated` brings a record's fields up to date from a given version."""

    what: str
    version: int
    records: Mapping[str, Record]
    migrated: Callable[[str, Fields, int], Fields]

    @property
    def name(self) -> str:
        return f"gbe-gym {self.what}"


class Refusal(ValueError):
    """A sound file that cannot be loaded as asked."""


class Encoder:
    """From objects to a tree of JSON values and a list of arrays. Subclasses add kinds of their own."""

    def __init__(self, format_: Format) -> None:
        self.format, self.arrays = format_, list[np.ndarray]()
        self.names = {one.kind: name for name, one in format_.records.items()}

    def encode(self, value: Any, name: str) -> Any:
        """`name` is that of the field which holds the value."""
        if value is None or type(value) in (bool, int, float, str):
            return value
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        if type(value) is list:
            return [self.encode(item, name) for item in value]
        if type(value) is tuple:
            return {"tuple": [self.encode(item, name) for item in value]}
        if type(value) is dict:
            return {"dict": [[self.encode(key, name), self.encode(item, name)] for key, item in value.items()]}
        return self.encode_object(value, name)

    def encode_object(self, value: Any, name: str) -> Any:
        kind = self.names[type(value)]
        attributes = self.format.records[kind].attributes
        parts = {field: self.encode(getattr(value, own), field) for field, own in attributes.items()}
        return {"type": kind, "fields": parts}

    def write(self, path: PathLike, **content: Any) -> None:
        """Write the encoded `content` and its arrays. If that fails, any old file stays whole."""
        document = {"format": self.format.name, "version": self.format.version, **content}
        with replacing(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr(f"{self.format.what}.json", json.dumps(document))
            for number, array in enumerate(self.arrays):
                with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)


class Decoder:
    """The inverse of `Encoder`."""

    def __init__(self, format_: Format, archive: zipfile.ZipFile, path: PathLike) -> None:
        self.format, self.archive = format_, archive
        for other in {"agent", "model"} - {format_.what}:
            if f"{other}.json" in archive.namelist():
                raise Refusal(f"{path} is a saved {other}, not a saved {format_.what}.")
        self.document = json.loads(archive.read(f"{format_.what}.json"))
        if self.document["format"] != format_.name:
            raise ValueError(f"its format is {self.document['format']!r}")
        self.version = int(self.document["version"])
        if self.version > format_.version:
            raise Refusal(
                f"{path} has format version {self.version}, from a newer gbe-gym; this one reads up to "
                f"{format_.version}. Upgrade gbe-gym."
            )

    def decode(self, node: Any) -> Any:
        match node:
            case list():
                return [self.decode(item) for item in node]
            case {"array": number}:
                with self.archive.open(f"{number}.npy") as member:
                    array = np.lib.format.read_array(member, allow_pickle=False)
                    member.read()  # reaching the end checks the checksum
                return array
            case {"tuple": items}:
                return tuple(self.decode(items))
            case {"dict": pairs}:
                return dict(self.decode(pairs))
            case {"type": name, "fields": parts}:
                return self._record(name, {field: self.decode(part) for field, part in parts.items()})
        return node

    def _record(self, name: str, saved: Fields) -> object:
        kind, attributes = self.format.records[name]
        fields = self.format.migrated(name, saved, self.version)
        values = {own: fields[field] for field, own in attributes.items()}
        if issubclass(kind, tuple):
            return kind(**values)
        value = object.__new__(kind)
        vars(value).update(values)
        return value


@contextmanager
def opened(path: PathLike, what: str) -> Iterator[zipfile.ZipFile]:
    """Whatever goes wrong in here, but for a `Refusal`, is put down to the file."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                yield archive
        except Refusal:
            raise
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is damaged, or is not a saved {what} ({error}). Restore it from a copy."
            ) from None
