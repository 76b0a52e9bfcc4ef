"""A linear system with quadratic costs, whose values under a linear policy are exact."""

from functools import cache

import numpy as np

from gbe_gym import Transitions

A, B, NOISE = np.array([[0.9, 0.2], [-0.1, 0.9]]), np.array([[0.0], [0.5]]), 0.1
GAINS = {"good": np.array([[-0.4, -0.8]]), "weak": np.array([[0.0, -0.15]])}
EXPLORATION = 0.7


def linear(gain):
    return lambda states: states @ gain.T


POLICIES = {name: linear(gain) for name, gain in GAINS.items()}


@cache
def system_log(episodes=200, length=20, exploration=EXPLORATION, seed=0):
    """Episodes that a time limit cuts off, with no probabilities."""
    rng = np.random.default_rng(seed)
    states, actions = np.zeros((episodes, length + 1, 2)), np.zeros((episodes, length, 1))
    states[:, 0] = rng.normal(size=(episodes, 2))
    for t in range(length):
        actions[:, t] = states[:, t] @ [[-0.2], [-0.5]] + exploration * rng.normal(size=(episodes, 1))
        states[:, t + 1] = states[:, t] @ A.T + actions[:, t] @ B.T + NOISE * rng.normal(size=(episodes, 2))
    now, after, actions = states[:, :-1].reshape(-1, 2), states[:, 1:].reshape(-1, 2), actions.reshape(-1, 1)
    rewards, steps = -(now**2).sum(axis=1) - 0.1 * actions[:, 0] ** 2, np.arange(len(now))
    return Transitions(now, actions, rewards, after, steps < 0, steps % length == length - 1, None, None)


def exact(data, gain, gamma=1.0, horizon=500):
    """The mean over the logged starts, by following the state's second moment."""
    starts = data.observations[data.episode_starts]
    moment, closed, total = starts.T @ starts / len(starts), A + B @ gain, 0.0
    for t in range(horizon):
        total -= gamma**t * np.trace(moment @ (np.eye(2) + 0.1 * gain.T @ gain))
        moment = closed @ moment @ closed.T + NOISE**2 * np.eye(2)
    return total
