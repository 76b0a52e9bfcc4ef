"""Running a behavior policy in an environment."""

import warnings

from gbe_gym.collection.runners import make_runner
from gbe_gym.collection.wrappers import EnvironmentLike, InspectedEnv
from gbe_gym.data import checks
from gbe_gym.data.transitions import Transitions, columns, concatenate
from gbe_gym.policies.base import PolicyLike
from gbe_gym.policies.coverage import uncovered


def collect(
    env: EnvironmentLike,
    steps: int,
    *,
    target: PolicyLike | None = None,
    behavior: PolicyLike | None = None,
    seed: int | None = None,
) -> Transitions:
    """Reset `env`, act in it with the behavior policy for `steps` steps, and return what happened.

    Args:
        env: A Gymnasium environment or vector environment, the id of one, or a `VecEnv` of Stable-Baselines3.
        steps: How many in all. The rows of a vector environment come one environment after another.
        target: The policy whose probabilities are logged as `target_probs`. By default the environment's own, if any.
        behavior: The policy that acts. By default the environment's own.
        seed: For the environment and the actions.

    Examples:
        >>> import gymnasium as gym
        >>> collect(gym.make("GBEToy-v0"), 100, seed=0)
        <Transitions: 100 steps, 1 episode starts>
    """
    steps = checks.step_count(steps)
    if steps == 0:
        raise ValueError("steps must be at least 1.")
    inspected = InspectedEnv(env)
    target = inspected.policy("target", target)
    runner = make_runner(inspected, inspected.policy("behavior", behavior), seed)
    if target is not None:
        target = runner.policy(target, "target")
    parts = list(runner.take(steps).values())
    data = parts[0] if len(parts) == 1 else concatenate(parts)
    target_probs = None if target is None else target.logged_probs(data)
    if target is not None and (gap := uncovered(target, runner.behavior, data)):
        warnings.warn(gap, stacklevel=2)
    return Transitions(**{**columns(data), "target_probs": target_probs}, source=data.source)
