"""What `Recorder` makes of a vector environment."""

from typing import Any, Self

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from gbe_gym.collection.autoreset import Autoreset
from gbe_gym.collection.rows import Row, member, own_copy
from gbe_gym.data.files import PathLike
from gbe_gym.data.transitions import Transitions
from gbe_gym.logs.tape import Tape
from gbe_gym.policies.base import PolicyLike

LONGEST_HELD = 2**16  # steps of one episode. A longer one is written in stretches, and a trace is cut between them.


class VectorRecorder(gym.vector.VectorWrapper):
    """Each environment's steps are held until its episode ends, so that the log has them together."""

    def __init__(
        self,
        env: gym.vector.VectorEnv,
        path: PathLike | None = None,
        *,
        behavior: PolicyLike | None = None,
        target: PolicyLike | None = None,
    ) -> None:
        super().__init__(env)
        policies = {"behavior": behavior, "target": target}
        self._tape = Tape(path, self.single_observation_space, self.single_action_space, policies)
        self._autoreset = Autoreset(env)
        self._observations: Any = None
        self._held: list[list[Row]] = [[] for _ in range(self.num_envs)]

    @property
    def transitions(self) -> Transitions:
        return self._tape.read([row for rows in self._held for row in rows])

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        lanes = np.flatnonzero((options or {}).get("reset_mask", np.ones(self.num_envs)))
        observations, info = self.env.reset(seed=seed, options=options)
        for lane in lanes.tolist():
            self._write(lane)
        self._autoreset.starting[lanes] = True
        self._autoreset.resetting[lanes] = False
        self._observations = own_copy(observations)
        return observations, info

    def step(
        self, actions: Any, *, behavior_prob: ArrayLike | None = None, target_prob: ArrayLike | None = None
    ) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        if self._observations is None:
            raise gym.error.ResetNeeded("Call reset() first.")
        lanes, starts = np.flatnonzero(~self._autoreset.resetting).tolist(), self._autoreset.starting
        behavior = self._for_each(behavior_prob, "behavior_prob")
        target = self._for_each(target_prob, "target_prob")
        rows = []
        for lane in lanes:
            now = member(self._observations, lane)
            action = own_copy(actions[lane])
            rows.append(Row(now, action, 0.0, now, False, False, behavior[lane], starts[lane], None, target[lane]))
        rows = self._tape.with_probabilities(rows) if rows else []

        observations, rewards, terminated, truncated, info = self.env.step(actions)
        ended = np.logical_or(terminated, truncated)
        self._observations = own_copy(observations)
        reached = self._autoreset.reached(observations, rewards, ended, info)
        for lane, begun in zip(lanes, rows, strict=True):
            row = begun._replace(
                reward=float(rewards[lane]),
                next_observation=member(reached, lane),
                terminated=terminated[lane],
                truncated=truncated[lane],
            )
            self._tape.check_outcome(row)
            self._held[lane].append(row)
            if ended[lane] or len(self._held[lane]) >= LONGEST_HELD:
                self._write(lane)
        return observations, rewards, terminated, truncated, info

    def close(self, **keywords: Any) -> None:
        try:
            for lane in range(self.num_envs):
                self._write(lane)
            self._tape.close()
        finally:
            super().close(**keywords)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _write(self, lane: int) -> None:
        rows = self._held[lane]
        self._held[lane] = []
        self._tape.add(rows)

    def _for_each(self, probs: ArrayLike | None, name: str) -> Any:
        if probs is None:
            return [None] * self.num_envs
        if np.shape(probs) not in ((), (self.num_envs,)):
            raise ValueError(f"{name} must hold a number for each of the {self.num_envs} environments.")
        return np.broadcast_to(probs, self.num_envs).tolist()
