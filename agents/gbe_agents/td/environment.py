"""Filling in a task from an environment, as far as what the environment knows still holds."""

from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces

from gbe_agents.inference.task import TARGET, Task, untried
from gbe_agents.td.stream.preparation import NO_DISTRIBUTION
from gbe_gym.collection.wrappers import InspectedEnv
from gbe_gym.features import OneHot
from gbe_gym.features.defaults import MOST_STATES, refuse_images
from gbe_gym.policies.base import Policy, PolicyLike


def make_task(
    inspected: InspectedEnv | None, target: PolicyLike | None, behavior: PolicyLike | None, settings: Task
) -> Task:
    """The task about one target. What is left out comes from the environment, if there is one."""
    given: dict[str, Any] = {
        "features": settings.features,
        "target": target,
        "behavior": behavior,
        "gamma": settings.gamma,
    }
    borrowed = []
    if inspected is not None:
        for name in given:
            if given[name] is None and (found := _own(inspected, name)) is not None:
                given[name] = found
                borrowed.append(name)
        if given["features"] is None:
            given["features"] = _space_features(inspected.observation_space)
    if settings.values == "action" and given["target"] is None:
        raise ValueError(NO_DISTRIBUTION)
    task = replace(
        settings,
        targets={TARGET: untried(given["target"], "target")},
        behavior=untried(given["behavior"], "behavior"),
        features=given["features"],
        gamma=given["gamma"],
        borrowed=tuple(borrowed),
    )
    return with_truth(task, inspected)


def with_truth(task: Task, inspected: InspectedEnv | None) -> Task:
    """Add the environment's true values, unless the task is about another target, discount or reward."""
    if task.true_values is not None or inspected is None or inspected.problem is None or not inspected.has_truth:
        return task
    if not all(is_own(task, inspected, name) for name in ("target", "gamma")):
        return task
    return replace(task, true_values=inspected.problem.true_values, borrowed=(*task.borrowed, "true_values"))


def is_own(task: Task, inspected: InspectedEnv, name: str) -> bool:
    setting = getattr(task, name)
    return _same(setting.given if isinstance(setting, Policy) else setting, getattr(inspected.problem, name))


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
