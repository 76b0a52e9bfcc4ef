"""Turning a rule into the numbers that link each step's trace to the one before."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from gbe_agents.td.traces import rows
from gbe_agents.td.traces.recursion import step_trace
from gbe_agents.td.traces.rules import Composite, Custom, Emphatic, Hybrid, Ladder, Rule, Scaling, Step, count_traces
from gbe_agents.td.traces.steps import NO_BEHAVIOR, Steps
from gbe_gym.data import batches
from gbe_gym.data.transitions import with_columns


@dataclass
class TraceState:
    """The traces of one stream after its last row, and that row's share of the next link."""

    columns: np.ndarray  # the support
    values: np.ndarray  # (support, traces)
    gain: np.ndarray
    limit: np.ndarray
    discount: float
    memories: list[Any]

    @classmethod
    def empty(cls, count: int) -> "TraceState":
        return cls(
            np.zeros(0, np.uint32),
            np.zeros((0, count)),
            np.zeros(count),
            np.zeros(count),
            0.0,
            [None] * count,
        )

    def dense(self, width: int) -> np.ndarray:
        traces = np.zeros((self.values.shape[1], width))
        traces[:, self.columns] = self.values.T
        return traces


class TraceCoefficients(NamedTuple):
    """The arguments and the records of the recursion; see `recursion`."""

    gain: np.ndarray
    limit: np.ndarray
    feed: np.ndarray
    cuts: np.ndarray
    carries: np.ndarray
    norms: np.ndarray


def make_coefficients(rule: Rule, steps: Steps, state: TraceState) -> TraceCoefficients:
    """The links into each row and past the last one. Moves the state's share of the next link forward."""
    if steps.ratios is None and not steps.of_actions:
        raise ValueError(NO_BEHAVIOR)
    discounts = steps.discounts * ~steps.data.truncated
    count = len(state.gain)
    if isinstance(rule, Ladder):
        gain = _gain(steps, steps.rho, discounts, state.gain[0])[None]
        limit = np.array(rule.bounds, dtype=np.float64)[:, None]
        feed = steps.interest[None]
    else:
        gains = []
        limits = []
        feeds = []
        for k, (part, weight) in enumerate(components(rule, steps, steps.interest)):
            if isinstance(part, Custom):
                gains.append(_custom_gain(part, steps, discounts, weight, state, k))
                limits.append(np.full(1, np.inf))
            else:
                ratio, beta, bound = part._factors(steps)
                if isinstance(rule, Hybrid) and k == 1:
                    ratio = _without_importance(part, steps)
                gains.append(_gain(steps, ratio, beta * discounts, state.gain[k]))
                most = np.atleast_1d(beta * np.minimum(bound, np.finfo(float).max))  # 0 * inf would be NaN
                varies = any(map(callable, vars(part).values()))
                limits.append(np.append(state.limit[k], np.broadcast_to(most, len(steps))) if varies else most)
            feeds.append(weight)
        gain = _side_by_side(gains)
        limit = _side_by_side(limits)
        feed = _side_by_side(feeds)
    if isinstance(rule, Emphatic):
        feed = _emphasis(rule, steps, discounts, gain[0], state)[None]
    state.gain = np.resize(gain[:, -1], count)
    state.limit = limit[:, -1].copy()
    state.discount = float(discounts[-1])
    norms = np.empty((len(steps) + 1, count))
    norms[0] = np.sqrt((state.values**2).sum(axis=0))
    return TraceCoefficients(gain, limit, feed, steps.boundaries.cuts, np.empty_like(norms), norms)


def plain_gain(steps: Steps) -> np.ndarray:
    """The gain where lambda is 1. A carry divided by this is lambda."""
    return _gain(steps, steps.rho, steps.discounts * ~steps.data.truncated, 0.0)


def _gain(steps: Steps, ratio: np.ndarray, decay: np.ndarray, before: float) -> np.ndarray:
    """State values carry the trace by the last action's ratio, and action values by the current one's."""
    gain = np.empty(len(steps) + 1)
    gain[0], gain[1:] = before, decay
    gain[slice(-1) if steps.of_actions else slice(1, None)] *= ratio
    return gain


