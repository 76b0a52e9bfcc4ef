"""Whether the behavior can take every action that the target might."""

import numpy as np

from gbe_gym.data import batches
from gbe_gym.data.transitions import Transitions
from gbe_gym.data.types import is_instance
from gbe_gym.policies.base import Policy
from gbe_gym.policies.tables import ByState


def uncovered(target: Policy | None, behavior: Policy | None, data: Transitions) -> str | None:
    """A warning about the first visited state where the target takes an action that the behavior cannot."""
    if target is None or behavior is None or target.actions is None or behavior.actions is None:
        return None
    if not np.array_equal(target.actions, behavior.actions) or _tries_everything(behavior, data):
        return None
    never = behavior.logged_distribution(data) == 0
    if not never.any():
        return None
    gaps = target.logged_distribution(data) * never
    if not gaps.any():
        return None
    row, column = np.argwhere(gaps)[0]
    state = batches.apply(lambda leaf: leaf[row].tolist(), data.observations)
    return (
        f"The behavior never takes action {target.actions[column]} at observation {str(state)[:80]}, "
        f"where the target takes it with probability {gaps[row, column]:.3g}. The data cannot show what "
        "follows. Collect data with a behavior that tries every action."
    )


def _tries_everything(behavior: Policy, data: Transitions) -> bool:
    """Where that is known without asking about every row."""
    if isinstance(behavior, ByState):
        return bool(behavior.table.min() > 0)
    is_fixed = is_instance(behavior.given, "gbe_gym.policies.ready_made", "Fixed")
    return is_fixed and bool(behavior.logged_distribution(data[:1]).min() > 0)
