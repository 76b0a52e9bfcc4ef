"""One run of a sweep: a stream of experience, and each setting's errors along it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from scipy import sparse

from gbe_agents.inference.task import TARGET, Task
from gbe_agents.sweeps import kernel
from gbe_agents.sweeps.kernel import Judge, Stream
from gbe_agents.sweeps.lanes import Block, Setting
from gbe_agents.td.completion import completed
from gbe_agents.td.horde import Horde
from gbe_agents.td.predictions import Yardstick, as_predicted, predictions_of
from gbe_agents.td.traces import rows
from gbe_agents.td.traces.returns import sums_behind
from gbe_gym import collect
from gbe_gym.collection.wrappers import InspectedEnv
from gbe_gym.data import batches, checks
from gbe_gym.data.episodes import boundaries
from gbe_gym.data.transitions import Transitions
from gbe_gym.data.types import FeatureMap
from gbe_gym.policies.conversion import as_policy
from gbe_gym.prediction import Prediction

EnvSource = gym.Env | Callable[[int], gym.Env]
DIVERGED = 1e6  # times the error of weights that are 0


class Plan(NamedTuple):
    """What every run does. `times` count the steps that are learned before each error is measured."""

    env: EnvSource
    steps: int
    times: np.ndarray
    seed: int
    n_settings: int
    blocks: list[Block]
    others: dict[int, Setting]


def errors_of(plan: Plan, number: int) -> np.ndarray:
    """Return each setting's, shape (settings, times). They are infinite from where it diverged."""
    env = plan.env if isinstance(plan.env, gym.Env) else plan.env(number)
    inspected = InspectedEnv(env)
    if inspected.problem is None or not inspected.has_truth:
        raise ValueError("sweep needs an environment that knows its true values, such as GBERooms-v0.")
    data = collect(env, plan.steps, seed=plan.seed + number)
    errors = np.zeros((plan.n_settings, len(plan.times)))
    if plan.blocks:
        _add_side_by_side(inspected, data, plan, errors)
    for place, setting in plan.others.items():
        errors[place] = _one_by_itself(env, data, setting, plan.times)
    return errors


def _one_by_itself(env: gym.Env, data: Transitions, setting: Setting, times: np.ndarray) -> np.ndarray:
    horde = Horde(env, method=setting[0], trace=setting[1], seed=0)
    errors = np.full(len(times), np.inf)
    for point, (first, stop) in enumerate(zip([0, *times], times, strict=False)):
        try:
            errors[point] = np.mean(list(horde.update(data[first:stop]).errors().values()))
        except ArithmeticError:
            break
    return errors


def _add_side_by_side(inspected: InspectedEnv, data: Transitions, plan: Plan, errors: np.ndarray) -> None:
    problem = inspected.problem
    assert problem is not None
    points, visits = problem.error_weights()
    states, row_numbers = _distinct(batches.concatenate([data.observations, data.next_observations]))
    features = _compressed(problem.features, states)
    at_points = _compressed(problem.features, points)
    predictions = predictions_of(inspected, None)
    for name, prediction in predictions.items():
        yardstick = Yardstick.of(prediction, points, visits)
        judged = at_points[np.flatnonzero(Yardstick.weights_of(prediction, points, visits))]
        streams = _streams(as_predicted(data, name, prediction), prediction, row_numbers)
        used = np.union1d(features[np.union1d(streams.whole.rows, streams.whole.next_rows)].indices, judged.indices)
        own = features[:, used]
        table = own.indptr.astype(np.uint32), own.indices.astype(np.uint32), own.data.astype(np.float32)
        judge = _judge(judged[:, used].toarray(), yardstick, plan.times)
        most = DIVERGED * max(yardstick.error(0 * yardstick.values), 1)
        for places, kind, is_bounded, columns in plan.blocks:
            squares = kernel.squared_errors(
                kind, is_bounded, columns, table, tuple(streams.of_kind(kind)), tuple(judge)
            )
            found = np.sqrt(squares[:, : len(places)].T)
            errors[places] += np.where(np.logical_and.accumulate(found < most, axis=1), found, np.inf) / len(
                predictions
            )


class _Streams(NamedTuple):
    """All the steps at which a trace is alive; the same, where a ratio of 0 ends it; and those with another ratio."""

    whole: Stream
    ending: Stream
    moving: Stream

    def of_kind(self, kind: int) -> Stream:
        if kind == kernel.HTD:
            return self.whole
        return self.moving if kind in (kernel.TD, kernel.ETD) else self.ending


def _streams(data: Transitions, prediction: Prediction, row_numbers: np.ndarray) -> _Streams:
    data = completed(data, Task(targets={TARGET: as_policy(prediction.target, data[:64])}, gamma=prediction.gamma))
    setting = 1.0 if prediction.interest is None else prediction.interest
    interest = checks.per_row(setting, "interest", len(data), np.finfo(float).max, data.source.where, data.observations)
    interest = np.broadcast_to(interest, len(data))
    ratios = np.asarray(data.target_probs) / data.behavior_probs
    discounts = data.discounts * ~data.terminated
    goes_on = np.append(False, discounts[:-1] > 0) & ~boundaries(data, None).cuts
    alive = np.flatnonzero(sums_behind(1.0 * (interest > 0), 1.0 * goes_on, 0.0))
    numbers = (ratios, data.target_probs, data.behavior_probs, discounts, data.rewards, interest)
    whole = Stream(
        alive,
        row_numbers[alive],
        row_numbers[len(data) + alive],
        ~goes_on[alive] | (np.diff(alive, prepend=-2) > 1),
        data.truncated[alive],
        *(np.asarray(column)[alive].astype(np.float32) for column in numbers),
    )
    ending = whole._replace(is_first=whole.is_first | np.append(True, whole.ratios[:-1] == 0)[: len(alive)])
    return _Streams(whole, ending, Stream(*batches.take(tuple(ending), np.flatnonzero(ending.ratios))))


def _judge(features: np.ndarray, yardstick: Yardstick, times: np.ndarray) -> Judge:
    """A QR factorization leaves no more rows than there are features."""
    roots = np.sqrt(yardstick.weights)
    reduced: Any = np.linalg.qr(roots[:, None] * np.column_stack([features, yardstick.values]), "r")
    width = features.shape[1]
    floor = float(np.sum(reduced[width:, -1] ** 2))
    return Judge(
        times, np.ascontiguousarray(reduced[:width, :-1], np.float32), reduced[:width, -1].astype(np.float32), floor
    )


def _distinct(observations: batches.Batch) -> tuple[batches.Batch, np.ndarray]:
    """Return the states whose features are needed, and the number of each observation among them."""
    if isinstance(observations, np.ndarray) and observations.ndim == 1:
        states, numbers = np.unique(observations, return_inverse=True)
        return states, numbers.astype(np.uint32)
    return observations, np.arange(batches.length(observations), dtype=np.uint32)


def _compressed(features: FeatureMap, observations: batches.Batch) -> Any:
    return sparse.csr_array(rows.as_matrix(rows.feature_table(features, observations, checks.row_number)))
