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

_BORROWABLE = ("features", "target", "behavior", "gamma")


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


def moved_to(task: Task, old: InspectedEnv | None, new: InspectedEnv, is_fresh: bool) -> Task:
    """Return the task in another environment. A fresh one takes from that all that was left out."""
    for name in ("observation_space", "action_space"):
        if old is not None and getattr(old, name) != getattr(new, name):
            raise ValueError(f"This {name} is {getattr(new, name)}, and the agent's is {getattr(old, name)}.")
    kept = tuple(name for name in task.borrowed if name != "true_values")
    task = task if kept == task.borrowed else replace(task, true_values=None, borrowed=kept)
    if is_fresh:
        own: Any = {name: None if name in kept else getattr(task, name) for name in _BORROWABLE}
        return make_task(new, own.pop("target"), own.pop("behavior"), replace(task, **own))
    if new.problem is not None and any(name != "gamma" and new.borrow(name) is None for name in kept):
        raise ValueError("A wrapper changes the observations or actions, so what the agent has learned does not apply.")
    if new.problem is not None and "gamma" in kept and not is_own(task, new, "gamma"):
        task = replace(task, borrowed=tuple(name for name in kept if name != "gamma"))  # or the rows' would overrule it
    return with_truth(task, new)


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
