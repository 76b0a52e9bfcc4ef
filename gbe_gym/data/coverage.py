"""Whether the behavior can take every action that the target might."""

from typing import Any

import numpy as np

from gbe_gym.data import batches, policy_calls
from gbe_gym.data.transitions import Transitions, is_discrete


def uncovered(target: Any, behavior: Any, data: Transitions) -> str | None:
    """A warning about the first visited state where the target takes an action that the behavior cannot."""
    if not (is_discrete(data.actions) and all(map(policy_calls.has_distribution, (target, behavior)))):
        return None
    known = getattr(behavior, "probabilities", behavior)
    if not callable(known) and np.min(known) > 0:
        return None
    source = data._source
    never = policy_calls.distribution(behavior, "behavior", data.observations, source) == 0
    if not never.any():
        return None
    gaps = policy_calls.distribution(target, "target", data.observations, source) * never
    if not gaps.any():
        return None
    row, action = np.argwhere(gaps)[0]
    state = batches.apply(lambda leaf: leaf[row].tolist(), data.observations)
    return (
        f"The behavior never takes action {action + source.action_start} at observation {str(state)[:80]}, "
        f"where the target takes it with probability {gaps[row, action]:.3g}. The data cannot show what "
        "follows. Collect data with a behavior that tries every action."
    )
