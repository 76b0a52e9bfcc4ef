"""Whether the method for tables is the better one for a log: for short episodes and few actions.

A simulator's long episodes need a trace or a model, which carry a reward back over hundreds of steps.
"""

import math

import numpy as np

from gbe_agents.core.dataset import Dataset
from gbe_agents.core.question import Question
from gbe_agents.inference.groups import FEWEST_EPISODES, positions_of
from gbe_agents.tables.one_step import is_one_step
from gbe_agents.td.completion import discounts_of
from gbe_gym.data import batches
from gbe_gym.data.regression import cells_of
from gbe_gym.data.transitions import Transitions, is_discrete

ROWS_PER_CELL, LEAST_REWARDED = 20, 0.05  # of a table that counting serves as well
# Steps of an episode, and steps that count. A random CartPole falls in about 22, where a good one stays for 500, and
# some of its episodes always pass 30.
SHORT, NEAR = 30, 60
# Of the actions and the columns. With 25 actions and 47 columns, ICU-Sepsis leaves no room for their products among the
# features, and its best policy comes out 9% too low, where LSTD on state values is 2% off.
MOST_PRODUCTS = 600
CODES_OF_AN_AMOUNT = 4
NEVER_AGAIN = 1e-9  # the chance of an action, such as a whole sequence, that no log shows twice


def suits_tables(data: Dataset, question: Question) -> bool:
    head = data.first_rows()
    is_long_stream = not data.repeatable and len(data.head(len(head) + 1)) > len(head)
    if question.values != "state" or is_long_stream:
        return False
    one_step = is_one_step(data, question)
    if data.is_tabular and _counting_serves(head, one_step):
        return False
    return one_step or (_has_room(head) and _looks_near(head, question))


def _counting_serves(head: Transitions, one_step: bool) -> bool:
    """Return whether the states recur so often, with rewards so common, that their plain means cannot be bettered."""
    if one_step and head.behavior_probs is not None and np.median(head.behavior_probs) < NEVER_AGAIN:
        return False
    states = batches.flatten(head.observations)
    if states.shape[1] == 1 and not one_step:
        return True
    cells = cells_of(np.column_stack([states, head.actions])).max() + 1
    has_rewards = not one_step or np.mean(head.rewards != 0) >= LEAST_REWARDED
    return bool(cells * ROWS_PER_CELL <= len(head) and has_rewards)


def _has_room(head: Transitions) -> bool:
    codes = len(np.unique(head.actions)) if is_discrete(head.actions) else CODES_OF_AN_AMOUNT
    return head.actions[0].size == 1 and codes * batches.flatten(head[:1].observations).size <= MOST_PRODUCTS


def _looks_near(head: Transitions, question: Question) -> bool:
    """Return whether there are enough episodes, and few of their steps count."""
    ages = positions_of(head).ages
    if np.count_nonzero(ages == 0) < FEWEST_EPISODES:
        return False
    discounts = discounts_of(head, question)
    steps_ahead = question.horizon or 1 / max(1 - float(discounts.mean()), 1e-9)  # whoever acts
    if steps_ahead <= NEAR and (ages.max() < NEAR or head.behavior_probs is None):
        return True
    is_short = ages.max() < SHORT or (question.horizon or math.inf) <= NEAR
    is_kept_by_people = bool(head.source.observation_labels or head.source.observation_gaps)
    ends_soon = float(np.mean(discounts * ~head.terminated)) <= 1 - 1 / NEAR
    return bool((is_short or is_kept_by_people) and (ends_soon or steps_ahead <= 2 * NEAR))
