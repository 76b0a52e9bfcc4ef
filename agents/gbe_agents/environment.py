"""Filling in a task from an environment, as far as what the environment knows still holds."""

from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces

from gbe_agents.steps.task import Task
from gbe_gym import _policy
from gbe_gym.collection.wrappers import Offer
from gbe_gym.features import OneHot
from gbe_gym.features.defaults import MOST_STATES, refuse_images


def make_task(offer: Offer | None, values: str, interest: Any, **given: Any) -> Task:
    """`given` holds features, gamma, target, behavior and true_values, each None if left out."""
    for name in ("target", "behavior"):
        given[name] = _policy.checked(given[name], name)
    borrowed = []
    if offer is not None:
        for name in ("features", "target", "behavior", "gamma"):
            if given[name] is None and (found := _own(offer, name)) is not None:
                given[name] = _policy.checked(found, name) if name in ("target", "behavior") else found
                borrowed.append(name)
        if given["features"] is None:
            given["features"] = _space_features(offer.observation_space)
    task = Task(**given, values=values, interest=interest, borrowed=tuple(borrowed))
    return with_truth(task, offer)


def with_truth(task: Task, offer: Offer | None) -> Task:
    """Add the environment's true values, unless the task is about another target, discount or reward."""
    if task.true_values is not None or offer is None or offer.problem is None or not offer.has_truth:
        return task
    if not all(is_own(task, offer, name) for name in ("target", "gamma")):
        return task
    return replace(task, true_values=offer.problem.true_values, borrowed=(*task.borrowed, "true_values"))


def is_own(task: Task, offer: Offer, name: str) -> bool:
    return _same(getattr(task, name), getattr(offer.problem, name))


def _same(one: Any, other: Any) -> bool:
    """Equal tables or numbers, the same function, or built-in objects with the same settings."""
    if one is other or not (callable(one) or callable(other)):
        return one is other or np.array_equal(one, other)
    built_in = type(one) is type(other) and type(one).__module__.startswith("gbe_gym.")
    return built_in and all(_same(value, vars(other).get(name)) for name, value in vars(one).items())


def _own(offer: Offer, name: str) -> Any:
    if name == "gamma" and offer.problem is not None and not callable(offer.problem.gamma):
        return offer.problem.gamma  # a constant discount holds under any wrapper
    return offer.borrow(name)


def _space_features(space: spaces.Space[Any]) -> OneHot | None:
    """One-hot for a small Discrete space. Other defaults wait for data."""
    if isinstance(space, spaces.Discrete) and space.n <= MOST_STATES:
        return OneHot(int(space.n), int(space.start))
    if isinstance(space, spaces.Box):
        refuse_images([space.shape])
    return None
