"""What a fitted model remembers of its log."""

import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from gymnasium import spaces

from gbe_agents.neural.log import EncodedLog
from gbe_agents.neural.summary import MOST_STARTS
from gbe_gym.data import batches
from gbe_gym.data.sampling import sample_of
from gbe_gym.data.source import Source
from gbe_gym.data.transitions import Transitions, is_discrete

FEWEST_ENDINGS = 30


@dataclass(frozen=True, eq=False)
class LogDescription:
    """The size of the log, its spaces, and the few rows that an environment or a warning needs.

    Attributes:
        checksum: Of the observations, actions, rewards and endings, to recognize the same log by.
        source: With the spaces of the environment, or else spaces that hold the logged values.
        starts: Up to 4,096 of the episodes' first observations.
        time_limit: The length of the longest episodes, if any of those was cut off.
        rare_endings: Where there are few terminations, the step of each and what it paid beyond the usual.
    """

    steps: int
    episodes: int
    terminations: int
    checksum: int
    source: Source
    starts: batches.Batch
    like_actions: np.ndarray
    time_limit: int | None
    rare_endings: tuple[np.ndarray, np.ndarray] | None

    @classmethod
    def of(cls, log: EncodedLog) -> "LogDescription":
        data, starts = log.data, np.flatnonzero(log.boundaries.starts)
        ended, cut_off = data.terminated, data.truncated & log.boundaries.starts[np.arange(len(log)) - log.age]
        rare_endings = None
        if 0 < ended.sum() < FEWEST_ENDINGS:
            rare_endings = log.age[ended], np.abs(data.rewards[ended] - np.median(data.rewards))
        kept = starts if len(starts) else np.arange(len(log))
        return cls(
            steps=len(log),
            episodes=len(starts),
            terminations=int(ended.sum()),
            checksum=checksum(data),
            source=_with_spaces(log),
            starts=batches.take(data.observations, sample_of(kept, MOST_STARTS)),
            like_actions=data.actions[:1].copy(),
            time_limit=int(log.age.max()) + 1 if (log.age[cut_off] == log.age.max()).any() else None,
            rare_endings=rare_endings,
        )

    def __str__(self) -> str:
        counts = f"{self.steps:,} steps, {self.episodes:,} episodes, {self.terminations:,} terminations"
        return f"{self.source.name}: {counts}" if self.source.name else counts

    def mismatch(self, data: Transitions) -> str | None:
        """How the spaces of some data differ from those of this log, if they do."""
        mine = _spaces_in_words(self.starts, self.like_actions, self.source)
        theirs = _spaces_in_words(data.observations, data.actions, data.source)
        for own, other in zip(mine, theirs, strict=True):
            if own != other:
                return f"The model was fitted on {own}, but these data have {other}. Fit one on these data."
        return None


def checksum(data: Transitions) -> int:
    """The same for a log in memory and in any file, since it reads every number as float32."""
    total = 0
    for leaf in batches.leaves((data.observations, data.actions, data.rewards, data.terminated)):
        total = zlib.crc32(np.ascontiguousarray(leaf, np.float32).data, total)
    return total


def _spaces_in_words(observations: batches.Batch, actions: np.ndarray, source: Source) -> list[str]:
    states = {column: labels.tolist() for column, labels in (source.observation_labels or {}).items()}
    kind = "continuous" if actions.dtype.kind == "f" else "discrete"
    layout = batches.apply(lambda leaf: list(leaf.shape[1:]), batches.with_sorted_keys(observations))
    return [
        f"observations of shape {layout}" + (f" with the labels {states}" if states else ""),
        f"{kind} actions of shape {list(actions.shape[1:])}",
        "actions with no labels" if source.action_labels is None else f"the actions {source.action_labels.tolist()}",
    ]


def _with_spaces(log: EncodedLog) -> Source:
    data, source = log.data, log.data.source
    observation_space, action_space = source.observation_space, source.action_space
    if observation_space is None:
        observation_space = _space_of(data.observations, data.next_observations, source.observation_start)
    if action_space is None and is_discrete(data.actions):
        action_space = _space_of(data.actions, data.actions, int(data.actions.min()))
    elif action_space is None:
        kind: Any = np.float32 if data.actions.dtype.kind == "f" else np.int64
        low, high = (np.array(edge, kind) for edge in (data.actions.min(axis=0), data.actions.max(axis=0)))
        action_space = spaces.Box(low, high, dtype=kind)
    return replace(
        source.spaces_only(), name=source.name, observation_space=observation_space, action_space=action_space
    )


def _space_of(now: batches.Batch, after: batches.Batch, start: int) -> spaces.Space:
    """A Box is as wide as a rollout can go, which is the logged range and as much again on each side."""
    if isinstance(now, dict):
        return spaces.Dict({key: _space_of(now[key], after[key], 0) for key in now})
    if isinstance(now, tuple):
        return spaces.Tuple([_space_of(*pair, 0) for pair in zip(now, after, strict=True)])
    low = np.minimum(now.min(axis=0), after.min(axis=0))
    high = np.maximum(now.max(axis=0), after.max(axis=0))
    if now.dtype.kind != "f" and now.ndim == 1:
        first = min(start, int(low))
        return spaces.Discrete(int(high) - first + 1, start=first)
    if now.dtype.kind == "f":
        low, high = low - (high - low), high + (high - low)
    return spaces.Box(np.array(low, now.dtype), np.array(high, now.dtype), dtype=now.dtype.type)
