"""A run of format version 3, as today's. It held rows of the log, and kept the traces apart from the learner."""

import math

import numpy as np

from gbe_agents.inference.task import Task
from gbe_agents.td.counts.learner import CountsLearner
from gbe_agents.td.gradient import layout
from gbe_agents.td.gradient.methods import Gradient
from gbe_agents.td.gradient.weights import GradientWeights
from gbe_agents.td.lstd.sums import LSTDSums
from gbe_agents.td.method import MOST_BLOCKS, Learner, LinearMethod
from gbe_agents.td.saving.schema import Earlier
from gbe_agents.td.stream.run import Run, StreamState
from gbe_agents.td.tally.statistics import EpisodeStatistics
from gbe_agents.td.traces import rows
from gbe_agents.td.traces.rules import Rule
from gbe_gym.data import checks
from gbe_gym.data.episodes import Tail, digest_of
from gbe_gym.data.transitions import concatenate


def upgraded(old: Earlier, method: LinearMethod, of_actions: bool) -> Run:
    rule = old.rule.rule if isinstance(old.rule, Earlier) else old.rule  # ETD and HTD wrapped theirs
    learner = old.learner
    if isinstance(method, Gradient):
        learner = _weights(old, method, rule, of_actions)
    elif old.journal is not None:
        learner = _replayed(old, method)
    elif isinstance(sums := learner.ladder if isinstance(learner, CountsLearner) else learner, LSTDSums):
        sums.traces = {number: lane.trace for number, lane in old.lanes.items()}
    run = Run(old.features, rule, learner, old.tally, old.sample, old.source, old.stride, old.audit)
    run.position, run.own_problem, run.returns = old.position, old.own_problem, old.returns
    for number, lane in old.lanes.items():
        tail = lane.tail and Tail(digest_of(lane.tail.next_observation), lane.tail.ended)
        run.streams[number] = StreamState(tail, lane.episode, lane.trail)
    if old.example is not None:
        run.actions = np.round(old.example.actions[:1], 1)
    return run


def _replayed(old: Earlier, method: LinearMethod) -> Learner:
    """An early agent's file held its completed rows in place of LSTD's sums."""
    task = Task(features=old.features)
    width = old.tally.vectors.shape[1]
    learner = method._start(width, old.rule, task, 1.0, [])
    run = Run(
        old.features, old.rule, learner, EpisodeStatistics(np.zeros((4, width))), old.sample, old.source, old.stride
    )
    data = concatenate(old.journal.parts)
    for stream, block, length in old.journal.stretches:
        learner.prepare(block * MOST_BLOCKS)
        run.add(data[run.position : run.position + length], stream, task, method)
    return learner


def _weights(old: Earlier, method: Gradient, rule: Rule, of_actions: bool) -> GradientWeights:
    was = old.learner
    weights = GradientWeights.first(method, was.vectors.shape[1], 1)
    weights.vectors[0, :, :, 0] = was.vectors[: layout.VECTORS]
    weights.scalars[0, : len(was.scalars), 0] = was.scalars
    weights.scalars[0, layout.MOMENTS :, 0] = was.moments
    weights.default_steps[:], weights.step_factors, weights.history = was.default_step, was.pace, was.course
    weights.set_factors()
    for number, lane in old.lanes.items():
        trace, traces = lane.trace, weights.traces_of(number, rule)
        traces.values = trace.values.T[None, :, :, None].copy()
        traces.support = np.append(trace.columns, len(trace.columns)).astype(np.uint32)[None]
        links = traces.links[0, :, :, 0].T
        links[layout.GAIN], links[layout.SQUARED_NORM] = trace.gain, (trace.values**2).sum(axis=0)
        links[layout.LIMIT] = np.where(trace.limit < 1e150, trace.limit, math.inf)
        with np.errstate(all="ignore"):
            links[layout.CARRY] = np.fmin(trace.gain, trace.limit / np.sqrt(links[layout.SQUARED_NORM]))
        links[[layout.EXPECTED, layout.OWED, layout.VALUE_TRACE]] = was.pending[number]
        if method._is_emphatic:
            follow_on, plain, decay = trace.memories[0]
            links[layout.FOLLOW_ON] = follow_on * decay
            links[layout.LAMBDA] = trace.gain / (plain or math.inf)
        else:
            traces.memories = trace.memories
        if not (of_actions or lane.tail.ended):
            table = rows.feature_table(old.features, lane.tail.next_observation, checks.row_number)
            traces.next_features = rows.one_row(table, 0)
    return weights
