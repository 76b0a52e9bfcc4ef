"""Running the recursion over a stretch of steps."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from gbe_agents.td.traces import rows
from gbe_agents.td.traces.coefficients import TraceCoefficients, TraceState, plain_gain
from gbe_agents.td.traces.recursion import dense_traces, sparse_traces
from gbe_agents.td.traces.steps import Steps

BUFFER = 2**16  # entries of sparse traces held at once, so that they stay in the processor's cache


class DivergenceError(ArithmeticError):
    """The numbers grew without bound. The message says which setting to change.

    Examples:
        >>> issubclass(DivergenceError, ArithmeticError)
        True
    """


class Piece(NamedTuple):
    """The traces of steps `first` to `stop`: dense (steps, traces, n), or sparse with data (entries, traces)."""

    first: int
    stop: int
    traces: rows.Table


class TraceRecord(NamedTuple):
    """By step and trace: its norm, the carry into it, and that carry without a bound; and by step, with lambda 1."""

    norms: np.ndarray
    carries: np.ndarray
    gains: np.ndarray
    plain: np.ndarray

    @classmethod
    def of(cls, steps: Steps, norms: np.ndarray, carries: np.ndarray, gains: np.ndarray) -> "TraceRecord":
        goes_on = ~steps.boundaries.cuts
        plain = np.zeros(len(steps)) if steps.ratios is None else plain_gain(steps)[:-1] * goes_on
        return cls(norms, carries, np.broadcast_to(gains * goes_on[:, None], carries.shape), plain)


def run_traces(steps: Steps, coefficients: TraceCoefficients, state: TraceState, every: bool = True) -> Iterator[Piece]:
    """Yield the traces in pieces, and move the state forward.

    A step whose ratio is 0 adds nothing and carries nothing on. Without `every`, its trace may be left empty.
    """
    slots = (0,) * len(state.gain)
    width = rows.width(steps.table)
    if not isinstance(steps.table, rows.Sparse):
        last = state.dense(width)
        traces = np.empty((len(steps), len(slots), width))
        dense_traces(slots, steps.table, tuple(coefficients), last, traces)
        check_norms(steps, coefficients, 0, len(steps))
        yield Piece(0, len(steps), traces)
        state.columns = np.arange(width, dtype=np.uint32)
        state.values = last.T.copy()
        return
    first, places = 0, np.zeros(width, dtype=np.uint64)
    unused = np.zeros(len(steps), dtype=bool) if every else steps.weights == 0
    while first < len(steps):
        held = len(state.columns)
        fresh = int(steps.table.indptr[first + 1] - steps.table.indptr[first])
        room = max(BUFFER, 16 * (held + fresh))
        indptr = np.empty(len(steps) - first + 2, dtype=np.uint32)
        indices = np.empty(room, dtype=np.uint32)
        values = np.empty((room, len(slots)))
        indptr[:2], indices[:held], values[:held] = (0, held), state.columns, state.values
        stop = sparse_traces(slots, steps.table, tuple(coefficients), unused, first, (indptr, indices, values), places)
        check_norms(steps, coefficients, first, stop)
        indptr = indptr[1 : stop - first + 2]
        final = slice(indptr[-2], indptr[-1])
        state.columns = indices[final].copy()
        state.values = values[final].copy()
        yield Piece(first, stop, rows.Sparse(indptr, indices[: final.stop], values[: final.stop], width))
        first = stop


def check_norms(steps: Steps, coefficients: TraceCoefficients, first: int, stop: int) -> None:
    norms = coefficients.norms[first + 1 : stop + 1]
    if not norms.max() < 1e150:
        row = first + int(np.argmin((norms < 1e150).all(axis=1)))
        raise DivergenceError(
            f"{steps.data.source.where(row)}: the trace overflowed. Keep it bounded, with trace=Bounded(50) "
            "or Auto(), and keep the features at a moderate scale."
        )


def lambdas(steps: Steps, coefficients: TraceCoefficients) -> np.ndarray:
    """The lambda that follows each row, shape (steps, traces); NaN where nothing could be carried anyway."""
    plain = plain_gain(steps)[1:, None]
    carries = coefficients.carries[1:]
    return np.divide(carries, plain, out=np.full_like(carries, np.nan), where=plain > 0)


def trace_statistics(records: Iterable[TraceRecord], rung: int | None) -> dict[str, float]:
    """Of one rung's trace, or of a composite rule's together: its norm, the mean lambda, how often a bound bites."""
    chosen = slice(None) if rung is None else slice(rung, rung + 1)
    norms, carries, gains, plain = map(np.concatenate, zip(*records, strict=True))
    norm = norms[:, chosen].sum(axis=1)
    found = {
        "trace/norm": norm.mean(),
        "trace/max_norm": norm.max(),
        "trace/bound_rate": (carries < gains)[:, chosen].any(axis=1).mean(),
    }
    if plain.any():
        found["trace/lambda"] = (carries[plain > 0, chosen] / plain[plain > 0, None]).mean()
    return {tag: float(value) for tag, value in found.items()}
