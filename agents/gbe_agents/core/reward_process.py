"""A log as a process with rewards and no choices."""

import numpy as np

from gbe_gym.data import batches
from gbe_gym.data.transitions import Transitions, with_columns
from gbe_gym.policies.base import Policy
from gbe_gym.policies.conversion import as_policy


def as_reward_process(data: Transitions) -> Transitions:
    """Return the rows as if "do as was logged" were the only action. Any method then finds the behavior's value."""
    ones = np.ones(len(data))
    actions = np.zeros(len(data), np.int64)
    return with_columns(data, actions=actions, behavior_probs=ones, target_probs=ones, target_actions=None)


def only_action(rows: Transitions) -> Policy:
    """Return the one policy that a reward process has."""
    return as_policy(lambda observations: np.zeros(batches.length(observations), np.int64), rows[:1], "the behavior")
