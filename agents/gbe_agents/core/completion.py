"""Filling in what a question says of each row: its discount, and the probabilities of its action."""

import numpy as np

from gbe_agents.core.question import Question
from gbe_gym.data import batches, checks
from gbe_gym.data.transitions import Transitions, with_columns
from gbe_gym.policies.base import Policy
from gbe_gym.policies.conversion import as_policy

TOLERANCE = 1e-6  # a column stored as float32 still equals its float64 setting
COMPARED_ROWS = 512


def completed(data: Transitions, question: Question) -> Transitions:
    """The data with discounts and probabilities, for a question about one target."""
    if question.follows_log:
        ones = np.ones(len(data))
        return with_columns(data, behavior_probs=ones, target_probs=ones, discounts=discounts_of(data, question))
    target, behavior = question.target, question.behavior
    filled = {"discounts": discounts_of(data, question)}
    if target is not None and (data.target_probs is None or "target" not in question.borrowed):
        filled["target_probs"] = target.logged_probs(data)
    elif data.target_probs is None:
        raise ValueError(
            "The data have no target_probs. Pass the target policy as target=, or with --target; or name a column of "
            "its decisions with --column target_actions=NAME."
        )
    elif target is not None and question.values == "action" and not agrees(target, data.target_probs, data):
        raise ValueError("target_probs are not those of the environment's target. Pass the target as target=.")
    if data.behavior_probs is None and behavior is not None and "behavior" not in question.borrowed:
        probs = filled["behavior_probs"] = behavior.logged_probs(data)
        cause = "The given behavior never takes this row's action, so it did not produce these data."
        checks.refuse(probs == 0, probs, "behavior_probs", cause, data.source.where)
    return with_columns(data, **filled)


def as_reward_process(data: Transitions) -> Transitions:
    """Return the rows as if "do as was logged" were the only action. Any method then finds the behavior's value."""
    ones = np.ones(len(data))
    actions = np.zeros(len(data), np.int64)
    return with_columns(data, actions=actions, behavior_probs=ones, target_probs=ones, target_actions=None)


def only_action(rows: Transitions) -> Policy:
    """Return the one policy that a reward process has."""
    return as_policy(lambda observations: np.zeros(batches.length(observations), np.int64), rows[:1], "the behavior")


def discounts_of(data: Transitions, question: Question) -> np.ndarray:
    """Under a horizon, gamma alone decides, and is 1 by default. An average has no discount."""
    if question.average:
        return np.ones(len(data))
    if question.horizon is not None:
        return np.broadcast_to(1.0 if question.gamma is None else _gamma(data, question), len(data))
    if data.discounts is not None:
        if question.gamma is not None and "gamma" not in question.borrowed:
            cause = "That differs from gamma. Leave out gamma, or remove the discounts from the data."
            checks.refuse(_conflicts(data, question), data.discounts, "discounts", cause, data.source.where)
        return data.discounts
    if question.gamma is None:
        raise ValueError(
            "There is no discount: pass gamma= (or --gamma), or give the data discounts. For the episode "
            "return, pass horizon= (or --horizon); for the mean reward of a step, average=True (or --average)."
        )
    return np.broadcast_to(_gamma(data, question), len(data))


def departs_from_environment(data: Transitions, question: Question) -> bool:
    """Whether completed data are about another target or discount than the borrowed ones."""
    head, target = data[:COMPARED_ROWS], question.target
    if "gamma" in question.borrowed and _conflicts(head, question).any():
        return True
    return target is not None and "target" in question.borrowed and not agrees(target, head.target_probs, head)


def agrees(policy: Policy, logged: np.ndarray | None, data: Transitions) -> bool:
    """Whether some `logged` probabilities of the data's actions are this policy's."""
    return logged is None or bool(np.abs(logged - policy.logged_probs(data)).max() <= TOLERANCE)


def _gamma(data: Transitions, question: Question) -> np.ndarray:
    return checks.per_row(question.gamma, "gamma", len(data), 1, data.source.where, data.next_observations)


def _conflicts(data: Transitions, question: Question) -> np.ndarray:
    return (np.abs(data.discounts - _gamma(data, question)) > TOLERANCE) & ~data.terminated
