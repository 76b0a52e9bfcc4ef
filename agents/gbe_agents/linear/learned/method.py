"""The method for tables: LSTD on action values, with features that are learned from the log."""

import math
from typing import ClassVar

import numpy as np

from gbe_agents.core.completion import discounts_of
from gbe_agents.core.dataset import Dataset
from gbe_agents.core.method import Method
from gbe_agents.core.question import Question
from gbe_agents.inference.estimate import Estimate
from gbe_agents.inference.groups import positions_of
from gbe_agents.linear.learned.limits import beyond_the_limits
from gbe_agents.linear.learned.one_step import is_one_step
from gbe_gym.data import batches
from gbe_gym.data.regression import cells_of
from gbe_gym.data.transitions import Transitions, is_discrete
from gbe_gym.features.defaults import catalogue_of, look_like_images

ROWS_PER_CELL, LEAST_REWARDED = 20, 0.05  # of a table that counting serves as well
# Steps of an episode, and steps that count. A random CartPole falls in about 22, where a good one stays for 500, and
# some of its episodes always pass 30.
SHORT, NEAR, FEWEST_EPISODES = 30, 60, 20
# Of the actions and the columns. With 25 actions and 47 columns, ICU-Sepsis leaves no room for their products among the
# features, and its best policy comes out 9% too low, where LSTD on state values is 2% off.
MOST_PRODUCTS = 600


class TableMethod(Method):
    """One fit serves every candidate. It holds the log in memory, and needs neither probabilities nor torch."""

    _name: ClassVar[str] = "table"
    _is_tested = _has_details = True

    def _refusal(self, data: Dataset, question: Question) -> str | None:
        if question.features is not None or question.trace is not None:
            return "The table method learns its own features and chooses its own trace. Leave out features and trace."
        if look_like_images(batches.shapes(data.first.observations)):
            return "The observations look like images. Pass features, and leave out the method."
        is_weighted = data.first.behavior_probs is not None and isinstance(question.start, str)
        has_ratios = all(policy.has_ratio for policy in question.policies.values())
        if is_weighted and has_ratios and is_one_step(data, question):  # the weights alone can answer
            return None
        for policy in question.targets.values():
            if policy is None:
                return (
                    "The table method needs the target policy itself, not only target_probs. Pass target=, or --target."
                )
            if policy.has_memory:
                return policy.why_no_ratio()
            if not (policy.acts_anywhere or isinstance(question.start, str)):
                return f"{policy.name} is known at the logged states alone, so it has no value from other starts."
        return beyond_the_limits(data.first_rows(), question)

    def _estimate(self, data: Dataset, question: Question) -> dict[str, Estimate]:
        from gbe_agents.linear.learned.judging import Judge  # SciPy's solvers are slow to import

        judge = Judge(data, question)
        return {name: judge.estimate(name) for name in question.targets}


def is_table_like(data: Dataset, question: Question) -> bool:
    """Whether this is the better method: for short episodes and few actions, where counting is too coarse.

    A simulator's long episodes need a trace or a model, which carry a reward back over hundreds of steps. A stream that
    is too long to hold goes to a method that needs no memory.
    """
    head = data.first_rows()
    if question.values != "state" or (not data.repeatable and len(data.head(len(head) + 1)) > len(head)):
        return False
    if _counting_serves(head, is_one_step(data, question)):
        return False
    if is_one_step(data, question):
        return True
    ages, source, discounts = positions_of(head).ages, head.source, discounts_of(head, question)
    ahead = question.horizon or 1 / max(1 - float(discounts.mean()), 1e-9)  # steps that count, whoever acts
    ends_soon = float(np.mean(discounts * ~head.terminated)) <= 1 - 1 / NEAR
    is_kept_by_people = bool(source.observation_labels or source.observation_gaps)
    is_short = ages.max() < SHORT or (question.horizon or math.inf) <= NEAR
    is_near = ahead <= NEAR and (ages.max() < NEAR or head.behavior_probs is None)
    actions = len(np.unique(head.actions)) if is_discrete(head.actions) else 4
    has_room = head.actions[0].size == 1 and actions * batches.flatten(head[:1].observations).size <= MOST_PRODUCTS
    suits = is_near or ((is_short or is_kept_by_people) and (ends_soon or ahead <= 2 * NEAR))
    return bool(suits and has_room and np.count_nonzero(ages == 0) >= FEWEST_EPISODES)


def _counting_serves(head: Transitions, one_step: bool) -> bool:
    """Whether the states recur so often, with rewards so common, that their plain means cannot be bettered."""
    if not is_discrete(head.actions) or catalogue_of(head[:4096].observations) is None:
        return False
    rows = batches.flatten(head.observations)
    if rows.shape[1] == 1 and not one_step:
        return True
    recur = (cells_of(np.column_stack([rows, head.actions])).max() + 1) * ROWS_PER_CELL <= len(head)
    return bool(recur and (not one_step or np.mean(head.rewards != 0) >= LEAST_REWARDED))
