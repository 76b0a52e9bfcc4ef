"""Where a recorder's steps go: into memory, or to a file as they come."""

import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gymnasium import spaces

from gbe_gym.collection.rows import Row, to_transitions
from gbe_gym.data import batches
from gbe_gym.data.files import PathLike
from gbe_gym.data.transitions import Transitions, columns, concatenate, unchecked
from gbe_gym.logs.reader import Log
from gbe_gym.logs.spool import Spool
from gbe_gym.policies.base import PolicyLike
from gbe_gym.policies.conversion import as_policy
from gbe_gym.policies.example import Example

ROWS_AT_ONCE = 1024
LONGEST_WAIT = 1.0  # seconds that a step is held back, while steps keep coming


class Tape:
    def __init__(
        self,
        path: PathLike | None,
        observation_space: spaces.Space[Any],
        action_space: spaces.Space[Any],
        policies: dict[str, PolicyLike | None],
    ) -> None:
        self.count = 0
        self._spaces = observation_space, action_space
        self._spool = None if path is None else Spool(Path(path))
        self._written_at = time.monotonic()
        self._policies = {name: as_policy(one, None, name) for name, one in policies.items() if one is not None}
        self._parts: list[Transitions] = []
        self._rows: list[Row] = []
        self._known: dict[str, bool] = {}

    def with_probabilities(self, rows: list[Row]) -> list[Row]:
        """Return steps that are about to be taken, with what the policies give. A bad probability is refused."""
        known = {}
        for name in ("behavior", "target"):
            field = f"{name}_prob"
            if getattr(rows[0], field) is None and name in self._policies:
                steps = self.checked(rows)
                policy = self._policies[name] = as_policy(self._policies[name], Example.of_rows(steps), name)
                probs = policy.logged_probs(steps)
                rows = [row._replace(**{field: prob}) for row, prob in zip(rows, probs, strict=True)]
            known[field] = getattr(rows[0], field) is not None
            if self._known.get(field, known[field]) != known[field]:
                raise ValueError(f"row {self.count}: give {field} at every step or at none.")
        self.checked(rows)
        self._known = known
        return rows

    def checked(self, rows: Sequence[Row]) -> Transitions:
        return to_transitions(rows, *self._spaces, self.count)

    def check_outcome(self, row: Row) -> None:
        if not math.isfinite(row.reward + batches.flatten(batches.stack([row.next_observation])).sum()):
            self.checked([row])

    def add(self, rows: Sequence[Row]) -> None:
        self._rows += rows
        self.count += len(rows)
        if len(self._rows) >= ROWS_AT_ONCE or (self._spool and time.monotonic() > self._written_at + LONGEST_WAIT):
            self._flush()

    def read(self, pending: Sequence[Row] = ()) -> Transitions:
        """Return all its rows, and after them any that are `pending`."""
        if not (self.count or pending):
            raise ValueError("No step has been recorded yet.")
        self._flush()
        parts = self._parts
        if self._spool is not None and parts:
            found = columns(concatenate(list(Log([self._spool.path]))))
            typed = batches.apply(
                lambda old, new: new.astype(old.dtype).reshape(-1, *old.shape[1:]), columns(parts[0]), found
            )
            parts = [unchecked(typed, parts[0].source)]
        return concatenate([*parts, self.checked(pending)] if pending else parts)

    def close(self) -> None:
        self._flush()
        if self._spool is not None:
            self._spool.finish()

    def _flush(self) -> None:
        """With a path only the first row stays in memory, to show the types."""
        if not self._rows:
            return
        part = to_transitions(self._rows, *self._spaces, self.count - len(self._rows))
        if self._spool is None:
            self._parts.append(part)
        else:
            self._spool.add(part)
            self._parts = self._parts or [concatenate([part[:1]])]
        self._rows = []
        self._written_at = time.monotonic()
