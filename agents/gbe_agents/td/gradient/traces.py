"""A gradient method's traces in one stream, as they are kept between calls of the loop."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gbe_agents.td.gradient import lanes
from gbe_agents.td.gradient.layout import GAIN, LIMIT, LINKS
from gbe_agents.td.traces import rows
from gbe_agents.td.traces.coefficients import TraceState


@dataclass
class StreamTraces:
    """The first three are those of `layout.State`, by block of lanes, and only as long as their entries need.

    Attributes:
        next_features: Those of the state that the last step led to, as `rows.one_row` gives them.
        memories: Those of `Custom` rules.
    """

    links: np.ndarray
    values: np.ndarray
    support: np.ndarray
    next_features: tuple[np.ndarray, np.ndarray] | None
    memories: list[Any]

    @classmethod
    def empty(cls, blocks: int, count: int, width: int) -> "StreamTraces":
        links = np.zeros((blocks, count, LINKS, width))
        values = np.zeros((blocks, count, 0, width))
        return cls(links, values, np.zeros((blocks, 1), np.uint32), None, [None] * count)

    def opened(self, table: rows.Table) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and the support, with room for all of a table's features."""
        (blocks, count, held, width), n = self.values.shape, rows.width(table)
        values = lanes.zeros(blocks, count, n, width)
        support = np.zeros((blocks, n + 1), np.uint32)
        if isinstance(table, rows.Sparse):
            values[:, :, :held] = self.values
            support[:, :held] = self.support[:, :-1]
            support[:, -1] = self.support[:, -1]
            return values, support
        for block, size in enumerate(self.support[:, -1]):
            values[block][:, self.support[block, :size]] = self.values[block, :, :size]
        support[:] = np.arange(n + 1)
        return values, support

    def close(self, values: np.ndarray, support: np.ndarray) -> None:
        held = support[:, -1].max()
        self.values = values[:, :, :held].copy()
        self.support = np.hstack([support[:, :held], support[:, -1:]])

    def of_first_lane(self) -> TraceState:
        """For a `Custom` rule to go on from. It shares the memories."""
        size = self.support[0, -1]
        links = self.links[0, :, :, 0]
        values = self.values[0, :, :size, 0].T
        return TraceState(self.support[0, :size], values, links[:, GAIN], links[:, LIMIT], self.memories)
