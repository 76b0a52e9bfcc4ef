"""A copy of a gradient method's weights that takes one step at a time, through the same loop."""

import struct
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numba import njit, typeof

from gbe_agents.td.gradient import layout
from gbe_agents.td.gradient.bookkeeping import mean_theta
from gbe_agents.td.gradient.layout import Path, Signals, Span
from gbe_agents.td.gradient.loop import FINISHED
from gbe_agents.td.gradient.settings import rule_table
from gbe_agents.td.gradient.weights import GradientWeights
from gbe_agents.td.traces import rows
from gbe_agents.td.traces.rules import Scaling
from gbe_gym.data import batches, checks
from gbe_gym.features.binary import Binary

# The table's rows for two states, and for one that a jump has left. The sparse rows between them take up the slack.
SLOTS, LEFT, ROWS = (0, 2), 4, 5
NUMBERS = struct.Struct("=5dq2I3?")  # a step's signals, number, slots and flags, which one call writes


class Stepper:
    """The loop's arguments are made once, and each step writes a few numbers into them. That is all that it costs.

    It goes on from the end of stream 0, for at most `steps` steps, with the `latest` observation in slot 0.

    Attributes:
        value: For each slot, a function that gives the value of the state in it.
    """

    def __init__(
        self, weights: GradientWeights, rule: Scaling, features: Any, latest: batches.Batch, position: int, steps: int
    ) -> None:
        self.weights, self.features, self.position = weights, features, position
        self.is_binary = isinstance(features, Binary)
        table = rows.feature_table(features, latest, checks.row_number)
        self.width = width = rows.width(table)
        self.is_sparse = isinstance(table, rows.Sparse)
        self.room = room = len(table.indices) if self.is_binary else width  # type: ignore[union-attr]
        self.data = np.ones((ROWS, room))
        self.indices = np.tile(np.arange(room, dtype=np.uint32), (ROWS, 1))
        self.edges = np.arange(ROWS + 1, dtype=np.uint32) * np.uint32(room)
        table = rows.Sparse(self.edges, self.indices.ravel(), self.data.ravel(), width) if self.is_sparse else self.data
        self.put(0, latest)

        method, numbers = weights.method, rule_table([(rule._numbers(), 1.0)])
        settings = weights.settings(numbers, position, steps)
        traces = weights.traces_of(0, rule)
        self.numbers = bytearray(NUMBERS.size)
        ratio, discount, reward, interest, chance = np.frombuffer(self.numbers, np.float64, 5)[:, None]
        row, next_row = np.frombuffer(self.numbers, np.uint32, 2, offset=48)[:, None]
        cut, stop, end = np.frombuffer(self.numbers, bool, 3, offset=56)[:, None]
        path = Path(np.frombuffer(self.numbers, np.int64, 1, offset=40), row, next_row, cut, stop, end, chance)
        switches = method._switches(numbers, of_actions=False, stops_diverging=True)
        opened = traces.links, *traces.opened(table)
        no_record = np.zeros((1, 0, opened[1].shape[1], 3, 1))
        signals = Signals(ratio, ratio, discount, reward, interest)
        ((loop, own, state, records),) = weights.calls(rule, table, signals, switches, opened, no_record)
        span = tuple(Span(0, 1, position, LEFT))
        self.run = _bound(loop, table, tuple(path), own, tuple(settings), tuple(switches), span, state, records)
        stored = self.edges, self.indices, self.data, weights.vectors, weights.scalars, method._averages
        self.value = {slot: _bound(_value, slot, *stored) for slot in SLOTS}
        self.epoch_end = weights.epoch_end(position) if weights.step_factors else 0  # only those steps adapt

    def put(self, slot: int, observation: batches.Batch) -> None:
        """Write the features of a batch of one into a slot. One that is not finite shows in its value."""
        if self.is_binary:
            self.indices[slot] = self.features.active(observation)
            return
        table = self.features(observation) if not self.is_sparse else None
        if type(table) is not np.ndarray or table.shape != (1, self.width):
            table = rows.feature_table(self.features, observation, checks.row_number)
            if rows.width(table) != self.width or isinstance(table, rows.Sparse) != self.is_sparse:
                raise ValueError("features must return the same number of columns, in the same form, at every call.")
        if isinstance(table, rows.Sparse):
            count = len(table.data)
            self.indices[slot, :count], self.data[slot, :count] = table.indices, table.data
            self.edges[slot + 1] = self.edges[slot] + count
        else:
            self.data[slot] = table

    def step(
        self, signals: tuple[float, ...], slot: int, next_slot: int, is_cut: bool, truncated: bool, terminated: bool
    ) -> bool:
        """Return whether the weights are still sound.

        `signals` are the ratio, the discount, the reward, the interest and the behavior's probability.
        """
        self.position += 1
        NUMBERS.pack_into(self.numbers, 0, *signals, self.position, slot, next_slot, is_cut, truncated, terminated)
        is_sound: bool = self.run() == FINISHED
        if self.position == self.epoch_end:
            self.weights.end_epoch(self.position)
            self.epoch_end = self.weights.epoch_end(self.position)
        return is_sound


def _bound(compiled: Any, *arguments: Any) -> Callable[[], Any]:
    """Numba would work out the types of the arguments at each call, which takes longer than a step."""
    return partial(compiled.compile(tuple(map(typeof, arguments))), *arguments)


@njit(cache=True, fastmath=rows.FAST, _nrt=False)
def _value(
    slot: int,
    edges: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    vectors: np.ndarray,
    scalars: np.ndarray,
    averages: bool,
) -> Any:
    value = lag = 0.0
    for entry in range(edges[slot + 1] - edges[slot]):
        value += data[slot, entry] * vectors[0, layout.THETA, indices[slot, entry], 0]
        lag += data[slot, entry] * vectors[0, layout.LAG, indices[slot, entry], 0]
    own = scalars[0, :, 0]
    if averages:
        return mean_theta(value, lag, own[layout.MASS], own[layout.TOTAL])
    return own[layout.THETA_SCALE] * value
