"""Records that each hold one step, or a bundle of steps with a list under each key."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gbe_gym.logs.formats.dsjson import Decisions
from gbe_gym.logs.names import Names, check_width, listing
from gbe_gym.logs.sheet import Sheet

Record = dict[str, Any]
_ENDINGS = ("terminated", "truncated", "dones", "is_last")
_WRAPPERS = ("steps", "transitions")  # under which an episode may keep its steps
_SEQUENCES = (list, tuple, np.ndarray)
DEEPEST = 32
TOO_DEEP = f"objects and lists are nested more than {DEEPEST} deep, which is the limit. Log them flatter."


class Unfolder:
    """Turns the records of one file into sheets with a row for each step."""

    def __init__(self, names: Names, file: str) -> None:
        self.names, self.file = names, file
        self.bundled, self.count = False, 0
        self.policy: str | None = None
        self.decisions = Decisions(file)

    def sheet(self, records: list[Record], rows: Sequence[int], share: float) -> Sheet:
        if records and _depth(records[0]) > DEEPEST:
            raise ValueError(f"{self.file}, row {rows[0]}: {TOO_DEEP}")
        if records and self.decisions.holds(records[0], self.names):
            return self.decisions.sheet(records, rows, share, self._table)
        return self._table(records, rows, share)

    def _table(self, records: list[Record], rows: Sequence[int], share: float) -> Sheet:
        records = [self._opened(record, row) for record, row in zip(records, rows, strict=True)]
        keys = list(dict.fromkeys(key for record in records for key in record))
        rewards = next((key for key in keys if self.names.field(key) == "rewards"), "")
        lists = [record for record in records if _is_sequence(record.get(rewards))]
        self.bundled = self.bundled or any(len(one[rewards]) != 1 or self._all_lists(one) for one in lists)
        if not (self.bundled and lists):
            self._check_width({key: [value] for key, value in records[0].items()} if records else {})
            return Sheet({key: [record.get(key) for record in records] for key in keys}, np.array(rows), share)
        sizes = [len(record[rewards]) if _is_sequence(record.get(rewards)) else None for record in records]
        parts = [self._steps(*each) for each in zip(records, sizes, rows, strict=True)]
        self._check_width(parts[0][0])
        counts = [1 if size is None else size for size in sizes]
        keys = list(dict.fromkeys(key for part, _ in parts for key in part))
        columns = {
            key: _joined([part.get(key, [None] * n) for (part, _), n in zip(parts, counts, strict=True) if n])
            for key in keys
        }
        bundles = np.repeat(self.count + np.arange(len(records)), counts)
        self.count = self.count + len(records)
        return Sheet(columns, np.repeat(rows, counts), share, bundles, all(whole for _, whole in parts))

    def _check_width(self, columns: Record) -> None:
        used = (cells[0] for key, cells in columns.items() if self.names.field(key) and len(cells))
        check_width(sum(map(count_values, used)), self.file)

    def _all_lists(self, record: Record) -> bool:
        return all(
            _is_sequence(value) for key, value in record.items() if self.names.field(key) not in (None, "episode")
        )

    def _opened(self, record: Record, row: int) -> Record:
        """With RLlib's and RLDS's wrappings taken off, and nested objects as columns named `outer{inner}`."""
        if isinstance(batches := record.get("policy_batches"), dict):
            policies = list(dict.fromkeys([*([self.policy] if self.policy else []), *batches]))
            if len(policies) > 1:
                raise ValueError(
                    f"{self.file}, row {row}: there are batches of several policies ({listing(policies)}), and one "
                    "agent is evaluated at a time. Write one policy's batches to a file of their own."
                )
            self.policy = policies[0] if policies else None
            record = batches.get(self.policy, {})
        for name in _WRAPPERS:
            inner: Any = record.get(name)
            if _is_sequence(inner) and len(inner) and isinstance(inner[0], dict):
                inner = _transposed(inner)
            if isinstance(inner, dict):
                record = {key: value for key, value in record.items() if key != name} | inner
        return _flat(record)

    def _steps(self, record: Record, size: int | None, row: int) -> tuple[Record, bool]:
        """A column of `size` cells for each key, and whether the record shows itself to be a whole episode."""
        if size is None:
            return {key: [value] for key, value in record.items()}, False
        while listed := [k for k, v in record.items() if _is_sequence(v) and len(v) and isinstance(v[0], dict)]:
            record = _flat(record | {key: _transposed(record[key]) for key in listed})
        columns, whole = {}, False
        has_next = any(self.names.field(key) == "next_observations" for key in record)
        for key, value in record.items():
            field, place = self.names.find(key) or (None, None)
            if not _is_sequence(value):
                quiet = field in (*_ENDINGS, "episode_starts")  # such a flag is about the last step, or the first
                cells = [False if quiet else value] * (size - 1)
                columns[key] = [value, *cells] if field == "episode_starts" else [*cells, value]
                whole |= field in _ENDINGS
            elif len(value) == size:
                columns[key] = value
            elif len(value) == size + 1 and place and field == "observations":
                columns[key], whole = value[:-1], True
                columns |= {} if has_next else {place.under("next_observations"): value[1:]}
            elif len(value) == size + 1 and key.startswith("infos"):  # the first is the reset's
                columns[key] = value[1:]
            elif field is not None:
                raise ValueError(
                    f"{self.file}, row {row}: {key} has {len(value)} entries, but the rewards have {size}. Give each "
                    "one entry for each step; the observations may have one more."
                )
        return columns, whole


def count_values(cell: Any) -> int:
    if isinstance(cell, np.ndarray):
        return cell.size
    cell = list(cell.values()) if isinstance(cell, dict) else cell
    return sum(map(count_values, cell)) if isinstance(cell, list | tuple) else 1


def _depth(value: Any) -> int:
    """Along each list's first entry."""
    if isinstance(value, dict):
        return 1 + max(map(_depth, value.values()), default=0)
    return 1 + _depth(value[0]) if isinstance(value, list) and value else 0


def _is_sequence(value: Any) -> bool:
    return isinstance(value, _SEQUENCES) and getattr(value, "ndim", 1) > 0


def _transposed(steps: Any) -> Record:
    steps = [step if isinstance(step, dict) else {} for step in steps]
    return {key: [step.get(key) for step in steps] for key in dict.fromkeys(key for step in steps for key in step)}


def _flat(record: Record) -> Record:
    while any(type(value) is dict for value in record.values()):
        nested = {f"{k}{{{inner}}}": part for k, v in record.items() if type(v) is dict for inner, part in v.items()}
        record = {key: value for key, value in record.items() if type(value) is not dict} | nested
    return record


def _joined(pieces: list[Any]) -> Any:
    if pieces and all(isinstance(piece, np.ndarray) and piece.shape[1:] == pieces[0].shape[1:] for piece in pieces):
        return np.concatenate(pieces)
    return [cell for piece in pieces for cell in (piece.tolist() if isinstance(piece, np.ndarray) else piece)]
