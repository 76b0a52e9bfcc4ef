"""Recording a log from a loop of the user's own."""

import math
import time
from pathlib import Path
from typing import Any, SupportsFloat

import gymnasium as gym

from gbe_gym.collection.rows import Row, own_copy, to_transitions
from gbe_gym.data import batches
from gbe_gym.data.files import PathLike
from gbe_gym.data.transitions import Transitions, columns, concatenate, unchecked
from gbe_gym.logs.reader import Log
from gbe_gym.logs.spool import Spool
from gbe_gym.policies.base import PolicyLike
from gbe_gym.policies.conversion import as_policy
from gbe_gym.policies.example import Example

ROWS_AT_ONCE = 1024
LONGEST_WAIT = 1.0  # seconds that a step is held back, while steps keep coming


class Recorder(gym.Wrapper[Any, Any, Any, Any]):
    """Records every step, and writes the log as it goes. Make it the outermost wrapper.

    A step that cannot be recorded raises an error, and the steps before it are kept.

    Args:
        env: The environment.
        path: The log, whose format follows its name. With none, the steps are held in memory.
        behavior: The policy that acts, to be asked for each action's probability. Or give that to `step`.
        target: The same for the policy to evaluate.

    Examples:
        >>> import gymnasium as gym
        >>> with Recorder(gym.make("CartPole-v1"), "run.csv") as env:
        ...     observation, info = env.reset(seed=0)
        ...     result = env.step(1, behavior_prob=0.5)
        ...     len(env.transitions)
        1
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        path: PathLike | None = None,
        *,
        behavior: PolicyLike | None = None,
        target: PolicyLike | None = None,
    ) -> None:
        super().__init__(env)
        self._spool = None if path is None else Spool(Path(path))
        self._written_at = time.monotonic()
        given = {"behavior": behavior, "target": target}
        self._policies = {name: as_policy(one, None, name) for name, one in given.items() if one is not None}
        self._parts: list[Transitions] = []
        self._rows: list[Row] = []
        self._observation: Any = None
        self._known: dict[str, bool] = {}
        self._starting, self._count = True, 0

    @property
    def transitions(self) -> Transitions:
        """All that has been recorded. With a path, it is read back from there."""
        if not self._count:
            raise ValueError("No step has been recorded yet.")
        self._flush()
        if self._spool is None:
            return concatenate(self._parts)
        like = self._parts[0]
        found = columns(concatenate(list(Log([self._spool.path]))))
        typed = batches.apply(lambda old, new: new.astype(old.dtype).reshape(-1, *old.shape[1:]), columns(like), found)
        return unchecked(typed, like.source)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._observation, self._starting = own_copy(observation), True
        return observation, info

    def step(
        self, action: Any, *, behavior_prob: float | None = None, target_prob: float | None = None
    ) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        if self._observation is None:
            raise gym.error.ResetNeeded("Call reset() first, and again after each episode's end.")
        now, action = self._observation, own_copy(action)
        row = Row(now, action, 0.0, now, False, False, behavior_prob, self._starting, None, target_prob)
        for name in ("behavior", "target"):
            field = f"{name}_prob"
            if getattr(row, field) is None and name in self._policies:
                step = self._columns([row])
                policy = self._policies[name] = as_policy(self._policies[name], Example.of_rows(step), name)
                row = row._replace(**{field: policy.logged_probs(step)[0]})
            if self._known.get(field, getattr(row, field) is not None) != (getattr(row, field) is not None):
                raise ValueError(f"row {self._count}: give {field} at every step or at none.")
        self._columns([row])  # a bad probability is refused before the environment moves
        observation, reward, terminated, truncated, info = self.env.step(action)
        row = row._replace(reward=float(reward), next_observation=own_copy(observation))
        self._observation, self._starting = None if terminated or truncated else row.next_observation, False
        if not math.isfinite(row.reward + batches.flatten(batches.stack([observation])).sum()):
            self._columns([row])
        self._keep(row._replace(terminated=terminated, truncated=truncated))
        return observation, reward, terminated, truncated, info

    def close(self) -> None:
        try:
            self._flush()
            if self._spool is not None:
                self._spool.finish()
        finally:
            super().close()

    def _keep(self, row: Row) -> None:
        self._known = {field: getattr(row, field) is not None for field in ("behavior_prob", "target_prob")}
        self._rows.append(row)
        self._count += 1
        if len(self._rows) >= ROWS_AT_ONCE or (self._spool and time.monotonic() > self._written_at + LONGEST_WAIT):
            self._flush()

    def _flush(self) -> None:
        """With a path only the first row stays in memory, to show the types."""
        if self._rows:
            part = self._columns(self._rows)
            if self._spool is None:
                self._parts.append(part)
            else:
                self._spool.add(part)
                self._parts = self._parts or [concatenate([part[:1]])]
            self._rows = []
            self._written_at = time.monotonic()

    def _columns(self, rows: list[Row]) -> Transitions:
        first = self._count - len(rows) if rows is self._rows else self._count
        return to_transitions(rows, self.observation_space, self.action_space, first)
