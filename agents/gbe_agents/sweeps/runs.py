"""Some runs of a sweep: each setting's errors along them."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from gbe_agents.sweeps.blocks import Block, Setting
from gbe_agents.sweeps.experience import Asked, Experience
from gbe_agents.sweeps.judging import add_errors
from gbe_agents.td.agent import GBEAgent
from gbe_agents.td.gradient import lanes, layout
from gbe_agents.td.gradient.layout import Records, Settings, Span, State
from gbe_agents.td.horde import Horde
from gbe_agents.td.traces import rows
from gbe_agents.td.traces.steps import require_discrete
from gbe_gym.data import checks

# Steps. More leave the cache, and with a power of 2 all lanes' rows would compete for one part of it.
SCHEDULED_AT_ONCE = 10_000
RECORDED_AT_ONCE = 2**22  # weights


class Plan(NamedTuple):
    """What every run does. `times` count the steps that are learned before each error is measured."""

    asked: Asked
    times: np.ndarray
    steps: int
    seed: int
    n_settings: int
    blocks: list[Block]
    others: dict[int, Setting]


class Result(NamedTuple):
    """Of one run. `errors` are by setting and time; `weights`, if kept, also by prediction and feature."""

    errors: np.ndarray
    weights: np.ndarray | None


def run_all(plan: Plan, sources: dict[int, Any]) -> list[Result]:
    """Make the runs with these numbers. They go through each block together, so that its schedules are called once."""
    runs = [
        Experience(source(number) if callable(source) else source, plan.asked, plan.steps, plan.seed + number)
        for number, source in sources.items()
    ]
    results = [_empty(plan, run) for run in runs]
    for block in plan.blocks:
        _run_block(block, plan.times, runs, results)
    for run, (errors, weights) in zip(runs, results, strict=True):
        for place, setting in plan.others.items():
            _run_alone(setting, plan.times, run, errors[place], None if weights is None else weights[place])
        has_diverged = np.logical_or.accumulate(np.isinf(errors), axis=1)
        errors *= 1 / len(run.judges) if run.has_truth else np.nan
        errors[has_diverged] = np.inf
        if weights is not None:
            weights[has_diverged] = np.nan
    return results


def _empty(plan: Plan, run: Experience) -> Result:
    shape = plan.n_settings, len(plan.times), len(run.judges), rows.width(run.table)
    if plan.asked.keep_weights:
        checks.fits_in_memory(8.0 * np.prod(shape, dtype=float), "A run's weights", "Pass fewer settings or points.")
    return Result(np.zeros(shape[:2]), np.zeros(shape) if plan.asked.keep_weights else None)


def _run_block(block: Block, times: np.ndarray, runs: list[Experience], results: list[Result]) -> None:
    points_at_once = max(RECORDED_AT_ONCE // (block.width * max(rows.width(run.table) for run in runs)), 1)
    edges = {0, times[-1], *times[points_at_once - 1 :: points_at_once]}
    edges |= set(range(0, times[-1], SCHEDULED_AT_ONCE)) if block.is_scheduled else set()
    ordered = np.array(sorted(edges))
    learners = [_BlockOnRun(block, run, ordered, len(times)) for run in runs]
    for first, stop in itertools.pairwise(ordered.tolist()):
        sizes = tuple(map(lanes.packed, block.step_sizes(first, stop)))
        points = slice(*np.searchsorted(times, [first, stop], side="right"))
        for learner, result in zip(learners, results, strict=True):
            learner.learn(first, stop, sizes, times, points, result.weights)
    for learner, result in zip(learners, results, strict=True):
        result.errors[block.places] = learner.errors.T[: len(block.places)]


class _BlockOnRun:
    """A block's weights for each prediction of one run. `errors` are by time and lane, summed over the predictions."""

    def __init__(self, block: Block, run: Experience, edges: np.ndarray, points: int) -> None:
        self.block, self.run = block, run
        method = block.methods[0]
        form = block.form
        n = rows.width(run.table)
        rule = block.rule(run.scale if None in block.rules else 1.0)
        if np.isfinite(rule[0, 0, 1, : len(block.places)]).any():
            require_discrete(run.data, "A rule on the target's probability, such as TreeBackup or ABQ,")
        switches = method._switches(rule[..., : len(block.places)], False, stops_diverging=False)
        self.switches = tuple(switches)
        self.rule = lanes.packed(rule)
        self.constants = lanes.packed(block.constants)
        update = method._update
        skips = update.needs_ratio, update.rests_without_ratio, update.rests_without_interest
        skips = skips if form.is_lean else (False, False, False)
        self.paths = [run.path(number, skips, edges) for number in range(len(run.judges))]
        self.states = _first_states(block, n, len(run.judges))
        self.errors = lanes.zeros(points, block.width, dtype=block.dtype)
        self.loop = update.loop(form, switches, run.table, self.states[0][0], self.rule)

    def learn(self, first: int, stop: int, sizes: Any, times: np.ndarray, points: slice, weights: Any) -> None:
        """Learn from steps `first` to `stop`, among which lie these `points` of the times."""
        block, table = self.block, self.run.table
        thetas = lanes.zeros(len(times[points]), rows.width(table), block.width, dtype=block.dtype)
        recorded = lanes.packed(thetas)
        errors = lanes.packed(self.errors[points])
        records = tuple(Records(times[points], recorded, recorded[:0, None]))
        settings = tuple(Settings(self.rule, sizes[0], sizes[1], self.constants))
        for number, ((path, signals), state) in enumerate(zip(self.paths, self.states, strict=True)):
            low, high = path[0].searchsorted([first + 1, stop + 1]).tolist()
            self.loop(table, path, signals, settings, self.switches, tuple(Span(low, high, first, 0)), state, records)
            add_errors(*self.run.judges[number], recorded, errors)
            if weights is not None:
                weights[block.places, points, number] = thetas.transpose(2, 0, 1)[: len(block.places)]


