"""Reading JSON Lines, and whole JSON documents such as pandas writes."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gbe_gym.data.text import open_text
from gbe_gym.logs.formats.records import Record, Unfolder
from gbe_gym.logs.names import Names
from gbe_gym.logs.sheet import Sheet

LARGEST_DOCUMENT = 2**28  # characters; it is read at once
RECORDS_AT_ONCE = 2**14


def json_sheets(path: Path, names: Names) -> Iterator[Sheet]:
    """Rows are numbered from 1: the lines, or a document's records."""
    unfolder = Unfolder(names, str(path))
    if (records := _document(path, names)) is not None:
        for first in range(0, len(records), RECORDS_AT_ONCE):
            part = records[first : first + RECORDS_AT_ONCE]
            yield unfolder.sheet(part, range(first + 1, first + 1 + len(part)), (first + len(part)) / len(records))
        return
    with open_text(path) as text:
        row = 0
        while block := text.block():
            lines = block.removesuffix("\n").split("\n")
            filled = {row + n: line for n, line in enumerate(lines, 1) if line.strip() and not line.startswith("```")}
            row += len(lines)
            if filled:
                records = [_record(line, path, number) for number, line in filled.items()]
                yield unfolder.sheet(records, list(filled), text.share)


def _record(line: str, path: Path, row: int) -> Record:
    try:
        record = json.loads(line)
    except ValueError as error:
        cause = getattr(error, "msg", "a number is too long")
        raise ValueError(
            f"{path}, row {row}: this is not JSON ({cause}). Each line must hold one whole object."
        ) from None
    if not isinstance(record, dict):
        raise ValueError(f"{path}, row {row}: this is not an object. JSON Lines has one {{...}} on each line.")
    return record


def _document(path: Path, names: Names) -> list[Record] | None:
    """The records of a file that is one JSON value; None for any other."""
    with open_text(path) as text:
        lines = (
            line
            for line in iter(lambda: text.text.readline(LARGEST_DOCUMENT + 1), "")
            if line.strip()[:3] not in ("", "```")
        )
        first = next(lines, "")
        second = next(lines, "")
        if second and _parsed(first) is not None:
            return None
        rest = text.text.read(max(LARGEST_DOCUMENT + 1 - len(first) - len(second), 0))
    if len(first) + len(second) + len(rest) > LARGEST_DOCUMENT:
        if second and _parsed(second) is not None:  # JSON Lines whose first line is broken
            return None
        raise ValueError(
            f"{path}: one JSON document may have {LARGEST_DOCUMENT:,} characters, and this is longer. Write JSON "
            "Lines, with a step or an episode on each line."
        )
    document = _parsed(first + second + rest)
    records = _records(document, names)
    return records if records and all(isinstance(record, dict) for record in records) else None


def _parsed(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return None


def _records(document: Any, names: Names) -> list[Any] | None:
    if not isinstance(document, dict):
        return document if isinstance(document, list) else None
    rewards = next((value for key, value in document.items() if names.field(key) == "rewards"), None)
    if isinstance(rewards, dict) and all(isinstance(column, dict) for column in document.values()):  # pandas' default
        return [{key: column.get(label) for key, column in document.items()} for label in rewards]
    if rewards is not None or "policy_batches" in document:
        return [document]
    if isinstance(document.get("columns"), list) and isinstance(document.get("data"), list):
        return [dict(zip(map(str, document["columns"]), row, strict=False)) for row in document["data"]]
    tables = [value for value in document.values() if isinstance(value, list) and value and isinstance(value[0], dict)]
    if len(tables) == 1:
        return tables[0]
    return list(document.values()) if all(isinstance(value, dict) for value in document.values()) else [document]
