"""What `EvalCallback` would report: `Monitor`'s rewards, summed up to the time limit."""

from collections import deque
from typing import Any

import numpy as np

KEPT_EPISODES = 100


class MonitorScale:
    """Sets each episode's sum of the rewards that the model got beside `Monitor`'s."""

    def __init__(self, starting: np.ndarray) -> None:
        self._open = np.where(starting, 0.0, np.nan)  # each environment's sum so far, if its start was seen
        self._monitored: list[list[float]] = [[] for _ in starting]
        self._pairs: deque[tuple[float, float]] = deque(maxlen=KEPT_EPISODES)

    def note_end(self, lane: int, info: dict[str, Any]) -> None:
        self._monitored[lane].append(info["episode"]["r"] if "episode" in info else np.nan)

    def add(self, rewards: np.ndarray, dones: np.ndarray) -> None:
        """Both are by step and then by environment, and hold the ends that were noted since the last call."""
        for lane, monitored in enumerate(self._monitored):
            sums = np.bincount(np.cumsum(dones[:, lane]) - dones[:, lane], rewards[:, lane], len(monitored) + 1)
            sums[0] += self._open[lane]
            self._open[lane] = sums[-1]
            self._pairs += [pair for pair in zip(sums, monitored, strict=False) if np.isfinite(pair).all()]
            monitored.clear()

    def factor(self) -> float | None:
        """Return what turns the model's rewards into `Monitor`'s, or None if no positive factor does."""
        own, monitored = np.reshape(list(self._pairs), (-1, 2)).T
        tolerance = 1e-4 * np.abs(monitored).max(initial=0) + 1e-5  # it rounds, and the model's are single precision
        for factor in (1.0, float(own @ monitored / (own @ own or 1))):
            if factor > 0 and np.allclose(factor * own, monitored, rtol=0, atol=tolerance):
                return factor
        return None


def time_limit(env: Any) -> int | None:
    """Return that of an SB3 `VecEnv`, if its environments state one."""
    try:
        limit = getattr(env.get_attr("spec", [0])[0], "max_episode_steps", None)
        if limit is None and env.has_attr("_max_episode_steps"):
            limit = env.get_attr("_max_episode_steps", [0])[0]
    except (AttributeError, NotImplementedError):
        return None
    return None if limit is None else int(limit)
