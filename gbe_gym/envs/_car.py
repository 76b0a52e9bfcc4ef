"""Mountain Car's dynamics and target policy, shared by `step`, the sampler and the true values."""

import math
from typing import Any

import numpy as np
from numba import njit
from numba.extending import register_jitable

from gbe_gym.envs._sampling import MOVE, START, draw, uniform

LEFT, GOAL, TOP_SPEED = -1.2, 0.5, 0.07
BACK, COAST, FORWARD, JUMP = range(4)
REWARDS = (-1.5, 0.0, -1.0, 0.0)
AT_REST = 1e-6


@register_jitable
def anywhere(noise: Any) -> tuple[float, float]:
    return LEFT + (GOAL - LEFT) * uniform(noise), TOP_SPEED * (2 * uniform(noise) - 1)


@register_jitable
def start(noise: Any) -> tuple[float, float]:
    if uniform(noise) < 0.5:
        return -0.6 + 0.2 * uniform(noise), 0.0
    return anywhere(noise)


@register_jitable
def drive(x: float, v: float, action: int) -> tuple[float, float]:
    v = min(max(v + 0.001 * (action - 1) - 0.0025 * math.cos(3 * x), -TOP_SPEED), TOP_SPEED)
    x = min(max(x + v, LEFT), GOAL)
    return x, (0.0 if x == LEFT else v)


@register_jitable
def move(x: float, v: float, action: int, noise: Any) -> tuple[float, float, float, bool]:
    x, v = anywhere(noise) if action == JUMP else drive(x, v, action)
    return x, v, REWARDS[action], x >= GOAL


@register_jitable
def target_actions(x: float, v: float) -> tuple[int, int]:
    """The target tosses a coin between these two actions, which are the same unless the car is at rest."""
    if x < -1:
        return COAST, COAST
    return (FORWARD if v > AT_REST else BACK), (BACK if v < -AT_REST else FORWARD)


@njit(cache=True)
def target_distribution(states: np.ndarray) -> np.ndarray:
    probs = np.zeros((len(states), 4))
    for t in range(len(states)):
        for action in target_actions(states[t, 0], states[t, 1]):
            probs[t, action] += 0.5
    return probs


@njit(cache=True)
def target_values(states: np.ndarray) -> np.ndarray:
    """Expected total rewards, by rollouts that follow both sides of every coin toss."""
    values = np.zeros(len(states))
    for i in range(len(states)):
        branches = [(states[i, 0], states[i, 1], 1.0)]
        while branches:
            x, v, probability = branches.pop()
            while x < GOAL and probability > 1e-12:
                action, other = target_actions(x, v)
                if other != action:
                    probability /= 2
                    values[i] += probability * REWARDS[other]
                    other_x, other_v = drive(x, v, other)
                    branches.append((other_x, other_v, probability))
                values[i] += probability * REWARDS[action]
                x, v = drive(x, v, action)
    return values


@njit(cache=True)
def run(behavior: Any, clock: Any, noise: Any, out: Any) -> tuple[float, float, int]:
    probs, sums, uniforms = behavior
    x, v, elapsed, limit = clock
    states, actions, rewards, following, terminated, truncated, behavior_probs = out
    for t in range(len(uniforms)):
        action = draw(sums, uniforms[t])
        states[t, 0], states[t, 1], actions[t], behavior_probs[t] = x, v, action, probs[action]
        x, v, rewards[t], terminated[t] = move(x, v, action, noise)
        elapsed += 1
        following[t, 0], following[t, 1], truncated[t] = x, v, elapsed == limit
        if terminated[t] or truncated[t]:
            (x, v), elapsed = start(noise), 0
    return x, v, elapsed


@njit(cache=True)
def move_each(states: np.ndarray, actions: np.ndarray, tasks: np.ndarray, noise: Any, out: Any) -> None:
    rewards, terminated = out
    for i in range(len(states)):
        if tasks[i] == MOVE:
            x, v, rewards[i], terminated[i] = move(states[i, 0], states[i, 1], actions[i], (*noise, i))
            states[i, 0], states[i, 1] = x, v
        elif tasks[i] == START:
            states[i, 0], states[i, 1] = start((*noise, i))
