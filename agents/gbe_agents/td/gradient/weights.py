"""The weights of a gradient method, for one prediction or for a horde's, and how steps reach the loop."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from gbe_agents.td.gradient import lanes, layout
from gbe_agents.td.gradient.bookkeeping import mean_theta
from gbe_agents.td.gradient.history import Period, WeightHistory, epoch_length, shortest_epoch
from gbe_agents.td.gradient.layout import Path, Records, Settings, Signals, Span, State, Switches
from gbe_agents.td.gradient.loop import FINISHED
from gbe_agents.td.gradient.settings import GradientSettings, rule_table
from gbe_agents.td.gradient.step_sizes import StepFactors, scheduled
from gbe_agents.td.gradient.traces import StreamTraces
from gbe_agents.td.method import Learner, Place
from gbe_agents.td.traces import rows
from gbe_agents.td.traces.coefficients import numbers_of
from gbe_agents.td.traces.rules import Rule
from gbe_agents.td.traces.steps import Steps
from gbe_agents.td.traces.tracing import DivergenceError, TraceRecord
from gbe_gym.data.checks import plain

SETTLING = 1e6  # steps after which the default step size starts to fall
SIGNALS = "signal:"  # among the data's other columns, a horde's, with a column for each prediction or one for all
NARROW, WIDE = 8, 16  # lanes in a block; with more, a step's numbers no longer fit the processor's registers


@dataclass
class GradientWeights(Learner):
    """`vectors` and `scalars` are those of `layout.State`, by block. `step_factors` is None unless the steps adapt."""

    method: GradientSettings
    vectors: np.ndarray
    scalars: np.ndarray
    default_steps: np.ndarray  # by lane
    step_factors: StepFactors | None
    history: WeightHistory
    traces: dict[int, StreamTraces] = field(default_factory=dict)
    detailed: ClassVar[bool] = False

    @classmethod
    def first(cls, method: GradientSettings, n: int, count: int) -> "GradientWeights":
        """Return those of `count` lanes on `n` features. Their default steps are 0."""
        width = NARROW if count <= NARROW else WIDE
        if count == 1 or not method._update.is_arithmetic:
            width = 1
        vectors, scalars = layout.first_weights(np.tile(method._theta(n), (count, 1)), width, np.float64)
        return cls(method, vectors, scalars, np.zeros(count), None, WeightHistory(shortest_epoch(n)))

    def thetas(self) -> np.ndarray:
        """Return the weights to report, shape (lanes, features)."""
        theta = self.vectors[:, layout.THETA]
        lag = self.vectors[:, layout.LAG]
        scalars = self.scalars[:, :, None]
        if self.method._averages and scalars[0, layout.TOTAL, 0, 0]:
            return self._by_lane(mean_theta(theta, lag, scalars[:, layout.MASS], scalars[:, layout.TOTAL]))
        return self._by_lane(scalars[:, layout.THETA_SCALE] * theta)

    def widen(self, width: int) -> None:
        self.vectors = np.pad(self.vectors, [(0, 0), (0, 0), (0, width - self.vectors.shape[2]), (0, 0)])
        self.history = self.history.widened(width)

    def learn(self, steps: Steps, rule: Rule, place: Place) -> TraceRecord | None:
        record = self._learn(steps, rule, place)
        return (
            TraceRecord.of(steps, *record[0, :, : self.method._form(rule).traces, :, 0].transpose(2, 0, 1))
            if place.is_watched
            else None
        )

    def trace_scales(self, first: Iterable[tuple[int, Steps]], rule: Rule) -> np.ndarray:
        """Return each lane's root mean square of |e| max(rho, 1). Call it on weights that are not needed after."""
        total, count = 0.0, 0
        for stream, steps in first:
            self.widen(max(rows.width(steps.table), self.vectors.shape[2]))
            record = self._learn(steps, rule, Place(stream, 0, np.zeros(0), is_watched=True), learns=False)
            norms = self._by_lane(record[:, :, :, 0].sum(axis=2))
            total += ((np.maximum(signals_of(steps).weights.T, 1) * norms) ** 2).sum(axis=1)
            count += len(steps)
        return np.sqrt(total / count)

    def settings(self, rule: np.ndarray, position: int, count: int) -> Settings:
        """Return those of `count` steps after so many."""
        method, numbers = self.method, np.arange(position + 1.0, position + count + 1.0)
        if method.step_size is None:
            alphas = 1 / np.sqrt(1 + numbers / SETTLING)
        else:
            alphas = scheduled(method.step_size, "step_size", numbers)
        etas = alphas if method.x_step_size is None else scheduled(method.x_step_size, "x_step_size", numbers)
        return Settings(rule, alphas, etas, np.array(method._constants))

    def set_factors(self) -> None:
        """Write down what each lane's step sizes are multiplied by in this epoch."""
        method, count = self.method, len(self.default_steps)
        base = self.default_steps if method.step_size is None else np.ones(count)
        alpha, eta = self.step_factors.factors(method._step_limits) if self.step_factors else (1.0, 1.0)
        factors = np.column_stack([base * alpha, base * eta if method.x_step_size is None else np.ones(count)])
        self.scalars[:, layout.ALPHA_FACTOR : layout.ETA_FACTOR + 1] = lanes.in_blocks(factors, self.scalars.shape[2])

    def traces_of(self, stream: int, rule: Rule) -> StreamTraces:
        if stream not in self.traces:
            form = self.method._form(rule)
            self.traces[stream] = StreamTraces.empty(
                len(self.vectors), form.traces + form.is_hybrid, self.vectors.shape[3]
            )
        return self.traces[stream]

    def epoch_end(self, position: int) -> int:
        """Return after how many steps in all the epoch under way ends."""
        length = epoch_length(position, self.history.shortest)
        return position + length - position % length

    def _learn(self, steps: Steps, rule: Rule, place: Place, learns: bool = True) -> np.ndarray:
        """Return the `Records` of the traces, by block."""
        position, traces = place.position, self.traces_of(place.stream, rule)
        numbers = rule_table(numbers_of(rule, steps, traces.of_first_lane()))
        settings = self.settings(numbers, position, len(steps))
        table, before = steps.table, 0
        if (
            traces.next_features is not None
            and not steps.boundaries.joined[0]
            and traces.links[:, :, layout.OWED].any()
        ):
            before = rows.height(table)
            table = rows.with_row(table, *traces.next_features)
        values, support = traces.opened(table)
        blocks, count, _, width = values.shape
        record = lanes.zeros(blocks, len(steps) * place.is_watched, count, 3, width)
        path = tuple(_path(steps, position))
        switches = self.method._switches(numbers, steps.of_actions, stops_diverging=learns)
        calls = list(self.calls(rule, table, signals_of(steps), switches, (traces.links, values, support), record))
        first = 0
        while first < len(steps):
            end = self.epoch_end(position + first) - position if learns else math.inf
            stop = int(min(len(steps), end))
            span = tuple(Span(first, stop, position, before))
            for loop, signals, state, records in calls:
                if (
                    failed := loop(table, path, signals, tuple(settings), tuple(switches), span, state, records)
                ) != FINISHED:
                    raise self.diverged(settings, position, failed)
            if learns and not np.isfinite(self.vectors).all():
                raise self.diverged(settings, position, stop - 1)
            if stop == end:
                self.end_epoch(position + stop)
            first = stop
        traces.close(values, support)
        traces.next_features = None
        if traces.links[:, :, layout.OWED].any() and not steps.of_actions:
            traces.next_features = rows.one_row(table, steps.following[-1])
        return record

    def calls(
        self, rule: Rule, table: rows.Table, signals: Signals, switches: Switches, traces: Any, record: np.ndarray
    ) -> Iterator[tuple[Any, Any, Any, Any]]:
        """Yield each block's loop, and those of its arguments that are its own."""
        links, values, support = traces
        width = self.vectors.shape[3]
        n = rows.width(table)
        by_block = {id(column): _in_blocks(column, len(self.vectors), width) for column in signals}
        columns = [by_block[id(column)] for column in signals]
        vectors, scalars, links, values, record = map(lanes.packed, (self.vectors, self.scalars, links, values, record))
        loop = self.method._update.loop(
            self.method._form(rule), switches, table, vectors, *(column[0] for column in columns)
        )
        places = np.zeros(n, np.uint32)
        no_times = np.zeros(0, np.int64)
        no_thetas = vectors[0, :0]
        for block, own in enumerate(zip(*columns, strict=True)):
            state = State(vectors[block], scalars[block], links[block], values[block], support[block], places)
            yield loop, own, tuple(state), tuple(Records(no_times, no_thetas, record[block]))

    def _by_lane(self, blocks: np.ndarray) -> np.ndarray:
        return lanes.by_lane(blocks, len(self.default_steps))

    def end_epoch(self, position: int) -> None:
        vectors, scalars = self.vectors, self.scalars
        steps_times_scale = scalars[:, layout.MOMENTS] * scalars[:, layout.THETA_SCALE]
        sums = (
            steps_times_scale[:, None] * vectors[:, layout.THETA],
            vectors[:, layout.RESIDUAL],
            scalars[:, layout.MOMENTS :],
        )
        self.history = self.history.including(Period(*(self._by_lane(one).copy() for one in sums)), position)
        vectors[:, layout.RESIDUAL] = scalars[:, layout.MOMENTS :] = 0
        if self.step_factors is not None:
            factors = self.step_factors.after(self.history, self.method._step_limits)
            slowing = np.minimum(factors.share / self.step_factors.share, 1)
            if slowing.min() < 1:  # or a slower x would keep its old noise
                vectors[:, layout.X] *= lanes.in_blocks(slowing[:, None], vectors.shape[3])
            self.step_factors = factors
            self.set_factors()

    def diverged(self, settings: Settings, position: int, row: int) -> DivergenceError:
        alpha = settings.alphas[row % len(settings.alphas)] * self.scalars[:, layout.ALPHA_FACTOR].max()
        eta = settings.etas[row % len(settings.etas)] * self.scalars[:, layout.ETA_FACTOR].max()
        cure = f"Lower step_size (now {alpha:.3g}) and x_step_size (now {eta:.3g})"
        if not self.method._update.has_x:
            cure = f"Lower step_size (now {alpha:.3g}). Plain TD can diverge at any step size: then use TDRC()"
        return DivergenceError(
            f"{self.method._title} diverged at step {position + row + 1:,}. {cure}, or lower the trace's bound, "
            "or set radius."
        )


