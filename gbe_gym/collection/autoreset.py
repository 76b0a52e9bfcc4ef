"""How a vector environment resets its members, and what its `info` says of each."""

import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from gbe_gym.collection.rows import own_copy
from gbe_gym.data import batches

NEXT_STEP, SAME_STEP, DISABLED = "NextStep", "SameStep", "Disabled"  # Gymnasium 1.0 has only the first, unnamed
DECLARE = 'Set its metadata["autoreset_mode"] to one of gymnasium.vector.AutoresetMode.'
NO_FINAL_OBS = (
    'This vector environment resets within an episode\'s last step, and its info has no "final_obs" (in a VecEnv, '
    '"terminal_observation"), so the state that the episode ended in is lost. Add it, or reset on the next step.'
)


class Autoreset:
    """Follows the members' episodes from step to step.

    Attributes:
        starting: The members whose next transition starts an episode.
        resetting: Those whose next step only resets them, and is no transition.
    """

    def __init__(self, env: Any) -> None:
        # Vector environments of one id can share a metadata dict, so their own attribute comes first.
        mode = getattr(env.unwrapped, "autoreset_mode", env.metadata.get("autoreset_mode"))
        self.mode = str(getattr(mode, "value", mode or NEXT_STEP))
        self.is_assumed = mode is None and hasattr(gym.vector, "AutoresetMode")
        self.starting = np.ones(env.num_envs, bool)
        self.resetting = np.zeros(env.num_envs, bool)
        if self.is_assumed:
            message = "This vector environment does not say how it resets, so the step after an ending is left out."
            warnings.warn(
                f"{message} If it resets within the last step, the values will be wrong. {DECLARE}", stacklevel=2
            )

    def reached(self, observations: batches.Batch, rewards: Any, ended: np.ndarray, info: Any) -> batches.Batch:
        """Take note of a step, and return a copy of the observations that its transitions led to."""
        if self.is_assumed and np.any(np.asarray(rewards)[self.resetting]):
            raise ValueError(f"This vector environment paid a reward on a step that should only reset it. {DECLARE}")
        self.starting = ended | self.resetting
        self.resetting = ended & (self.mode == NEXT_STEP)
        reached = own_copy(observations)
        for lane in np.flatnonzero(ended).tolist() if self.mode == SAME_STEP else ():
            if (final := own_info(info, lane).get("final_obs")) is None:
                raise ValueError(NO_FINAL_OBS)
            for leaf, part in zip(batches.leaves(reached), batches.leaves(final), strict=True):
                leaf[lane] = part
        return reached

    def discounts(self, ended: np.ndarray, info: Any) -> np.ndarray | None:
        """Return those that one of our problems gives in `info`, if they have come through."""
        found = [own.get("discount") for own in info] if isinstance(info, list) else info.get("discount")
        if found is None or found[0] is None:
            return None
        discounts = np.array(found, np.float64)
        for lane in np.flatnonzero(ended).tolist() if self.mode == SAME_STEP else ():
            discounts[lane] = own_info(info, lane)["final_info"]["discount"]
        return discounts


def own_info(info: Any, lane: int) -> dict[str, Any]:
    """Return one member's, from a dict of arrays or from `DictInfoToList`'s list."""
    if isinstance(info, list):
        return info[lane]
    return {
        key: own_info(part, lane) if isinstance(part, dict) else part[lane]
        for key, part in info.items()
        if key[:1] != "_" and (f"_{key}" not in info or info[f"_{key}"][lane])
    }
