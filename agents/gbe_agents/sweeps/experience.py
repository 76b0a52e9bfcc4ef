"""One run's experience, made ready for every setting."""

import threading
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gbe_agents.inference.task import Task
from gbe_agents.sweeps.judging import Judge
from gbe_agents.td.acting import plain_rows
from gbe_agents.td.completion import completed
from gbe_agents.td.environment import make_task
from gbe_agents.td.gradient.layout import Path, Signals
from gbe_agents.td.predictions import Predicted, Yardstick, own_visits, predictions_of
from gbe_agents.td.stream.calibration import CALIBRATION_ROWS
from gbe_agents.td.tally.sample import Sample
from gbe_agents.td.traces import rows
from gbe_agents.td.traces.returns import sums_behind
from gbe_agents.td.traces.steps import NO_BEHAVIOR
from gbe_gym.collection.runners import make_runner
from gbe_gym.collection.wrappers import Environment, InspectedEnv
from gbe_gym.data import batches, checks
from gbe_gym.data.episodes import boundaries
from gbe_gym.data.lookup import SortedKeys
from gbe_gym.data.transitions import Transitions, concatenate, with_columns
from gbe_gym.features import default_features
from gbe_gym.features.tabular import Catalogue, exact_rows
from gbe_gym.policies.example import Example
from gbe_gym.prediction import Prediction

NO_TRUTH = (
    "sweep needs true values: an environment that knows them for this target and discount, or true_values= "
    "(--true-values). For measures of your own, pass keep_weights=True."
)
_ACTING = threading.Lock()  # runs that are threads may share one environment


class Asked(NamedTuple):
    """The keywords of `sweep` that say what is learned."""

    features: Any
    target: Any
    behavior: Any
    gamma: Any
    true_values: Any
    keep_weights: bool


