"""The first rows of a run. While they are far smaller than LSTD's sums, a file holds them instead."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gbe_agents.td.traces.steps import Steps
from gbe_gym.data import batches
from gbe_gym.data.source import Source
from gbe_gym.data.transitions import Transitions, columns, concatenate, unchecked

MOST_BYTES = 6 * 2**20
MOST_STRETCHES = 8192


@dataclass(frozen=True, eq=False)
class Journal:
    """Completed rows, and for each stretch of them its environment, the size of block, and its length."""

    room: int  # bytes
    parts: tuple[Transitions, ...] = ()
    stretches: tuple[tuple[int, int, int], ...] = ()

    def including(self, steps: Steps, lane: int, block: int) -> "Journal | None":
        """None once it is full."""
        parts = columns(steps.data) | {"episode_starts": steps.boundaries.starts}
        room = self.room - sum(leaf.nbytes for leaf in batches.leaves(parts))
        if room < 0 or len(self.stretches) == MOST_STRETCHES:
            return None
        own = unchecked(batches.apply(np.array, parts), Source())
        return Journal(room, (*self.parts, own), (*self.stretches, (lane, block, len(own))))

    def packed(self) -> "Journal":
        return Journal(self.room, (concatenate(self.parts),), self.stretches)

    def __iter__(self) -> Iterator[tuple[int, int, Transitions]]:
        data, first = concatenate(self.parts), 0
        for lane, block, length in self.stretches:
            yield lane, block, data[first : first + length]
            first += length
