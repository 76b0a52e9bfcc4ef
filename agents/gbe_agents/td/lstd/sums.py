"""The sums of least-squares TD.

A = sum e_t rho_t (phi_t - g_t phi_{t+1})^T        b = sum e_t rho_t R_t        A theta = b
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from gbe_agents.td.lstd.blocks import Block, compact, widened_square
from gbe_agents.td.method import MOST_BLOCKS, Learner, Place, block_size
from gbe_agents.td.traces import rows
from gbe_agents.td.traces.coefficients import TraceState, make_coefficients
from gbe_agents.td.traces.rows import FAST
from gbe_agents.td.traces.rules import Rule, count_traces
from gbe_agents.td.traces.steps import Steps
from gbe_agents.td.traces.tracing import DivergenceError, TraceRecord, run_traces
from gbe_gym.data import checks


class _StepColumns(NamedTuple):
    """What the compiled loops read of each step."""

    following: np.ndarray
    weights: np.ndarray
    discounts: np.ndarray
    rewards: np.ndarray


@dataclass
class LSTDSums(Learner):
    """The closed blocks by number, and a buffer that gathers rows for block number `current`."""

    clip: float | None
    ridge: float
    width: int
    rungs: int
    gram: np.ndarray | None  # the sum of phi phi^T, kept for a ladder
    size: int = 1
    closed: dict[int, Block] = field(default_factory=dict)
    current: int = 0
    buffer: np.ndarray | None = None  # [j, rung, i] is A[i, j], and [-1, rung] is b
    totals: Any = 0.0
    counts: Any = 0
    traces: dict[int, TraceState] = field(default_factory=dict)  # by stream

    def prepare(self, total: int) -> int:
        size = max(self.size, block_size(total))
        if size > self.size:
            self._close()
            old, self.closed = self.closed, {}
            for number in sorted(old):
                self._file(number * self.size // size, old.pop(number))
            self.size = size
        return size

    def widen(self, width: int) -> None:
        self._close()
        self.closed = {number: block.widened(width) for number, block in self.closed.items()}
        self.gram = None if self.gram is None else widened_square(self.gram, width)
        self.width = width

    def learn(self, steps: Steps, rule: Rule, place: Place) -> TraceRecord | None:
        state = self.traces.setdefault(place.stream, TraceState.empty(count_traces(rule)))
        coefficients = make_coefficients(rule, steps, state)
        if place.position // self.size != self.current:
            self._close()
            self.current = place.position // self.size
            # Long traces fill in the sums of sparse features too, and merging holds old blocks beside new ones.
            dense = 8.0 * self.rungs * MOST_BLOCKS * self.width**2
            check_memory(self.width, self.rungs, min(2.0 * sum(b.nbytes for b in self.closed.values()), dense))
        if self.buffer is None:
            self.buffer = np.zeros((self.width + 1, self.rungs, self.width))
        numbers = _StepColumns(steps.following, steps.weights, steps.discounts, steps.data.rewards)
        for first, _, traces in run_traces(steps, coefficients, state, every=place.is_watched):
            if isinstance(traces, rows.Sparse):
                traces = traces._replace(data=self._entering(traces.data))
                _add_sparse((0,) * self.rungs, steps.table, numbers, first, traces, self.buffer)
            else:
                product = _differences(steps.table, numbers).T @ self._entering(traces).reshape(len(steps), -1)
                self.buffer += product.reshape(self.buffer.shape)
        if self.gram is not None and isinstance(steps.table, rows.Sparse):
            _add_sparse_gram(steps.table, len(steps), self.gram)
        elif self.gram is not None:
            phi = np.asarray(steps.table)[: len(steps)]
            self.gram += phi.T @ phi
        self.totals = self.totals + place.totals
        starts, sizes = steps.boundaries.starts, steps.data.weights
        counts = [np.count_nonzero(starts), len(steps)] if sizes is None else [sizes @ starts, sizes.sum()]
        self.counts = self.counts + np.array(counts)
        if not place.is_watched:
            return None
        return TraceRecord.of(steps, coefficients.norms[1:], coefficients.carries[:-1], coefficients.gain.T[:-1])

    def absorb(self, other: "LSTDSums") -> None:
        """Add the sums of another shard that has the same features and the same size of block."""
        for number, block in other.blocks().items():
            self._file(number, block)
        if self.gram is not None and other.gram is not None:
            self.gram += other.gram

    def blocks(self) -> dict[int, Block]:
        """Every block by its number. Looking changes nothing, not even the rounding of later sums."""
        copy = replace(self, closed=dict(self.closed))
        copy._close()
        return dict(sorted(copy.closed.items()))

    def equations(self, rung: int) -> tuple[np.ndarray, np.ndarray]:
        """Return A, with its ridge, and b."""
        matrix = self.ridge * np.eye(self.width, order="F")
        vector = np.zeros(self.width)
        parts = [(block.matrices[rung], block.vectors[rung]) for _, block in sorted(self.closed.items())]
        if self.buffer is not None:
            parts.append((self.buffer[:-1, rung].T, self.buffer[-1, rung]))
        for part, share in parts:
            matrix += part if isinstance(part, np.ndarray) else part.toarray()
            vector += share
        if not (np.isfinite(matrix).all() and np.isfinite(vector).all()):
            raise DivergenceError("LSTD's sums overflowed. Scale down the rewards or features, or bound the trace.")
        return matrix, vector

    def _entering(self, traces: np.ndarray) -> np.ndarray:
        """What enters A and b: a composite rule's traces summed, and then clipped."""
        if traces.shape[1] != self.rungs:
            traces = traces.sum(axis=1, keepdims=True)
        return traces if self.clip is None else np.clip(traces, -self.clip, self.clip)

    def _close(self) -> None:
        if self.buffer is not None:
            matrices = tuple(compact(self.buffer[:-1, k]).T for k in range(self.rungs))
            self._file(self.current, Block(matrices, self.buffer[-1].copy(), self.totals, self.counts))
            self.buffer, self.totals, self.counts = None, 0.0, 0

    def _file(self, number: int, block: Block) -> None:
        self.closed[number] = self.closed[number] + block if number in self.closed else block


