"""Running the recursion over a stretch of steps."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gbe_agents.traces import rows
from gbe_agents.traces.coefficients import TraceCoefficients, TraceState, make_coefficients, plain_gain
from gbe_agents.traces.recursion import dense_traces, sparse_traces
from gbe_agents.traces.rules import Auto, Rule, count_traces
from gbe_agents.traces.steps import Steps, make_steps
from gbe_agents.traces.task import PredictionTask
from gbe_gym.data import checks
from gbe_gym.data.transitions import Transitions

BUFFER = 2**16  # entries of sparse traces held at once, so that they stay in the processor's cache


class DivergenceError(ArithmeticError):
    """The numbers grew without bound. The message says which setting to change."""


class Piece(NamedTuple):
    """The traces of steps `first` to `stop`: dense (steps, traces, n), or sparse with data (entries, traces)."""

    first: int
    stop: int
    traces: rows.Table


def run_traces(steps: Steps, coefficients: TraceCoefficients, state: TraceState, every: bool = True) -> Iterator[Piece]:
    """Yield the traces in pieces, and move the state forward.

    A step whose ratio is 0 adds nothing and carries nothing on. Without `every`, its trace may be left empty.
    """
    slots, width = (0,) * len(state.gain), rows.width(steps.table)
    if not isinstance(steps.table, rows.Sparse):
        traces = np.empty((len(steps), len(slots), width))
        dense_traces(slots, steps.table, tuple(coefficients), state.dense(width), traces)
        _check_norms(steps, coefficients, 0, len(steps))
        state.columns, state.values = np.arange(width, dtype=np.uint32), traces[-1].T.copy()
        yield Piece(0, len(steps), traces)
        return
    first, places = 0, np.zeros(width, dtype=np.uint64)
    unused = np.zeros(len(steps), dtype=bool) if every else steps.weights == 0
    while first < len(steps):
        held, fresh = len(state.columns), int(steps.table.indptr[first + 1] - steps.table.indptr[first])
        room = max(BUFFER, 16 * (held + fresh))
        indptr = np.empty(len(steps) - first + 2, dtype=np.uint32)
        indices, values = np.empty(room, dtype=np.uint32), np.empty((room, len(slots)))
        indptr[:2], indices[:held], values[:held] = (0, held), state.columns, state.values
        stop = sparse_traces(slots, steps.table, tuple(coefficients), unused, first, (indptr, indices, values), places)
        _check_norms(steps, coefficients, first, stop)
        indptr = indptr[1 : stop - first + 2]
        last = slice(indptr[-2], indptr[-1])
        state.columns, state.values = indices[last].copy(), values[last].copy()
        yield Piece(first, stop, rows.Sparse(indptr, indices[: last.stop], values[: last.stop], width))
        first = stop


def _check_norms(steps: Steps, coefficients: TraceCoefficients, first: int, stop: int) -> None:
    norms = coefficients.norms[first + 1 : stop + 1]
    if not norms.max() < 1e150:
        row = first + int(np.argmin((norms < 1e150).all(axis=1)))
        raise DivergenceError(
            f"{steps.data._source.where(row)}: the trace overflowed. Keep it bounded, with trace=Bounded(50) "
            "or Auto(), and keep the features at a moderate scale."
        )


def follow(
    data: Transitions, task: PredictionTask, features: Any, rule: Rule, stride: int
) -> Iterator[tuple[Steps, TraceCoefficients]]:
    """Run the traces over some data for the sake of their carries and norms, `stride` rows at a time."""
    state, tail = TraceState.empty(count_traces(rule)), None
    for first in range(0, len(data), stride):
        steps = make_steps(task.complete(data[first : first + stride]), task, features, tail)
        coefficients, tail = make_coefficients(rule, steps, state), steps.boundaries.tail
        for _ in run_traces(steps, coefficients, state):
            pass
        yield steps, coefficients


def lambdas(steps: Steps, coefficients: TraceCoefficients) -> np.ndarray:
    """The lambda that follows each row, shape (steps, traces); NaN where nothing could be carried anyway."""
    plain, carries = plain_gain(steps)[1:, None], coefficients.carries[1:]
    return np.divide(carries, plain, out=np.full_like(carries, np.nan), where=plain > 0)


def trace_statistics(stretches: Iterable[tuple[Steps, TraceCoefficients]], rung: int | None) -> dict[str, float]:
    """Of one rung's trace, or of a composite rule's together: its norm, the mean lambda, how often a bound bites."""
    chosen = slice(None) if rung is None else slice(rung, rung + 1)
    norms, lams, bites = [], [], []
    for steps, coefficients in stretches:
        norms.append(coefficients.norms[1:, chosen].sum(axis=1))
        lams.append(lambdas(steps, coefficients)[:, chosen].ravel() if steps.ratios is not None else np.zeros(0))
        bites.append(((coefficients.carries < coefficients.gain.T)[:-1, chosen].any(axis=1)) & ~coefficients.cuts)
    norm, lam = np.concatenate(norms), np.concatenate(lams)
    found = {
        "trace/norm": norm.mean(),
        "trace/max_norm": norm.max(),
        "trace/bound_rate": np.concatenate(bites).mean(),
    }
    if not np.isnan(lam).all():
        found["trace/lambda"] = np.nanmean(lam)
    return {tag: float(value) for tag, value in found.items()}


def eligibility_traces(
    transitions: Transitions, rule: Rule, features: Any, gamma: Any, initial: Any = None
) -> np.ndarray:
    """The trace e_t at each row, as a dense array of shape (T, n).

    `initial` is e_0, the trace at the first row, in place of that row's features. Under a composite rule it
    belongs to the first row's set. `gamma` may be None if the data have discounts.
    """
    if not isinstance(rule, Rule) or isinstance(rule, Auto):
        raise ValueError("rule must be one trace rule, such as Bounded(50). Auto stands for many.")
    if not len(transitions):
        raise ValueError("There are no transitions.")
    task = PredictionTask(features, gamma)
    data = task.complete(transitions)
    width = rows.width(make_steps(data[:1], task, features, None).table)
    checks.fits_in_memory(8.0 * len(data) * width * (1 + count_traces(rule)), "The traces", "Pass fewer rows.")
    steps = make_steps(data, task, features, None)
    table = rows.as_matrix(steps.table)
    table = table.toarray() if isinstance(steps.table, rows.Sparse) else table.copy()
    if initial is not None:
        initial = checks.column(initial, "initial", checks.row_number)
        if len(initial) != table.shape[1]:
            raise ValueError(f"initial has {len(initial)} entries, but there are {table.shape[1]} features.")
        table[0] = initial
    steps = Steps(**{**vars(steps), "table": table})
    state = TraceState.empty(count_traces(rule))
    (piece,) = run_traces(steps, make_coefficients(rule, steps, state), state)
    return np.asarray(piece.traces).sum(axis=1)
