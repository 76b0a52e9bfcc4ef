"""Estimating the operator of a rule that looks at the trace, by the stopping time of the paper's section 3.2.

The target runs from (S_0, y_0, e_0) drawn from the behavior's stationary process, and stops at step t with
probability 1 - lambda_t. To draw that start for a given S_0, the behavior's chain is run backwards from it;
the ordinary trace recursion then goes forwards over that past and on into the target's rollout.
"""

import numpy as np

from gbe_agents.inference.task import Task
from gbe_agents.td.stream.preparation import follow
from gbe_agents.td.traces.rules import Rule
from gbe_agents.td.traces.tracing import lambdas
from gbe_agents.theory.outcomes import Outcomes

NEGLECTED = 1e-4  # the discounted weight of what lies beyond the horizon
LONGEST = 5000
ROWS_AT_ONCE = 2**20


class _Draw:
    """Draws an outcome for each of many states at once. With the probability left over it gives -1."""

    def __init__(self, owners: np.ndarray, probabilities: np.ndarray, size: int) -> None:
        rest = np.maximum(1 - np.bincount(owners, probabilities, size), 0)
        rest[rest < 1e-9] = 0
        owners = np.append(owners, np.arange(size))
        probabilities = np.append(probabilities, rest)
        order = np.flatnonzero(probabilities)[np.argsort(owners[probabilities > 0], kind="stable")]
        self.choices = np.where(order < len(owners) - size, order, -1)
        self.sums = np.cumsum(probabilities[order])
        self.edges = np.searchsorted(owners[order], np.arange(size + 1))

    def __call__(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        places = np.searchsorted(self.sums, states + rng.random(len(states)), side="right")
        return self.choices[np.clip(places, self.edges[states], self.edges[states + 1] - 1)]


def simulate(
    outcomes: Outcomes,
    chain: np.ndarray,
    distribution: np.ndarray,
    starts: np.ndarray,
    traces: np.ndarray,
    task: Task,
    rule: Rule,
    rng: np.random.Generator,
) -> np.ndarray:
    """The discounted distribution of the state at the stop, summed over one rollout from each of `starts`.

    `chain` is the target's discounted transition matrix. `traces[s]` says which of the rule's traces sets
    lambda for rollouts from s.
    """
    assert task.features is not None
    size = len(chain)
    horizon = _horizon(chain)
    flow = distribution[outcomes.states] * outcomes.behavior * outcomes.chances * ~outcomes.terminated
    arrivals = np.maximum(distribution, np.bincount(outcomes.following, flow, size))[outcomes.following]
    backward = _Draw(outcomes.following, np.divide(flow, arrivals, out=flow * 0, where=arrivals > 0), size)
    forward = _Draw(outcomes.states, outcomes.target * outcomes.chances, size)
    stops = np.zeros((size, size))
    for batch in np.array_split(starts, 1 + len(starts) * 2 * horizon // ROWS_AT_ONCE):
        past = _walk(backward, outcomes.states, np.zeros_like(outcomes.terminated), batch, horizon, rng)
        future = _walk(forward, outcomes.following, outcomes.terminated, batch, horizon, rng)
        paths = np.hstack([past[:, ::-1], future])
        real = paths >= 0
        data = outcomes.transitions(paths[real], (real.cumsum(axis=1) == 1)[real])
        every = np.concatenate([lambdas(*part) for part in follow(data, task, task.features, rule, 4096)])
        lam = np.zeros(paths.shape)
        lam[real] = np.nan_to_num(every[np.arange(len(every)), np.repeat(traces[batch], real.sum(axis=1))])
        lam = lam[:, horizon:]
        real = real[:, horizon:]
        lam[:, -1] = 0
        discounts = outcomes.discounts[future] * real
        reach = np.cumprod(np.column_stack([np.ones(len(batch)), (lam * discounts)[:, :-1]]), axis=1) * real
        np.add.at(stops, (batch[:, None], outcomes.following[future]), reach * discounts * (1 - lam))
    return stops


def _horizon(chain: np.ndarray) -> int:
    left = np.ones(len(chain))
    for steps in range(1, LONGEST):
        left = chain @ left
        if left.max() < NEGLECTED:
            return steps
    raise ValueError(f"Rollouts of the target would need more than {LONGEST} steps. Use a smaller discount.")


def _walk(
    draw: _Draw,
    leads_to: np.ndarray,
    ends: np.ndarray,
    states: np.ndarray,
    steps: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """The outcomes along one path from each state, padded with -1."""
    paths = np.full((len(states), steps), -1)
    alive = np.arange(len(states))
    for t in range(steps):
        paths[alive, t] = chosen = draw(states, rng)
        goes_on = (chosen >= 0) & ~ends[chosen]
        alive = alive[goes_on]
        states = leads_to[chosen[goes_on]]
    return paths