def check_memory(width: int, rungs: int, blocks: float) -> None:
    """`blocks` is the bytes of the closed blocks. The rest is for the buffer, its copy and the solves."""
    cure = "Pass fewer features, a fixed trace such as Bounded(50), or a gradient method such as TDRC()."
    checks.fits_in_memory(blocks + 8.0 * (4 * rungs + 8) * width**2, f"features: LSTD with {width:,} features", cure)


@njit(cache=True, fastmath=FAST)
def _differences(table: np.ndarray, numbers: _StepColumns) -> np.ndarray:
    """rho_t (phi_t - g_t phi_{t+1}), with rho_t R_t as a last column."""
    following, weights, discounts, rewards = numbers
    out = np.empty((len(following), table.shape[1] + 1))
    for t in range(len(following)):
        now = table[t]
        after = table[following[t]]
        row = out[t]
        weight = weights[t]
        discount = discounts[t]
        for j in range(len(now)):
            row[j] = weight * (now[j] - discount * after[j])
        row[-1] = weight * rewards[t]
    return out


@njit(cache=True, fastmath=FAST)
def _add_sparse(
    slots: tuple[int, ...], table: rows.Sparse, numbers: _StepColumns, first: int, traces: rows.Sparse, out: np.ndarray
) -> None:
    following, weights, discounts, rewards = numbers
    live, count = np.empty(len(traces.indptr), dtype=np.uint32), 0
    for row in range(len(traces.indptr) - 1):  # gathered first, since a branch on the ratio is hard to predict
        live[count] = row
        count += weights[first + row] != 0
    last = np.uint32(len(out) - 1)
    for row in live[:count]:
        t = np.uint32(first + row)
        weight = weights[t]
        after = following[t]
        reward = weight * rewards[t]
        onward = weight * discounts[t]
        here = range(table.indptr[t], table.indptr[t + 1])
        there = range(table.indptr[after], table.indptr[after + 1])
        for entry in range(traces.indptr[row], traces.indptr[row + 1]):
            i = traces.indices[entry]
            for k in range(len(slots)):
                trace = traces.data[entry, k]
                out[last, k, i] += reward * trace
                for active in here:
                    out[table.indices[active], k, i] += weight * table.data[active] * trace
                for active in there:
                    out[table.indices[active], k, i] -= onward * table.data[active] * trace


@njit(cache=True)
def _add_sparse_gram(table: rows.Sparse, steps: int, out: np.ndarray) -> None:
    for t in range(steps):
        for one in range(table.indptr[t], table.indptr[t + 1]):
            for two in range(table.indptr[t], table.indptr[t + 1]):
                out[table.indices[one], table.indices[two]] += table.data[one] * table.data[two]