class Experience:
    """Some rows, their features, and what is predicted from them.

    Attributes:
        predictions: The environment's own, if they are what is learned. Otherwise `data` are complete in themselves.
        table: The features, of which `rows` and `next_rows` give each step's.
        judges: One for each prediction.
    """

    def __init__(self, source: Environment | Transitions, asked: Asked, steps: int, seed: int) -> None:
        inspected = None if isinstance(source, Transitions) else InspectedEnv(source)
        settings = Task(features=asked.features, gamma=asked.gamma, true_values=asked.true_values)
        task = make_task(inspected, asked.target, asked.behavior, settings)
        if isinstance(source, Transitions):
            if len(source) < steps:
                raise ValueError(f"A run has {len(source):,} transitions, which are fewer than its {steps:,} steps.")
            data = plain_rows(source[:steps], "sweep")
            task = task.tried_on(Example.of_log(data))
        else:
            assert inspected is not None
            data, task = _collected(inspected, task, steps, seed)
        self.has_truth = task.true_values is not None
        if not (self.has_truth or asked.keep_weights):
            raise ValueError(NO_TRUTH)
        self.predictions: dict[Any, Prediction] = {}
        if self.has_truth and asked.target is asked.gamma is asked.true_values is None:
            self.predictions = predictions_of(inspected, None)
        self.data = data if self.predictions else completed(data, task)
        if self.data.behavior_probs is None:
            raise ValueError(NO_BEHAVIOR)
        self._cuts = boundaries(data, None).cuts
        self._set_features(task.features, asked.keep_weights)
        self.judges = list(self._judges(task, own_visits(inspected, task)))
        self._paths: dict[tuple[Any, ...], tuple[Any, Any]] = {}

    @cached_property
    def scale(self) -> float:
        """The root mean square of |phi| in the first rows, as an agent finds it."""
        first = rows.as_matrix(self.table)[self.rows[:CALIBRATION_ROWS]]
        return float(np.sqrt((first * first).sum() / first.shape[0])) or 1.0

    def path(self, prediction: int, skips: tuple[bool, bool, bool], edges: np.ndarray) -> tuple[Any, Any]:
        """Return a prediction's `Path` and `Signals`, as plain tuples, without the steps that would move nothing.

        `skips` says whether a ratio of 0 ends the traces, whether such a step is left out, and whether one with no
        interest and no trace is. The steps on both sides of the `edges` stay.
        """
        key = prediction, skips, edges.tobytes()
        if key not in self._paths:
            self._paths[key] = self._path(self._signals[prediction], skips, edges)
        return self._paths[key]

    def _path(self, signals: Signals, skips: tuple[bool, bool, bool], edges: np.ndarray) -> tuple[Any, Any]:
        ends_at_zero, rests_at_zero, rests_when_idle = skips
        data, has_ratio = self.data, signals.ratios > 0
        carries = (signals.discounts > 0) & ~data.terminated & (has_ratio if ends_at_zero else True)
        goes_on = np.append(False, carries[:-1]) & ~self._cuts
        is_kept = has_ratio.copy() if rests_at_zero else np.ones(len(data), bool)
        if rests_when_idle and not signals.interest.all():
            is_kept &= sums_behind(np.broadcast_to(signals.interest > 0, len(data)) * 1.0, 1.0 * goes_on, 0.0) > 0
        is_kept[edges[1:-1]] = is_kept[edges[1:-1] - 1] = True
        kept = np.flatnonzero(is_kept)
        cuts = ~goes_on[kept] | (np.diff(kept, prepend=-2) > 1)
        stops = data.truncated[kept] | np.append(self._cuts[1:], False)[kept]
        chances = np.asarray(data.behavior_probs)[kept]
        path = Path(kept + 1, self.rows[kept], self.next_rows[kept], cuts, stops, data.terminated[kept], chances)
        return tuple(path), tuple(column[kept] if len(column) > 1 else column for column in signals)

    @cached_property
    def _signals(self) -> list[Signals]:
        data, predicted = self.data, Predicted(self.data, {})
        columns: list[tuple[Any, ...]] = [
            (
                predicted.target_probs(one),
                predicted.discounts(one),
                predicted.rewards(one, name),
                predicted.interest(one),
            )
            for name, one in self.predictions.items()
        ]
        signals = []
        for probs, *others in columns or [(data.target_probs, data.discounts, data.rewards, np.ones(1))]:
            with np.errstate(over="ignore"):
                ratios = probs / data.behavior_probs
            checks.finite(ratios, "target_probs / behavior_probs", data.source.where)
            signals.append(Signals(ratios, ratios, *others))
        return signals

    def _set_features(self, features: Any, must_be_known: bool) -> None:
        """Each distinct discrete state is coded once, and so is a next observation that is the next row's own."""
        data = self.data
        apart = np.flatnonzero(np.append(self._cuts[1:], True) & ~data.terminated)
        states = batches.concatenate([data.observations, batches.take(data.next_observations, apart)])
        following = np.minimum(np.arange(1, len(data) + 1), len(data) - 1)
        following[apart] = len(data) + np.arange(len(apart))
        numbers = np.arange(batches.length(states))
        if isinstance(states, np.ndarray) and states.ndim == 1 and states.dtype.kind in "iu":
            distinct = np.unique(states)
            states, numbers = distinct, SortedKeys(distinct).places(states)
        if features is None and must_be_known:
            raise ValueError("keep_weights needs features=, since the default ones differ from run to run.")
        features = features or default_features(data[:CALIBRATION_ROWS].observations)
        self.features = features.including(exact_rows(states)) if isinstance(features, Catalogue) else features
        first = rows.feature_table(self.features, batches.take(states, slice(1)), checks.row_number)
        size = 12.0 * batches.length(states) * len(rows.one_row(first, 0)[1])
        checks.fits_in_memory(2 * size, "The features of a run", "Pass fewer steps, or fewer features.")
        table = rows.feature_table(self.features, states, checks.row_number)
        is_mostly_zero = isinstance(table, np.ndarray) and np.count_nonzero(table) <= table.size / 2
        self.table = rows.as_sparse(table) if is_mostly_zero else table
        self.rows = numbers[: len(data)].astype(np.uint32)
        self.next_rows = numbers[following].astype(np.uint32)

    def _judges(self, task: Task, own: tuple[batches.Batch, np.ndarray] | None) -> Iterator[Judge]:
        """Where the environment has no weights of its own, a sample of the run's states stands in."""
        observations = self.data.observations
        states, visits = own or (Sample.like(observations).offer(observations, 0).observations, None)
        features = rows.feature_table(self.features, states, checks.row_number)
        truth = task.true_values or (lambda states: np.zeros(batches.length(states)))  # which still shows divergence
        known = [(one.true_values, one.interest) for one in self.predictions.values()] or [(truth, None)]
        for true_values, interest in known:
            yardstick = Yardstick.of(true_values, interest, states, visits)
            yield Judge.of(features, yardstick, float(np.abs(self.data.rewards).max()))


def _collected(inspected: InspectedEnv, task: Task, steps: int, seed: int) -> tuple[Transitions, Task]:
    """Return the rows that `collect` would, and the task with its target tried and only the truth that still holds."""
    with _ACTING:
        runner = make_runner(inspected, task.behavior, seed)
        if task.target is None:
            raise ValueError("There is no target policy to evaluate. Pass target=.")
        task = replace(task, targets={"target": runner.policy(task.target, "target")})
        parts = list(runner.take(steps).values())
    data = parts[0] if len(parts) == 1 else concatenate(parts)
    if "true_values" in task.borrowed and not inspected.has_truth:
        task = replace(task, true_values=None)
    return (data if task.gamma is None or "gamma" in task.borrowed else with_columns(data, discounts=None)), task
