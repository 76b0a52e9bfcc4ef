"""A linear method's answer to a question: one pass over the data for each target."""

from dataclasses import replace
from typing import Any

import numpy as np

from gbe_agents.linear.environment import make_task
from gbe_agents.linear.learners.base import LinearMethod
from gbe_agents.linear.solutions import solve
from gbe_agents.linear.solutions.base import Reading
from gbe_agents.linear.stream.calibration import CALIBRATION_ROWS, is_table
from gbe_agents.linear.stream.estimator import StreamingEstimator
from gbe_agents.linear.stream.shards import sum_shards
from gbe_agents.linear.stream.state import LearningState
from gbe_agents.seam.dataset import Dataset
from gbe_agents.seam.estimate import Estimates, Interval, unpaired_difference
from gbe_agents.seam.question import Question
from gbe_agents.traces import rows
from gbe_agents.traces.behavior import SAMPLE_ROWS, EstimatedBehavior
from gbe_agents.traces.rules import Auto, TreeBackup
from gbe_agents.traces.task import PredictionTask
from gbe_gym.data import batches, checks, policy_calls
from gbe_gym.data.transitions import is_discrete
from gbe_gym.features.defaults import catalogue_of, look_like_images, refitted, refuse_images
from gbe_gym.features.smooth import Standardizer

NO_DENSITY = (
    "{}: there are no behavior_probs, which the linear methods need unless the actions are discrete. If the column "
    "has another name, pass --column behavior_probs=NAME."
)
NO_HORIZON = (
    "horizon needs discrete states and actions on the linear path, and conflicts with any trace, features or "
    "method there but the defaults."
)


def refusal(method: LinearMethod, data: Dataset, question: Question) -> str | None:
    first = data.first
    if any(one is not None and not policy_calls.has_ratio(one, first.actions) for one in question.targets.values()):
        return policy_calls.NO_RATIO.format(name="target")
    if first.behavior_probs is None and not is_discrete(first.actions):
        return NO_DENSITY.format(first._source.name or "The data")
    return NO_HORIZON if question.horizon is not None and not _is_table(method, data, question) else None


def estimate(method: LinearMethod, data: Dataset, question: Question) -> Estimates:
    values, rule, features, behavior = question.values, question.trace, question.features, None
    unknown = data.first.behavior_probs is None
    if unknown and isinstance(rule, TreeBackup) and all(map(policy_calls.has_distribution, question.targets.values())):
        values = "action"  # which needs no ratio
    elif (unknown or question.horizon) and _is_table(method, data, question):
        values = "state"
    elif unknown:
        behavior = _estimated_behavior(data, question)
    readings: dict[str, Reading] = {}
    for name, target in question.targets.items():
        given = {"gamma": question.gamma, "target": target, "behavior": behavior, "true_values": None}
        task = replace(make_task(None, values, None, features=features, **given), horizon=question.horizon)
        run = _learn(method, data, task, question)
        if features is None and data.repeatable and run.position > CALIBRATION_ROWS:
            features = refitted(
                run.features, data.head(CALIBRATION_ROWS).observations, run.sample.observations, question.seed or 0
            )
            run = run if features is None else _learn(method, data, replace(task, features=features), question)
        readings[name] = solve(run, task).read(question.start)

    def difference(one: str, other: str) -> Interval:
        (first, noise), (second, other_noise) = readings[one], readings[other]
        if noise is None or type(noise) is not type(other_noise):
            return unpaired_difference(first, second)
        return noise.difference(other_noise)

    return Estimates({name: reading.estimate for name, reading in readings.items()}, difference)


def _learn(method: LinearMethod, data: Dataset, task: PredictionTask, question: Question) -> LearningState:
    estimator = StreamingEstimator(task, method, question.trace, question.seed)
    if data.sharding is not None and method._sums_shards:
        with data.sharding() as (shards, mapper):
            data.restart()
            return sum_shards(estimator, data, shards, mapper)
    estimator.update((0, chunk) for chunk in data)
    return estimator.current()


def _is_table(method: LinearMethod, data: Dataset, question: Question) -> bool:
    features: Any = question.features
    if features is None and not look_like_images(batches.shapes(data.first.observations)):
        features = catalogue_of(data.head(CALIBRATION_ROWS).observations)
    return is_table(features, data.first, PredictionTask(), method, question.trace or Auto())


def _estimated_behavior(data: Dataset, question: Question) -> EstimatedBehavior:
    """Images go through the features. Other observations are read as they are, with indicators for labels."""
    sample, features = data.sample(SAMPLE_ROWS), question.features
    if not look_like_images(batches.shapes(sample.observations)):
        features = Standardizer.fit(sample.observations)
    elif features is None:
        refuse_images(batches.shapes(sample.observations))

    def inputs(observations: batches.Batch) -> np.ndarray:
        table = rows.as_matrix(rows.feature_table(features, observations, checks.row_number))
        return table if isinstance(table, np.ndarray) else table.toarray()

    return EstimatedBehavior(sample.observations, sample.actions, inputs, question.seed or 0)
