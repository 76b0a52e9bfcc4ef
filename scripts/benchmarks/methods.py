"""LSTD and GTDb against compiled loops written for one rule alone, features included."""

from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from numba import njit

from gbe_agents import Bounded, GBEAgent, GTDb
from gbe_gym import Transitions, collect
from gbe_gym.features import Lookup, OneHot, RandomFourier
from scripts.benchmarks.timing import best_times, show

BOUND, STEP = 25.0, 1e-5
BLOCKS = (512, 2048, 8192)  # the baselines get the best of these


@njit(fastmath=True)
def fill(phi: Any, after: Any, rho: Any, g: Any, trace: Any, gain: float, traces: Any, changes: Any) -> float:
    norm = np.sqrt((trace**2).sum())
    for t in range(len(phi)):
        carry, square = BOUND / norm if gain * norm > BOUND else gain, 0.0
        for j in range(len(trace)):
            trace[j] = traces[t, j] = carry * trace[j] + phi[t, j]
            square += trace[j] ** 2
            changes[t, j] = rho[t] * (phi[t, j] - g[t] * after[t, j])
        norm, gain = np.sqrt(square), g[t] * rho[t]
    return gain


@njit(fastmath=True)
def descend(phi: Any, after: Any, rho: Any, g: Any, rewards: Any, carry: float, state: Any) -> float:
    trace, theta, x = state[0], state[1], state[2]
    for t in range(len(phi)):
        square = value = onward = phi_x = e_x = 0.0
        for j in range(len(trace)):
            trace[j] = carry * trace[j] + phi[t, j]
            square += trace[j] ** 2
            value += theta[j] * phi[t, j]
            onward += theta[j] * after[t, j]
            phi_x += x[j] * phi[t, j]
            e_x += x[j] * trace[j]
        delta, carry = rho[t] * (rewards[t] + g[t] * onward - value), min(g[t] * rho[t], BOUND / np.sqrt(square))
        correction = (g[t] * rho[t] - carry) * e_x
        for j in range(len(trace)):
            theta[j] += STEP * (trace[j] * delta - correction * after[t, j])
            x[j] += STEP * (trace[j] * delta - phi[t, j] * phi_x)
    return carry


def blocks(data: Any, features: Any, size: int) -> Any:
    rho = data.target_probs / data.behavior_probs
    for first in range(0, len(data), size):
        rows = slice(first, first + size)
        both = features(data.observations[rows]), features(data.next_observations[rows])
        yield *both, rho[rows], data.discounts[rows], data.rewards[rows]


def baseline_lstd(data: Transitions, features: Any, size: int) -> np.ndarray:
    width = features(data.observations[:1]).shape[1]
    matrix, vector, trace, gain = np.zeros((width, width)), np.zeros(width), np.zeros(width), 0.0
    buffers = np.empty((2, size, width))
    for phi, after, rho, g, rewards in blocks(data, features, size):
        traces, changes = buffers[:, : len(phi)]
        gain = fill(phi, after, rho, g, trace, gain, traces, changes)
        matrix += traces.T @ changes
        vector += (rho * rewards) @ traces
    return np.linalg.lstsq(matrix, vector, rcond=1e-10)[0]


def baseline_gtdb(data: Transitions, features: Any, size: int) -> np.ndarray:
    state, carry = np.zeros((3, features(data.observations[:1]).shape[1])), 0.0
    for phi, after, rho, g, rewards in blocks(data, features, size):
        carry = descend(phi, after, rho, g, rewards, carry, state)
    return state[1]


def ours(data: Transitions, features: Any, method: Any) -> np.ndarray:
    return GBEAgent(method=method, trace=Bounded(BOUND), features=features).update(data).theta


def race(what: str, goal: str, data: Transitions, features: Any, dense: Any = None, method: Any = None) -> None:
    baseline, dense = baseline_gtdb if method else baseline_lstd, dense or features
    phi = dense(data.observations[:999])
    np.testing.assert_allclose(phi @ ours(data, features, method), phi @ baseline(data, dense, 2048), 1e-3, 1e-3)
    own, *others = best_times(
        partial(ours, data, features, method), *(partial(baseline, data, dense, b) for b in BLOCKS)
    )
    show(f"{what} ({len(data) / own / 1e6:.2g}M steps/s)", f"{min(others) / own:.2f} x baseline", goal)


def main() -> None:
    env: Any = gym.make("GBEMountainCar-v0")
    car, toy, tiles = (
        collect(env, 3 * 10**6, seed=0),
        collect(gym.make("GBEToy-v0"), 300_000, seed=0),
        env.unwrapped.features,
    )

    def dense_tiles(observations: np.ndarray) -> np.ndarray:
        phi = np.zeros((len(observations), 145))
        np.put_along_axis(phi, tiles.active(observations).astype(np.intp), 1.0, axis=1)
        return phi

    rng = np.random.default_rng(0)
    for name, method in (("LSTD", None), ("GTDb", GTDb(step_size=STEP))):
        fourier = RandomFourier.fit(car.observations[:4096], 128)
        race(f"{name}, 128 Fourier features", "at least 0.8", car[:100_000], fourier, method=method)
        for width in (32, 256):
            table = Lookup(rng.normal(size=(21, width)) / np.sqrt(width))
            race(f"{name}, {width} dense features from a table", "at least 0.8", toy, table, method=method)
    race("LSTD, Mountain Car's tiles", "at least 30", car, tiles, dense_tiles)
    ladder, single = best_times(lambda: GBEAgent(features=tiles).update(car).theta, partial(ours, car, tiles, None))
    show("Auto on those tiles, against one bound", f"{ladder / single:.2f} x the time", "at most 3")

    def wandering(states: int, gamma: float) -> Any:
        path, zeros = rng.integers(states, size=200_001), np.zeros(200_000, int)
        data = Transitions(path[:-1], zeros, zeros + 1, path[1:], zeros, zeros, zeros + 1, zeros + 1, zeros + gamma)
        return partial(ours, data, OneHot(states), GTDb(step_size=STEP))

    small, large, longer = best_times(wandering(10_000, 0.5), wandering(100_000, 0.5), wandering(100_000, 0.5**0.1))
    show("GTDb, 100,000 against 10,000 sparse features, same support", f"{large / small:.2f} x the time", "near 1")
    show("GTDb, 100,000 sparse features, ten times the support", f"{longer / large:.2f} x the time", "near 10")


if __name__ == "__main__":
    main()
