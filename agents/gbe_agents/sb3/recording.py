"""Turning the steps of SB3 training into transitions with raw observations and rewards."""

from typing import Any

import numpy as np

from gbe_agents.sb3.behavior import last_actions
from gbe_gym import _batches as batches
from gbe_gym.collection.rows import Row, member, own_copy, to_transitions
from gbe_gym.transitions import Transitions


class Recording:
    """The rows of one `learn()`, for each environment."""

    def __init__(self, model: Any, starting: np.ndarray) -> None:
        self.model, self.normalize = model, model.get_vec_normalize_env()
        self.raw = self.normalize is not None and self.normalize.norm_obs
        if self.raw and self.normalize.observation_space != model.observation_space:
            raise ValueError(
                "A wrapper outside VecNormalize changes the observations, so the raw ones cannot be recovered. "
                "Make VecNormalize the outermost wrapper."
            )
        self.observations = self.normalize.get_original_obs() if self.raw else own_copy(model._last_obs)
        self.starting = starting
        self.rows: list[list[Row]] = [[] for _ in starting]
        self.count = self.lost = 0

    def add(self, step: dict[str, Any]) -> None:
        """Record a step from the algorithm's local variables, before it changes any of them in place."""
        actions, probs = last_actions(self.model, step)
        following = self.normalize.get_original_obs() if self.raw else own_copy(step["new_obs"])
        rewards = step["rewards"] if self.normalize is None else self.normalize.get_original_reward()
        for lane, (rows, done, info) in enumerate(zip(self.rows, step["dones"], step["infos"], strict=True)):
            truncated = bool(done and info.get("TimeLimit.truncated", False))
            reached = self._last_observation(info, truncated) if done else member(following, lane)
            if reached is None:
                self.lost += 1
                continue
            outcome = (float(rewards[lane]), reached, done and not truncated, truncated)
            rows.append(Row(member(self.observations, lane), actions[lane], *outcome, probs[lane], self.starting[lane]))
            self.count += 1
        self.observations, self.starting = following, np.array(step["dones"])

    def take(self) -> dict[int, Transitions]:
        """Hand over the rows recorded since the last call."""
        taken, self.rows, self.count = self.rows, [[] for _ in self.rows], 0
        spaces = self.model.observation_space, self.model.action_space
        return {lane: to_transitions(rows, *spaces) for lane, rows in enumerate(taken) if rows}

    def _last_observation(self, info: dict[str, Any], needed: bool) -> Any:
        """None if VecNormalize has clipped one that the estimate needs."""
        observation = own_copy(info["terminal_observation"])
        if not self.raw:
            return observation
        keys = self.normalize.norm_obs_keys
        scaled = {key: observation[key] for key in keys} if isinstance(observation, dict) else observation
        if needed and any(np.any(np.abs(leaf) >= self.normalize.clip_obs) for leaf in batches.leaves(scaled)):
            return None
        restored = self.normalize.unnormalize_obs(observation)
        return batches.apply(_like, restored, self.observations)


def _like(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Undo the rounding of normalizing where the raw observations are whole numbers."""
    whole = (others % 1 == 0).all() and np.allclose(values, np.rint(values), atol=1e-3)
    return np.asarray(np.rint(values) if whole else values).astype(others.dtype)
