"""A shop with three kinds of customer, small enough for every method, whose values are known by dynamic programming."""

from functools import cache

import numpy as np
import polars as pl

from gbe_agents import FQE, LSTD, TDRC, ModelBased
from gbe_agents.choice import METHODS

GAMMA, ENDING = 0.7, 0.25
MOVES = np.array(
    [[[0.6, 0.3, 0.1], [0.2, 0.5, 0.3]], [[0.4, 0.5, 0.1], [0.1, 0.4, 0.5]], [[0.3, 0.3, 0.4], [0.1, 0.2, 0.7]]]
)
PAY = np.array([[1.0, 1.0], [2.0, 3.0], [3.0, 5.0]])
BEHAVIOR = np.array([[0.6, 0.4], [0.5, 0.5], [0.6, 0.4]])
TARGET = np.array([[0.1, 0.9]] * 3)
COST = np.array([[0.0, 1.0]] * 3)


def one_hot(states):
    return np.eye(3)[np.ravel(states).astype(int)]


# By their names in the manual: each method, with the keywords that make it answer.
WAYS = {
    "counts": {"method": LSTD()},
    "lstd": {"method": LSTD(), "features": one_hot},
    "gradient": {"method": TDRC(), "features": one_hot},
    "table": {"method": METHODS["table"]()},
    "model": {"method": ModelBased(updates=400, width=32)},
    "fqe": {"method": FQE(updates=400, width=16)},
}


def chain(policy):
    return (1 - ENDING) * np.einsum("sa,sat->st", policy, MOVES)


def values(policy, paid=PAY, gamma=GAMMA):
    return np.linalg.solve(np.eye(3) - gamma * chain(policy), (policy * paid).sum(axis=1))


def average(policy):
    return values(policy, gamma=1).mean() * ENDING


@cache
def shop_log(episodes=2500, seed=0, policy="behavior"):
    """Each kind of customer starts a third of the episodes."""
    rng = np.random.default_rng(seed)
    chances = BEHAVIOR if policy == "behavior" else TARGET
    ids, states, steps = np.arange(episodes), np.arange(episodes) % 3, []
    while len(ids):
        actions = 1 * (rng.random(len(ids)) < chances[states, 1])
        ended = rng.random(len(ids)) < ENDING
        step = {"episode": ids, "step": len(steps), "state": states, "action": actions, "terminated": ended}
        step |= {"reward": rng.normal(PAY[states, actions], 0.5), "pscore": chances[states, actions]}
        steps.append(pl.DataFrame(step | {"cost": COST[states, actions], "first": ids % 3}))
        following = (rng.random((len(ids), 1)) > MOVES[states, actions].cumsum(axis=1)[:, :2]).sum(axis=1)
        ids, states = ids[~ended], following[~ended]
    return pl.concat(steps).sort("episode", "step")
