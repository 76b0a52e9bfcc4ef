"""A plant's model as a Gymnasium environment."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from gbe_agents.neural.model.environment import element
from gbe_agents.neural.plant.model import Replayer
from gbe_agents.neural.plant.regression import MEMBERS
from gbe_gym.data import batches


class PlantEnv(gym.Env):
    """An episode starts at a random logged row, follows one member, and is truncated where the log breaks off."""

    def __init__(self, model: Replayer) -> None:
        self.model, log = model, model.log
        shape = batches.shapes(log.like)[0] if isinstance(log.like, np.ndarray) else log.now.shape[1:]
        own = log.source.observation_space
        self.observation_space = spaces.Box(-np.inf, np.inf, shape, np.float64) if own is None else copy.deepcopy(own)
        low = log.actions.min(axis=0)
        high = log.actions.max(axis=0)
        if model.columns.actions is None:
            self.action_space = spaces.Box(np.array(low, np.float64), np.array(high, np.float64), dtype=np.float64)
        else:
            self.action_space = spaces.Discrete(int(high - low) + 1, start=int(low))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """`options={"row": n}` starts at that row of the log."""
        super().reset(seed=seed)
        row = (options or {}).get("row", self.np_random.integers(len(self.model.log.ages)))
        self._lanes = self.model.start(np.array([row]))
        self._member = int(self.np_random.integers(MEMBERS))
        return self._observation(self._lanes.rows, after=False), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        model, log, rows = self.model, self.model.log, self._lanes.rows
        given, known = np.asarray(action, np.float64), model.columns.actions
        if (
            given.size != log.actions[0].size
            or not np.isfinite(given).all()
            or (known is not None and given not in known)
        ):
            raise ValueError(f"The action {action!r} is not in {self.action_space}, or never occurs in the log.")
        lanes, paid = model.step(self._lanes, np.repeat(given.reshape(log.actions[:1].shape), MEMBERS, axis=0))
        is_last = bool(rows[0] + 1 == len(log.ages) or log.ages[rows[0] + 1] == 0)
        self._lanes = lanes._replace(rows=rows) if is_last else lanes
        logged = log.now[:, model.columns.inside]
        state = lanes.states[self._member, 0]
        outside = bool(((state < logged.min(axis=0)) | (state > logged.max(axis=0))).any())
        return (
            self._observation(rows, after=True),
            float(paid[self._member, 0]),
            False,
            is_last,
            {"outside_data": outside},
        )

    def _observation(self, rows: np.ndarray, after: bool) -> Any:
        batch = self.model.observations(rows, self._lanes.states[[self._member]], after)
        is_flat = isinstance(self.observation_space, spaces.Box) and not isinstance(batch, np.ndarray)
        return element(batches.flatten(batch) if is_flat else batch, self.observation_space)
