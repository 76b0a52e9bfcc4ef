"""Where one stretch of experience stops and another begins."""

import hashlib
from dataclasses import dataclass

import numpy as np

from gbe_gym.data import batches
from gbe_gym.data.transitions import Transitions, are_broken_off


@dataclass(frozen=True, eq=False)
class Tail:
    """Enough of a stream's last row to tell whether the next row continues it, and too little to read it from."""

    digest: str  # of its next observation
    ended: bool


@dataclass(frozen=True, eq=False)
class Boundaries:
    """For each row: whether the trace is cut before it, and whether an episode starts there.

    `joined` marks the rows whose observation equals the previous row's next observation.
    """

    cuts: np.ndarray
    starts: np.ndarray
    joined: np.ndarray
    tail: Tail


def boundaries(data: Transitions, tail: Tail | None) -> Boundaries:
    """Cut after an ending or a break in the record, at an episode start, and wherever the observations do not join
    up."""
    ended = data.terminated | data.truncated | are_broken_off(data)
    joined = np.zeros(len(data), dtype=bool)
    joined[1:] = batches.rows_equal(
        batches.take(data.observations, slice(1, None)), batches.take(data.next_observations, slice(-1))
    )
    continues = joined.copy()
    continues[1:] &= ~ended[:-1]
    starts = data.episode_starts.copy()
    if tail is not None:
        joined[0] = digest_of(batches.take(data.observations, slice(1))) == tail.digest
        continues[0] = joined[0] and not tail.ended
        if data.source.assumed_start and continues[0]:
            starts[0] = False
    last = digest_of(batches.take(data.next_observations, slice(-1, None)))
    return Boundaries(starts | ~continues, starts, joined, Tail(last, bool(ended[-1])))


def digest_of(observation: batches.Batch) -> str:
    """Of a batch of one, whatever its types. Adding 0.0 turns -0.0 into 0.0."""
    return hashlib.sha256(batches.flatten(observation) + 0.0).hexdigest()


def latest(marked: np.ndarray) -> np.ndarray:
    """For each row, the position of the last marked row up to it, or 0."""
    return np.maximum.accumulate(np.where(marked, np.arange(len(marked)), 0))
