"""Evaluation problems on Gymnasium's own environments, with true values found without the evaluator."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import gymnasium as gym
import numpy as np

from gbe_gym import Transitions, collect
from gbe_gym.policies import EpsilonGreedy, Gaussian

GAMMA = 0.99
TAXI = "Taxi-v4" if "Taxi-v4" in gym.registry else "Taxi-v3"


@dataclass(frozen=True)
class Stock:
    env_id: str
    target: Any
    behavior: Any
    steps: int

    def collect(self, seed: int, steps: int | None = None) -> Transitions:
        env = gym.make(self.env_id)
        return collect(env, steps or self.steps, target=self.target, behavior=self.behavior, seed=seed)

    def true_value(self, rollouts: int = 2000) -> float:
        """Exact where the environment has a model; else the mean return of the target, with no time limit."""
        if hasattr(gym.make(self.env_id).unwrapped, "P"):
            return exact_value(self.env_id, self.target)
        env = gym.make_vec(self.env_id, rollouts, vectorization_mode="sync", max_episode_steps=10**6)
        rng = np.random.default_rng(1)
        observations: Any = env.reset(seed=0)[0]
        returns, weights = np.zeros(rollouts), np.ones(rollouts)
        while weights.mean() > 2e-4:
            if isinstance(self.target, Gaussian):
                actions = self.target.sample(observations, rng)
            else:
                actions = rng.multinomial(1, self.target(observations)).argmax(axis=1)
            observations, rewards, terminated, _, _ = env.step(actions)
            returns += weights * rewards
            weights *= GAMMA * ~terminated
        return float(returns.mean())


@cache
def tables(env_id: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """P[s, a, s'] without terminations, mean rewards r[s, a], and the start distribution."""
    env: Any = gym.make(env_id).unwrapped
    states, actions = env.observation_space.n, env.action_space.n
    moves, rewards = np.zeros((states, actions, states)), np.zeros((states, actions))
    for state in range(states):
        for action in range(actions):
            for probability, following, reward, terminated in env.P[state][action]:
                moves[state, action, following] += probability * (not terminated)
                rewards[state, action] += probability * reward
    return moves, rewards, env.initial_state_distrib


def _chain(env_id: str, policy: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    moves, rewards, start = tables(env_id)
    probs = policy(np.arange(len(start))) if callable(policy) else policy
    return np.einsum("sa,sat->st", probs, moves), (probs * rewards).sum(axis=1), start


def exact_value(env_id: str, policy: Any) -> float:
    moves, rewards, start = _chain(env_id, policy)
    return float(start @ np.linalg.solve(np.eye(len(start)) - GAMMA * moves, rewards))


def exact_return(env_id: str, policy: Any, horizon: int) -> float:
    (moves, rewards, states), total = _chain(env_id, policy), 0.0
    for _ in range(horizon):
        total, states = total + states @ rewards, states @ moves
    return float(total)


@cache
def softened_optimum(env_id: str, epsilon: float) -> np.ndarray:
    """The table of a policy that acts uniformly with probability `epsilon`, and otherwise optimally."""
    moves, rewards, start = tables(env_id)
    values = np.zeros(len(start))
    for _ in range(2000):
        action_values = rewards + GAMMA * moves @ values
        if np.array_equal(values, values := action_values.max(axis=1)):
            break
    return EpsilonGreedy(action_values.round(10).argmax(axis=1), rewards.shape[1], epsilon)(np.arange(len(start)))


def balance(observations: np.ndarray) -> np.ndarray:
    """CartPole: push towards the side that the pole is falling to."""
    return (observations[:, 2] + 0.3 * observations[:, 3] > 0).astype(int)


def swing(observations: np.ndarray) -> np.ndarray:
    """Acrobot: apply torque along the second joint's velocity."""
    return 2 * (observations[:, 5] > 0)


def swing_up(observations: np.ndarray) -> np.ndarray:
    """Pendulum: pump energy, and hold the rod once it is near the top."""
    cos, sin, speed = observations.T
    lacking = 15 * (1 - cos) - speed**2 / 2
    torque = np.where(cos > 0.85, -10 * np.arctan2(sin, cos) - 2 * speed, 0.5 * speed * lacking)
    return np.clip(torque, -2, 2)[:, None]


def stick_on_17(observations: Any) -> np.ndarray:
    """Blackjack: hit below 17."""
    return (observations[0] < 17).astype(int)


def _tabular(env_id: str, steps: int) -> Stock:
    return Stock(env_id, softened_optimum(env_id, 0.1), softened_optimum(env_id, 0.6), steps)


def _softened(env_id: str, base: Any, actions: int, target: float, behavior: float) -> Stock:
    return Stock(env_id, EpsilonGreedy(base, actions, target), EpsilonGreedy(base, actions, behavior), 50_000)


PROBLEMS: dict[str, Callable[[], Stock]] = {
    "FrozenLake": lambda: _tabular("FrozenLake-v1", 20_000),
    "CartPole": lambda: _softened("CartPole-v1", balance, 2, 0.4, 0.8),
    "Taxi": lambda: _tabular(TAXI, 50_000),
    "Acrobot": lambda: _softened("Acrobot-v1", swing, 3, 0.2, 0.6),
    "Pendulum": lambda: Stock("Pendulum-v1", Gaussian(swing_up, 0.7), Gaussian(swing_up, 1.2), 50_000),
}
