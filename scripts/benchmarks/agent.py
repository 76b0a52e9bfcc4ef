"""The speed of each way to the paper's methods, beside its baseline in the same run. It needs jax and rlax.

taskset -c 0 python -m scripts.benchmarks.agent [sweeps] [hordes] [observing] [vectors] [targets]
"""

import sys
from dataclasses import replace
from functools import partial
from typing import Any

import gymnasium as gym
import jax
import numpy as np
import torch
from threadpoolctl import threadpool_limits

from gbe_agents import ETD, TD, Algorithm, Constant, GBEAgent, GTDb, Horde, Prediction, Retrace, move, sweep, td_targets
from gbe_gym import Transitions, collect
from gbe_gym.features import RandomFourier
from scripts.benchmarks import peers
from scripts.benchmarks.timing import best_times, show

STEPS, RUNS = 50_000, 4  # of a sweep
SHAPES = ((16, 256), (128, 8), (2048, 1), (256, 1024))


def own_gtdb(step: Any) -> Any:
    unexplained = (step.next_carry - step.rho * step.discount) * step.e_x
    theta = move(e=step.alpha * step.delta, next_phi=step.alpha * unexplained)
    x = move(e=step.eta * step.delta, phi=-step.eta * step.phi_x)
    return theta, x


def sweeps() -> None:
    env: Any = gym.make("GBERooms-v0")

    def job(count: int, method: Any, runs: int = RUNS) -> Any:
        pairs = zip(
            np.geomspace(1e-5, 1e-2, count).tolist(), np.resize(np.linspace(0, 0.9, 12), count).tolist(), strict=True
        )
        settings = {(size, lam): (method(step_size=size), Constant(lam)) for size, lam in pairs}
        return partial(sweep, env, settings, steps=STEPS, runs=runs, workers=1)

    steps = peers.prediction_steps(env.unwrapped, collect(env, STEPS, seed=0))
    counts, matrix = (128, 512, 2048), np.ones((1024, 1024), np.float32)
    jobs = [job(count, TD) for count in counts] + [peers.jax_sweep(steps, count) for count in counts]
    *times, product = best_times(*jobs, partial(np.matmul, matrix, matrix))
    ours, theirs = np.array(counts) * STEPS / np.reshape(times, (2, -1)) * [[RUNS], [1]]
    for count, rate in zip(counts, ours, strict=True):
        what = f"TD on Rooms, {count:,} settings: {rate / 1e6:.0f} million steps a second"
        show(what, f"{rate / theirs.max():.1f} x JAX's best", "at least 5" * (count == counts[-1]))
    # A step with a ratio of 0 needs no arithmetic, and another 6 operations for each feature, or for each that is on.
    peak, moving = 2 * len(matrix) ** 3 / product, np.concatenate([phi[rho > 0] for phi, _, rho, *_ in steps])
    dense, sparse = 6 * np.array([moving.size, moving.sum()]) / STEPS * ours.max() / peak
    show(f"  of the core's {peak / 1e9:.0f} GFLOP/s in a product of matrices", f"{dense:.0%}, or {sparse:.0%}")

    def falling(step_size: float) -> TD:
        return TD(step_size=lambda t: step_size * 1000 / (1000 + t))

    for runs in (1, RUNS, 20):
        scheduled, constant = best_times(job(512, falling, runs), job(512, TD, runs), rounds=3)
        show(f"512 schedules, {runs} runs", f"{scheduled / constant:.1f} x constant steps", "at most 2")
    own, built_in = best_times(job(512, partial(Algorithm, own_gtdb)), job(512, GTDb), rounds=3)
    show("A user's own GTDb", f"{own / built_in:.2f} x the time of ours", "at most 2")


def hordes() -> None:
    env: Any = gym.make("GBEMountainCar-v0")

    def horde(count: int) -> Horde:
        gammas = np.linspace(0.5, 1, count).tolist()
        return Horde(env, predictions={g: Prediction(env.unwrapped.target, g) for g in gammas}, seed=0)

    def agent() -> GBEAgent:
        return GBEAgent(env, gamma=0.9, method=ETD(), seed=0)

    for steps in (20_000, 200_000):
        together, one = best_times(lambda n=steps: horde(128).learn(n), lambda n=steps: agent().learn(n))  # type: ignore[misc]
        show(f"A horde of 128, {steps:,} steps", f"1/{128 * one / together:.0f} of 128 agents", "at most 1/20")
    data = replace(collect(env, 5100, seed=0), discounts=None)
    many, single = horde(1000).update(data[:5000]), agent().update(data[:5000])
    together, one = best_times(
        partial(observe, many, as_steps(data[5000:]), False), partial(update, single, data[5000:], False)
    )
    show(
        f"A step of a horde of 1,000: {together * 10:.1f} ms",
        f"1/{1000 * one / together:.0f} of 1,000 agents",
        "at most 1/50",
    )