def signals_of(steps: Steps) -> Signals:
    """Return them with time first. A horde's may have a second axis, of predictions."""
    data = steps.data
    if data.others and SIGNALS + "ratios" in data.others:
        ratios, *others = (data.others[SIGNALS + name] for name in ("ratios", "discounts", "rewards", "interest"))
        return Signals(ratios, ratios, *others)
    return Signals(
        np.asarray(data.target_probs if steps.ratios is None else steps.ratios),
        steps.weights,
        steps.discounts,
        data.rewards,
        steps.interest,
    )


def _in_blocks(column: np.ndarray, blocks: int, width: int) -> Any:
    """Return what each block reads of a signal. One that is the same at every step keeps one row."""
    column = column if column.strides[0] else column[:1]
    return [plain(column, np.float64)] * blocks if column.ndim == 1 else lanes.packed(lanes.in_blocks(column.T, width))


def _path(steps: Steps, position: int) -> Path:
    data, count = steps.data, len(steps)
    chances = np.ones(1) if data.behavior_probs is None else plain(data.behavior_probs, np.float64)
    numbers = np.arange(position + 1, position + count + 1)
    own_rows = np.arange(count, dtype=np.uint32)
    flags = steps.boundaries.cuts, plain(data.truncated, bool), plain(data.terminated, bool)
    return Path(numbers, own_rows, steps.following, *flags, chances)
