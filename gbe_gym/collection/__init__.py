"""Running a behavior policy in an environment."""

import warnings
from typing import Any

from gbe_gym.collection.runners import make_runner
from gbe_gym.collection.wrappers import InspectedEnv
from gbe_gym.data import checks, policy_calls
from gbe_gym.data.coverage import uncovered
from gbe_gym.data.transitions import Transitions, columns, concatenate
from gbe_gym.data.types import Policy


def collect(
    env: Any, steps: int, *, target: Policy | None = None, behavior: Policy | None = None, seed: int | None = None
) -> Transitions:
    """Reset `env`, act in it with the behavior policy for `steps` steps, and return what happened.

    Policies that are left out come from the environment, if it has them. Without a target, `target_probs`
    is None. From a vector environment `steps` is the total, and the environments follow one another.
    """
    steps = checks.step_count(steps)
    if steps == 0:
        raise ValueError("steps must be at least 1.")
    inspected = InspectedEnv(env)
    target = inspected.policy("target", target)
    runner = make_runner(inspected, inspected.policy("behavior", behavior), seed)
    if target is not None:
        runner.check(target, "target")
    parts = list(runner.take(steps).values())
    data = parts[0] if len(parts) == 1 else concatenate(parts)
    target_probs = None if target is None else policy_calls.probabilities(target, "target", data)
    if target is not None and (gap := uncovered(target, runner.behavior, data)):
        warnings.warn(gap, stacklevel=2)
    return Transitions(**{**columns(data), "target_probs": target_probs}, _source=data._source)