def as_steps(data: Any) -> list[tuple[Any, ...]]:
    columns = data.observations, data.actions, data.rewards, data.next_observations, data.terminated, data.truncated
    return list(zip(*(one if one.ndim > 1 else one.tolist() for one in (*columns, data.behavior_probs)), strict=True))


def observe(learner: Any, steps: list[tuple[Any, ...]], reads: bool = True) -> Any:
    for state, action, reward, following, terminated, truncated, chance in steps:
        learner.observe(state, action, reward, following, terminated, truncated, behavior_prob=chance)
        if reads:
            learner.value([following])
    return learner


def update(learner: Any, data: Transitions, reads: bool = True) -> None:
    for t in range(len(data)):
        learner.update(data[t : t + 1])
        if reads:
            learner.value(data.next_observations[t : t + 1])


def observing() -> None:
    car = collect("GBEMountainCar-v0", 20_000, seed=0)
    waves = RandomFourier.fit(car.observations, 64)
    for name, own in (("Toy", None), ("Collision", None), ("MountainCar", None), ("MountainCar", waves)):
        env: Any = gym.make(f"GBE{name}-v0")
        problem, steps = env.unwrapped, as_steps(collect(env, 20_000, seed=0))
        features = own or problem.features
        make = partial(GBEAgent, env, features=features, method=TD(step_size=0.001), trace=Constant(0.5))
        plain = partial(peers.numpy_td, steps, features, problem.target, problem.gamma, 0.001, 0.5)
        np.testing.assert_allclose(observe(make(), steps).theta, plain(), atol=1e-9)
        ours, theirs = best_times(lambda: observe(make(), steps).theta, plain)  # noqa: B023
        what = f"observe and value, TD, {name}, {type(features).__name__}: {ours / len(steps) * 1e6:.1f} µs"
        show(what, f"{ours / theirs:.2f} x NumPy", "at most 1.5")
    agent = GBEAgent("GBEMountainCar-v0").update(car[:10_000])
    quick, full = best_times(partial(observe, agent, as_steps(car[-500:])), partial(update, agent, car[-20:]), rounds=3)
    show(f"The same by LSTD: {quick * 2:.1f} ms", f"1/{full / 20 / (quick / 500):.0f} of a full solve", "at most 1/10")


def vectors() -> None:
    def job(env_id: str) -> Any:
        env = gym.make_vec(env_id, 256)
        env.reset(seed=0)
        env.action_space.seed(0)
        actions = [env.action_space.sample() for _ in range(1000)]
        return lambda: sum(env.step(one)[1][0] for one in actions)

    names = [name for name in gym.registry if name.startswith("GBE")]
    cart_pole, *times = best_times(job("CartPole-v1"), *map(job, names))
    for name, seconds in zip(names, times, strict=True):
        show(f"A step of 256 of {name}: {seconds * 1e3:.0f} µs", f"{seconds / cart_pole:.2f} x CartPole", "at most 2")


def targets() -> None:
    def repeated(function: Any, arrays: Any) -> Any:
        def job() -> None:
            for _ in range(100):
                result = function(*arrays)
                if isinstance(result, jax.Array):
                    result.block_until_ready()

        return job

    v_trace = partial(td_targets, trace=Retrace(), clip=1)
    for shape in SHAPES:
        arrays = list(np.random.default_rng(0).random((5, *shape), np.float32))
        in_their_order = [jax.device_put(arrays[place]) for place in (1, 2, 0, 3, 4)]
        np.testing.assert_allclose(v_trace(*arrays) - arrays[1], peers.v_trace(*in_their_order), atol=1e-5)
        jobs = (v_trace, arrays), (v_trace, [*map(torch.tensor, arrays)]), (td_targets, arrays)
        theirs, *ours = best_times(repeated(peers.v_trace, in_their_order), *(repeated(*job) for job in jobs), rounds=9)
        ratios = ", ".join(f"{seconds / theirs:.2f}" for seconds in ours)
        show(f"V-trace on {shape}, by arrays and by tensors; and Bounded(25)", f"{ratios} x rlax", "at most 1, and 2")


if __name__ == "__main__":
    with threadpool_limits(1):
        for part in (sweeps, hordes, observing, vectors, targets):
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part()
