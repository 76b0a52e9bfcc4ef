"""Turning the steps of SB3 training into transitions with raw observations and rewards."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from gbe_agents.sb3.behavior import Behavior
from gbe_agents.sb3.images import as_raw
from gbe_agents.sb3.monitor import MonitorScale
from gbe_gym.collection.rows import own_copy, source_of
from gbe_gym.data import batches
from gbe_gym.data.transitions import Transitions

EVERY_STEP = (
    "OffPolicyEvalCallback must see every step, so it cannot run under EveryNTimesteps or another event. Pass it to "
    "learn() itself, and set eval_freq."
)


class _Steps(NamedTuple):
    """Steps of all the environments, by step and then by environment."""

    observations: Any
    actions: Any
    log_probs: Any
    rewards: Any
    starts: Any
    dones: Any
    reached: Any
    truncated: Any
    kept: Any


class Recording:
    """The rows of one `learn()`, for each environment."""

    def __init__(self, model: Any, starting: np.ndarray) -> None:
        self.model, self.normalize = model, model.get_vec_normalize_env()
        self.behavior, self.clock = Behavior(model), model.num_timesteps
        self.raw = self.normalize is not None and self.normalize.norm_obs
        if self.raw and self.normalize.observation_space != model.observation_space:
            raise ValueError(
                "A wrapper outside VecNormalize changes the observations, so the raw ones cannot be recovered. "
                "Make VecNormalize the outermost wrapper."
            )
        self.observations = self.normalize.get_original_obs() if self.raw else own_copy(model._last_obs)
        self._copy = own_copy if isinstance(self.observations, dict) else np.ndarray.copy
        self.starting = starting
        # The fields of _Steps, split up later and in bulk. The garbage collector skips plain tuples of arrays;
        # lists or named tuples here would set off full collections, which are slow once torch is loaded.
        self.steps: list[tuple[Any, ...]] = []
        self.none = np.zeros_like(starting)
        self.all = np.ones_like(starting)
        self.lost = 0
        self.monitor = MonitorScale(starting)

    @property
    def count(self) -> int:
        return len(self.steps) * len(self.starting)

    def add(self, step: dict[str, Any]) -> None:
        """Record a step from the algorithm's local variables, before it changes any of them in place."""
        self.clock += len(self.starting)
        if self.clock != self.model.num_timesteps:
            raise ValueError(EVERY_STEP)
        actions, log_probs = self.behavior.last_actions(step)
        following = self.normalize.get_original_obs() if self.raw else self._copy(step["new_obs"])
        rewards = step["rewards"] if self.normalize is None else self.normalize.get_original_reward()
        dones = step["dones"].copy()
        ends = self._ends(following, dones, step["infos"]) if any(dones.tolist()) else (following, self.none, self.all)
        self.steps.append((self.observations, actions, log_probs, rewards.copy(), self.starting, dones, *ends))
        self.observations, self.starting = following, dones

    def take(self) -> dict[int, Transitions]:
        """Hand over the rows recorded since the last call."""
        taken, self.steps = self.steps, []
        if not taken:
            return {}
        whole = _Steps(*map(_stacked, zip(*taken, strict=True)))
        self.monitor.add(whole.rewards, whole.dones)
        whole = whole if self.behavior.known else whole._replace(log_probs=whole.kept)
        lanes = [lane for lane in range(len(self.starting)) if whole.kept[:, lane].any()]
        return {lane: self._transitions(whole, lane) for lane in lanes}

    def _transitions(self, whole: _Steps, lane: int) -> Transitions:
        own = _Steps(*batches.apply(lambda leaf: leaf[whole.kept[:, lane], lane], whole))
        space = self.model.action_space
        return Transitions(
            as_raw(own.observations, self.model.env),
            own.actions.astype(np.float64 if isinstance(space, spaces.Box) else np.int64),
            own.rewards,
            as_raw(own.reached, self.model.env),
            own.dones & ~own.truncated,
            own.truncated,
            np.exp(own.log_probs) if self.behavior.known else None,
            target_probs=None,
            episode_starts=own.starts,
            source=source_of(self.model.observation_space, space),
        )

    def _ends(self, following: Any, dones: np.ndarray, infos: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        """The observations reached before any reset, the time limits, and the rows that can be kept."""
        reached = own_copy(following)
        truncated = self.none.copy()
        kept = self.all.copy()
        for lane in np.flatnonzero(dones).tolist():
            self.monitor.note_end(lane, infos[lane])
            truncated[lane] = infos[lane].get("TimeLimit.truncated", False)
            last = self._last_observation(infos[lane], truncated[lane])
            if last is None:
                kept[lane], self.lost = False, self.lost + 1
            else:
                for leaf, values in zip(batches.leaves(reached), batches.leaves(last), strict=True):
                    leaf[lane] = values
        return reached, truncated, kept

    def _last_observation(self, info: dict[str, Any], needed: bool) -> Any:
        """None if VecNormalize has clipped one that the estimate needs."""
        observation = info["terminal_observation"]
        if not self.raw:
            return observation
        keys = self.normalize.norm_obs_keys
        scaled = {key: observation[key] for key in keys} if isinstance(observation, dict) else observation
        if needed and any(np.any(np.abs(leaf) >= self.normalize.clip_obs) for leaf in batches.leaves(scaled)):
            return None
        restored = self.normalize.unnormalize_obs(observation)
        return batches.apply(_like, restored, self.observations)


def _stacked(field: tuple[Any, ...]) -> Any:
    return batches.apply(lambda *parts: np.array(parts), *field) if isinstance(field[0], dict) else np.array(field)


def _like(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Undo the rounding of normalizing where the raw observations are whole numbers."""
    whole = (others % 1 == 0).all() and np.allclose(values, np.rint(values), atol=1e-3)
    return np.asarray(np.rint(values) if whole else values).astype(others.dtype)
