"""Turning a rule into the numbers that link each step's trace to the one before."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gbe_agents.td.traces import rows
from gbe_agents.td.traces.recursion import step_trace
from gbe_agents.td.traces.rules import Composite, Custom, Ladder, Numbers, Rule, Step, TreeBackup, carrying_ratio
from gbe_agents.td.traces.steps import NO_BEHAVIOR, Steps, require_discrete
from gbe_gym.data import batches


@dataclass
class TraceState:
    """The traces of one stream after its last row, and that row's share of the next link."""

    columns: np.ndarray  # the support
    values: np.ndarray  # (support, traces)
    gain: np.ndarray
    limit: np.ndarray
    memories: list[Any]

    @classmethod
    def empty(cls, count: int) -> "TraceState":
        return cls(
            np.zeros(0, np.uint32),
            np.zeros((0, count)),
            np.zeros(count),
            np.zeros(count),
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
        for k, (numbers, share) in enumerate(numbers_of(rule, steps, state)):
            gains.append(_gain(steps, ratios_of(numbers, steps), numbers.lam * discounts, state.gain[k]))
            most = numbers.lam * np.minimum(numbers.bound, np.finfo(float).max)  # 0 * inf would be NaN
            limits.append(np.append(state.limit[k], np.broadcast_to(most, len(steps))) if most.ndim else most[None])
            feeds.append(share * steps.interest)
        gain = _side_by_side(gains)
        limit = _side_by_side(limits)
        feed = _side_by_side(feeds)
    state.gain = np.resize(gain[:, -1], count)
    state.limit = np.resize(limit[:, -1], count)
    norms = np.empty((len(steps) + 1, count))
    norms[0] = np.sqrt((state.values**2).sum(axis=0))
    return TraceCoefficients(gain, limit, feed, steps.boundaries.cuts, np.empty_like(norms), norms)


def numbers_of(rule: Rule, steps: Steps, state: TraceState) -> Iterator[tuple[Numbers, Any]]:
    """For each trace, its rule's numbers and its share of each row's features. Moves `Custom`'s memory forward."""
    for k, (part, share) in enumerate(components(rule, steps)):
        if steps.ratios is None and not (steps.of_actions and isinstance(part, TreeBackup)):
            raise ValueError(NO_BEHAVIOR)
        if isinstance(part, Custom):
            yield _custom_numbers(part, steps, share * steps.interest, state, k), share
            continue
        numbers = part._numbers(steps.data)
        if numbers.psi < math.inf:
            require_discrete(steps.data, type(part).__name__)
        yield numbers, share


def ratios_of(numbers: Numbers, steps: Steps) -> np.ndarray:
    """What the trace is carried by at each row. Without a behavior, the target's probability stands in for rho."""
    pi = np.asarray(steps.data.target_probs)
    rho = pi if steps.ratios is None else steps.ratios
    if numbers.psi == np.min(numbers.cap) == math.inf:
        return rho
    with np.errstate(invalid="ignore"):
        return np.asarray(carrying_ratio(rho, pi, numbers.psi, numbers.cap))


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


def components(rule: Any, steps: Steps, share: Any = 1.0) -> Iterator[tuple[Any, Any]]:
    """Each single rule within a rule, and whether each row's features enter its trace."""
    if isinstance(rule, Composite):
        sets = rule._sets(steps.data)
        for index, part in enumerate(rule.rules):
            yield from components(part, steps, share * (sets == index))
    else:
        yield rule, share


def _custom_numbers(rule: Custom, steps: Steps, feed: np.ndarray, state: TraceState, k: int) -> Numbers:
    """Walk through the rows with a trace of this rule's own, asking it for each lambda."""
    data, cuts, rho = steps.data, steps.boundaries.cuts, steps.rho
    discounts = steps.discounts * ~data.truncated
    gain = _gain(steps, rho, discounts, state.gain[k])
    trace = state.dense(rows.width(steps.table))[k]
    memory = copy.deepcopy(state.memories[k])
    observations = data.observations if steps.of_actions else data.next_observations
    lams = np.ones(len(steps))

    def lam(t: int, discount: float) -> float:
        nonlocal memory
        step = Step(batches.apply(lambda leaf: leaf[t], observations), data.actions[t], rho[t], discount)
        if rule.memory is not None:
            memory = rule.memory(memory, step)
        value = lams[t] = float(rule.lam(step if rule.memory is None and memory is None else memory, trace.copy()))
        if not 0 <= value <= 1:
            raise ValueError(f"{data.source.where(t)}: lam is {value:g}. It must lie in [0, 1].")
        return value

    for t, weight in enumerate(np.broadcast_to(feed, len(steps))):
        if cuts[t]:
            memory = copy.deepcopy(rule.initial)
        elif steps.of_actions:
            gain[t] *= lam(t, discounts[t - 1] if t else state.gain[k])
        trace = step_trace(trace, 0.0 if cuts[t] else gain[t], steps.table, t, weight)
        if not (steps.of_actions or data.terminated[t] or data.truncated[t]):
            gain[t + 1] *= lam(t, discounts[t])
    state.memories[k] = memory
    return Numbers(1.0, cap=lams * rho) if steps.of_actions else Numbers(lams)  # a cap acts at the action's own row
