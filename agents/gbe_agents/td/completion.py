"""Filling in what a task says of each row: its discount, and the probabilities of its action."""

import numpy as np

from gbe_agents.inference.task import Task
from gbe_gym.data import checks
from gbe_gym.data.transitions import Transitions, with_columns
from gbe_gym.policies.base import Policy

TOLERANCE = 1e-6  # a column stored as float32 still equals its float64 setting
COMPARED_ROWS = 512


def completed(data: Transitions, task: Task) -> Transitions:
    """The data with discounts and probabilities, for a task about one target."""
    if task.follows_log:
        ones = np.ones(len(data))
        return with_columns(data, behavior_probs=ones, target_probs=ones, discounts=discounts_of(data, task))
    target, behavior = task.target, task.behavior
    filled = {"discounts": discounts_of(data, task)}
    if target is not None and (data.target_probs is None or "target" not in task.borrowed):
        filled["target_probs"] = target.logged_probs(data)
    elif data.target_probs is None:
        raise ValueError(
            "The data have no target_probs. Pass the target policy as target=, or with --target; or name a column of "
            "its decisions with --column target_actions=NAME."
        )
    elif target is not None and task.values == "action" and not agrees(target, data.target_probs, data):
        raise ValueError("target_probs are not those of the environment's target. Pass the target as target=.")
    if data.behavior_probs is None and behavior is not None and "behavior" not in task.borrowed:
        filled["behavior_probs"] = probs_under(behavior, data)
    return with_columns(data, **filled)


def probs_under(behavior: Policy, data: Transitions) -> np.ndarray:
    probs = behavior.logged_probs(data)
    cause = "The given behavior never takes this row's action, so it did not produce these data."
    checks.refuse(probs == 0, probs, "behavior_probs", cause, data.source.where)
    return probs


def discounts_of(data: Transitions, task: Task) -> np.ndarray:
    """Under a horizon, gamma alone decides, and is 1 by default. An average has no discount."""
    if task.average:
        return np.ones(len(data))
    if task.horizon is not None:
        return np.broadcast_to(1.0 if task.gamma is None else _gamma(data, task), len(data))
    if data.discounts is not None:
        if task.gamma is not None and "gamma" not in task.borrowed:
            cause = "That differs from gamma. Leave out gamma, or remove the discounts from the data."
            checks.refuse(_conflicts(data, task), data.discounts, "discounts", cause, data.source.where)
        return data.discounts
    if task.gamma is None:
        raise ValueError(
            "There is no discount: pass gamma= (or --gamma), or give the data discounts. For the episode "
            "return, pass horizon= (or --horizon); for the mean reward of a step, average=True (or --average)."
        )
    return np.broadcast_to(_gamma(data, task), len(data))


def departs_from_environment(data: Transitions, task: Task) -> bool:
    """Whether completed data are about another target or discount than the borrowed ones."""
    head, target = data[:COMPARED_ROWS], task.target
    if "gamma" in task.borrowed and _conflicts(head, task).any():
        return True
    return target is not None and "target" in task.borrowed and not agrees(target, head.target_probs, head)


def agrees(policy: Policy, logged: np.ndarray | None, data: Transitions) -> bool:
    """Whether some `logged` probabilities of the data's actions are this policy's."""
    return logged is None or bool(np.abs(logged - policy.logged_probs(data)).max() <= TOLERANCE)


def _gamma(data: Transitions, task: Task) -> np.ndarray:
    return checks.per_row(task.gamma, "gamma", len(data), 1, data.source.where, data.next_observations)


def _conflicts(data: Transitions, task: Task) -> np.ndarray:
    return (np.abs(data.discounts - _gamma(data, task)) > TOLERANCE) & ~data.terminated
