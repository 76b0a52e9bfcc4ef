"""Filling in a task from an environment, as far as what the environment knows still holds."""

from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces

from gbe_agents.traces.task import PredictionTask
from gbe_gym.collection.wrappers import InspectedEnv
from gbe_gym.data import policy_calls
from gbe_gym.features import OneHot
from gbe_gym.features.defaults import MOST_STATES, refuse_images


def make_task(inspected: InspectedEnv | None, values: str, interest: Any, **given: Any) -> PredictionTask:
    """`given` holds features, gamma, target, behavior and true_values, each None if left out."""
    for name in ("target", "behavior"):
        given[name] = policy_calls.checked(given[name], name)
    borrowed = []
    if inspected is not None:
        for name in ("features", "target", "behavior", "gamma"):
            if given[name] is None and (found := _own(inspected, name)) is not None:
                given[name] = policy_calls.checked(found, name) if name in ("target", "behavior") else found
                borrowed.append(name)
        if given["features"] is None:
            given["features"] = _space_features(inspected.observation_space)
    task = PredictionTask(**given, values=values, interest=interest, borrowed=tuple(borrowed))
    return with_truth(task, inspected)


def with_truth(task: PredictionTask, inspected: InspectedEnv | None) -> PredictionTask:
    """Add the environment's true values, unless the task is about another target, discount or reward."""
    if task.true_values is not None or inspected is None or inspected.problem is None or not inspected.has_truth:
        return task
    if not all(is_own(task, inspected, name) for name in ("target", "gamma")):
        return task
    return replace(task, true_values=inspected.problem.true_values, borrowed=(*task.borrowed, "true_values"))


def is_own(task: PredictionTask, inspected: InspectedEnv, name: str) -> bool:
    return _same(getattr(task, name), getattr(inspected.problem, name))


def _same(one: Any, other: Any) -> bool:
    """Equal tables or numbers, the same function, or built-in objects with the same settings."""
    if one is other or not (callable(one) or callable(other)):
        return one is other or np.array_equal(one, other)
    built_in = type(one) is type(other) and type(one).__module__.startswith("gbe_gym.")
    return built_in and all(_same(value, vars(other).get(name)) for name, value in vars(one).items())


def _own(inspected: InspectedEnv, name: str) -> Any:
    if name == "gamma" and inspected.problem is not None and not callable(inspected.problem.gamma):
        return inspected.problem.gamma  # a constant discount holds under any wrapper
    return inspected.borrow(name)


def _space_features(space: spaces.Space[Any]) -> OneHot | None:
    """One-hot for a small Discrete space. Other defaults wait for data."""
    if isinstance(space, spaces.Discrete) and space.n <= MOST_STATES:
        return OneHot(int(space.n), int(space.start))
    if isinstance(space, spaces.Box):
        refuse_images([space.shape])
    return None
