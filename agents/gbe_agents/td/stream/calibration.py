"""Working out the defaults from the first rows: features, the scale of the bounds, and step sizes."""

from collections.abc import Iterator

import numpy as np

from gbe_agents.inference.task import Task
from gbe_agents.td.completion import completed
from gbe_agents.td.method import LinearMethod
from gbe_agents.td.stream.preparation import make_steps, stretches
from gbe_agents.td.stream.run import Run
from gbe_agents.td.tally.sample import Sample
from gbe_agents.td.tally.statistics import EpisodeStatistics
from gbe_agents.td.traces import rows
from gbe_agents.td.traces.rules import RUNGS, Auto, Ladder, Rule, count_traces
from gbe_agents.td.traces.steps import Steps
from gbe_gym.data import batches
from gbe_gym.data.transitions import Transitions, is_discrete
from gbe_gym.data.types import FeatureMap
from gbe_gym.features import OneHot, default_features
from gbe_gym.features.defaults import FIRST_ROWS
from gbe_gym.features.tabular import Catalogue

CALIBRATION_ROWS = FIRST_ROWS


def needs_calibration(task: Task, method: LinearMethod, rule: Rule | None) -> bool:
    return task.features is None or rule is None or isinstance(rule, Auto) or method._needs_scales


def can_count(
    features: FeatureMap | None, data: Transitions, task: Task, method: LinearMethod, rule: Rule | None
) -> bool:
    """Whether counting transitions answers the task."""
    return counts_suit(task, method, rule) and isinstance(features, OneHot | Catalogue) and is_discrete(data.actions)


def counts_suit(task: Task, method: LinearMethod, rule: Rule | None) -> bool:
    """Whether counting would answer, were the states and the actions discrete."""
    is_plain = task.interest is None and task.values == "state"
    return is_plain and method._can_count and isinstance(rule, Auto | None)


def start_run(
    first: list[Transitions],
    task: Task,
    method: LinearMethod,
    rule: Rule | None,
    seed: int,
) -> Run:
    """An empty run whose defaults suit `first`, the earliest rows."""
    features = task.features
    if features is None:
        features = default_features(batches.concatenate([part.observations for part in first]), seed)
    table = can_count(features, first[0], task, method, rule)
    probe = probe_steps(first[0], task, features, method, rule, table)
    assert probe.features is not None
    features, width = probe.features, rows.width(probe.table)
    stride = _stride(probe, count_traces(rule or method._default_rule(1.0)))

    def prepared() -> Iterator[tuple[int, Steps]]:
        return ((n, steps) for n, part in enumerate(first) for steps in stretches(part, task, features, stride))

    scale, count = 1.0, sum(map(len, first))
    if needs_calibration(task, method, rule):
        squares = sum(rows.column_sums(rows.first_rows(s.table, len(s)), power=2).sum() for _, s in prepared())
        scale = float(np.sqrt(squares / count)) or 1.0
    rule = rule or method._default_rule(scale)
    if isinstance(rule, Auto):
        rule = Ladder(tuple(rung * scale for rung in RUNGS))
    actions = first[0].actions
    return Run(
        features,
        rule,
        method._start_counting(width, rule, task) if table else method._start(width, rule, task, scale, prepared()),
        EpisodeStatistics(np.zeros((4, width))),
        Sample.like(first[0].observations),
        first[0].source.spaces_only(),
        stride,
        actions=actions.mean(axis=0, keepdims=True).round(1)
        if actions.dtype.kind == "f"
        else actions.min(axis=0)[None],
        fitted_rows=count if task.features is None else None,
    )


def probe_steps(
    data: Transitions, task: Task, features: FeatureMap, method: LinearMethod, rule: Rule | None, table: bool
) -> Steps:
    """Prepare one row, and refuse too many features before anything large is made."""
    probe = make_steps(completed(data[:1], task), task, features, None)
    if not table:
        sparse = isinstance(probe.table, rows.Sparse)
        method._check_size(rows.width(probe.table), rule or method._default_rule(1.0), sparse)
    return probe


def _stride(probe: Steps, traces: int) -> int:
    """Enough rows to spread Python's overhead, and few enough to stay near the processor."""
    observed = batches.flatten(probe.data.observations).shape[1]
    if isinstance(probe.table, rows.Sparse):
        return int(np.clip(2**21 // max(observed, len(probe.table.data) * 4, traces * 8), 64, 2**16))
    width = rows.width(probe.table)
    in_cache = np.clip(2**19 // width, 2**10, 2**12 if width > 32 else 2**13)
    return int(np.clip(min(2**22 // (width * (traces + 2)), 2**23 // observed), 1, in_cache))
