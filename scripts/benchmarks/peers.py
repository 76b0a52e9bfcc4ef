"""What the agent's speed is measured against: JAX, rlax, and loops in plain NumPy."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import rlax

from gbe_gym import Transitions

v_trace = jax.jit(jax.vmap(rlax.vtrace, in_axes=1, out_axes=1))


def prediction_steps(problem: Any, data: Transitions) -> list[tuple[np.ndarray, ...]]:
    """Return, for each prediction, the features, ratios, cumulants and discounts of the steps of interest to it."""
    now, after, found = problem.features(data.observations), problem.features(data.next_observations), []
    for one in problem.predictions.values():
        ratios = one.target[data.observations, data.actions] / data.behavior_probs
        columns = now, after, ratios, one.cumulant(data), one.gamma(data.next_observations)
        found.append(tuple(column[one.interest(data.observations) > 0].astype(np.float32) for column in columns))
    return found


@jax.jit
def _scan_td(columns: Any, step_sizes: Any, lambdas: Any) -> Any:
    def one_step(carried: Any, row: Any) -> Any:
        theta, decayed = carried
        phi, next_phi, rho, reward, discount = row
        trace = decayed + phi[:, None]
        delta = rho * (reward + (discount * next_phi - phi) @ theta)
        return (theta + step_sizes * delta * trace, rho * discount * lambdas * trace), None

    blank = jnp.zeros((columns[0].shape[1], len(lambdas)))
    return jax.lax.scan(one_step, (blank, blank), columns, unroll=4)[0][0]


def jax_sweep(steps: list[tuple[np.ndarray, ...]], settings: int) -> Callable[[], Any]:
    """Return a job that runs TD(lambda) under so many settings. Its data are ready, and it measures no errors."""
    ready, lanes = jax.device_put(steps), (jnp.full(settings, 0.002), jnp.linspace(0, 0.9, settings))
    return lambda: jax.block_until_ready([_scan_td(columns, *lanes) for columns in ready])


def numpy_td(
    steps: list[tuple[Any, ...]], features: Any, target: Any, gamma: float, step_size: float, lam: float
) -> Any:
    """Learn by TD(lambda), and read the next state's value after each step. Each state's features are made once."""
    width = features(np.array([steps[0][0]])).shape[1]

    def dense(state: Any) -> np.ndarray:
        if not hasattr(features, "active"):
            return features(np.array([state]))[0]
        phi = np.zeros(width)
        phi[features.active(np.array([state]))[0]] = 1
        return phi

    theta, trace, carry, next_phi, values = np.zeros(width), np.zeros(width), 0.0, None, []
    for state, action, reward, following, terminated, truncated, chance in steps:
        phi, next_phi = dense(state) if next_phi is None else next_phi, dense(following)
        rho = (target(np.array([state]))[0] if callable(target) else target[state])[action] / chance
        discount = 0.0 if terminated else gamma
        trace = carry * trace + phi
        theta += step_size * rho * (reward + discount * (next_phi @ theta) - phi @ theta) * trace
        values.append(next_phi @ theta)
        carry, next_phi = (0.0, None) if terminated or truncated else (lam * discount * rho, next_phi)
    return theta
