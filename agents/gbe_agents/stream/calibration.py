"""Working out the defaults from the first rows: features, the scale of the bounds, and step sizes."""

from typing import Any

import numpy as np

from gbe_agents.inference.tally import Tally
from gbe_agents.methods.base import Method, Scales
from gbe_agents.steps import rows
from gbe_agents.steps.steps import Steps, make_steps
from gbe_agents.steps.task import Task
from gbe_agents.stream.run import Run
from gbe_agents.stream.sample import Sample
from gbe_agents.traces.rules import RUNGS, Auto, Ladder, Rule, count_traces
from gbe_agents.traces.tracing import follow
from gbe_gym import _batches as batches
from gbe_gym.features import default_features
from gbe_gym.transitions import Source, Transitions

CALIBRATION_ROWS = 4096


def needs_calibration(task: Task, method: Method, rule: Rule | None) -> bool:
    return task.features is None or rule is None or isinstance(rule, Auto) or method._needs_scales


def start_run(first: list[Transitions], task: Task, method: Method, rule: Rule | None, seed: int) -> Run:
    """An empty run whose defaults suit `first`, the earliest rows."""
    features = task.features
    if features is None:
        features = default_features(batches.concatenate([part.observations for part in first]), seed)
    probe = probe_steps(first[0], task, features, method, rule)
    features, width = probe.features, rows.width(probe.table)
    stride = _stride(probe, count_traces(rule or method._default_rule(1.0)))

    scale = trace_scale = 1.0
    if needs_calibration(task, method, rule):
        pieces = (part[start : start + stride] for part in first for start in range(0, len(part), stride))
        prepared = (make_steps(task.complete(piece), task, features, None) for piece in pieces)
        squares = sum(rows.column_sums(rows.first_rows(s.table, len(s)), power=2).sum() for s in prepared)
        scale = float(np.sqrt(squares / sum(map(len, first)))) or 1.0
    rule = rule or method._default_rule(scale)
    if isinstance(rule, Auto):
        rule = Ladder(tuple(rung * scale for rung in RUNGS))
    if method._needs_scales:
        followed = (stretch for part in first for stretch in follow(part, task, features, rule, stride))
        sizes = [np.maximum(steps.weights, 1) * links.norms[1:].sum(axis=1) for steps, links in followed]
        trace_scale = float(np.sqrt(np.mean(np.concatenate(sizes) ** 2)))
    scales = Scales(scale, trace_scale)
    learner = method._start(width, rule, scales)
    given = first[0]._source
    source = Source(observation_start=given.observation_start, action_start=given.action_start)
    return Run(
        features,
        rule,
        learner,
        Tally(np.zeros((4, width))),
        Sample.like(first[0].observations),
        source,
        stride,
    )


def probe_steps(data: Transitions, task: Task, features: Any, method: Method, rule: Rule | None) -> Steps:
    """Prepare one row, and refuse too many features before anything large is made."""
    probe = make_steps(task.complete(data[:1]), task, features, None)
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