def _first_states(block: Block, n: int, predictions: int) -> list[Any]:
    """Return a `State` for each prediction, as a plain tuple."""
    thetas = np.zeros((block.width, n))
    for lane, method in enumerate(block.methods):
        if method.theta0 is not None:
            thetas[lane] = method._theta(n)
    kept = layout.X + 1 if block.form.is_lean else layout.VECTORS
    vectors, scalars = layout.first_weights(np.tile(thetas, (predictions, 1)), block.width, block.dtype, kept)
    scalars[:, [layout.ALPHA_FACTOR, layout.ETA_FACTOR]] = 1
    count = block.form.traces + block.form.is_hybrid
    links, traces = (
        lanes.zeros(predictions, count, size, block.width, dtype=block.dtype) for size in (layout.LINKS, n)
    )
    support = np.zeros((predictions, n + 1), np.uint32)
    places = np.zeros((predictions, n), np.uint32)
    arrays = *map(lanes.packed, (vectors, scalars, links, traces)), support, places
    return [tuple(State(*own)) for own in zip(*arrays, strict=True)]


def _run_alone(setting: Setting, times: np.ndarray, run: Experience, errors: np.ndarray, weights: Any) -> None:
    """For LSTD, default steps, and rules that are no plain numbers."""
    keywords: dict[str, Any] = {"features": run.features, "method": setting[0], "trace": setting[1]}
    learner = Horde(predictions=run.predictions, **keywords) if run.predictions else GBEAgent(**keywords)
    for point, (first, stop) in enumerate(itertools.pairwise([0, *times])):
        try:
            theta = learner.update(run.data[first:stop]).theta
        except ArithmeticError:
            errors[point:] = np.inf
            return
        thetas = np.array(list(theta.values()) if isinstance(theta, dict) else [theta])
        for judge, own in zip(run.judges, thetas, strict=True):
            add_errors(*judge, own[None], errors[point : point + 1])
        if weights is not None:
            weights[point] = thetas