def _side_by_side(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0][None] if len(parts) == 1 else np.array(np.broadcast_arrays(*parts))


def components(rule: Any, steps: Steps, feed: np.ndarray) -> Iterator[tuple[Any, np.ndarray]]:
    """Each single rule within a rule, and the weight with which each row's features enter its trace."""
    if isinstance(rule, Composite):
        sets = rule._sets(steps)
        for index, part in enumerate(rule.rules):
            yield from components(part, steps, feed * (sets == index))
    elif isinstance(rule, Emphatic | Hybrid):
        yield from [(rule.rule, feed)] * count_traces(rule)
    else:
        yield rule, feed


def _emphasis(rule: Emphatic, steps: Steps, discounts: np.ndarray, gain: np.ndarray, state: TraceState) -> np.ndarray:
    """Return M = lambda * interest + (1 - lambda) * F, where lambda is the rule's before any bound on its trace.

    The state's memory holds the last F, and the last row's shares of the next links.
    """
    last, plain_before, decay_before = state.memories[0] or (0.0, 0.0, 0.0)
    plain = _gain(steps, steps.rho, discounts, plain_before)
    decay = _gain(steps, steps.rho, discounts if rule.beta is None else rule.beta * (discounts > 0), decay_before)
    interest = np.broadcast_to(steps.interest, len(steps))
    follow_on = _follow_on(decay[:-1] * ~steps.boundaries.cuts, np.ascontiguousarray(interest), float(rule.bound), last)
    state.memories[0] = float(follow_on[-1]), float(plain[-1]), float(decay[-1])
    lam = np.divide(gain[:-1], plain[:-1], out=np.zeros(len(steps)), where=plain[:-1] > 0)
    return np.asarray(lam * interest + (1 - lam) * follow_on)


@njit(cache=True)
def _follow_on(decay: np.ndarray, interest: np.ndarray, bound: float, last: float) -> np.ndarray:
    follow_on = np.empty(len(decay))
    for t in range(len(decay)):
        last = follow_on[t] = min(decay[t] * last, bound) + interest[t]
    return follow_on


def _without_importance(rule: Scaling, steps: Steps) -> np.ndarray:
    """Return what the rule carries its trace by, over the ratio. Where that is 0, it is the limit."""
    behavior = np.asarray(steps.data.behavior_probs)
    ratios = np.maximum(steps.rho, 1e-12)
    nudged = replace(steps, data=with_columns(steps.data, target_probs=ratios * behavior), ratios=ratios)
    return np.asarray(rule._factors(nudged).ratio / ratios)


def _custom_gain(
    rule: Custom, steps: Steps, discounts: np.ndarray, feed: np.ndarray, state: TraceState, k: int
) -> np.ndarray:
    """Walk through the rows with a trace of this rule's own, asking it for each lambda."""
    data, cuts, rho = steps.data, steps.boundaries.cuts, steps.rho
    gain = _gain(steps, rho, discounts, state.gain[k])
    trace = state.dense(rows.width(steps.table))[k]
    memory = copy.deepcopy(state.memories[k])
    observations = data.observations if steps.of_actions else data.next_observations

    def lam(t: int, discount: float) -> float:
        nonlocal memory
        step = Step(batches.apply(lambda leaf: leaf[t], observations), data.actions[t], rho[t], discount)
        if rule.memory is not None:
            memory = rule.memory(memory, step)
        value = float(rule.lam(step if rule.memory is None and memory is None else memory, trace.copy()))
        if not 0 <= value <= 1:
            raise ValueError(f"{data.source.where(t)}: lam is {value:g}. It must lie in [0, 1].")
        return value

    for t, weight in enumerate(np.broadcast_to(feed, len(steps))):
        if cuts[t]:
            memory = copy.deepcopy(rule.initial)
        elif steps.of_actions:
            gain[t] *= lam(t, discounts[t - 1] if t else state.discount)
        trace = step_trace(trace, 0.0 if cuts[t] else gain[t], steps.table, t, weight)
        if not (steps.of_actions or data.terminated[t] or data.truncated[t]):
            gain[t + 1] *= lam(t, discounts[t])
    state.memories[k] = memory
    return gain
