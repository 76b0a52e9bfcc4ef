"""Settling what a log's column of steps says, in any unit: the order of the rows, the starts, and any gaps."""

import numpy as np

from gbe_gym.logs.episodes.conventions import Conventions
from gbe_gym.logs.episodes.evidence import (
    CLEAR,
    FEWEST_PAIRS,
    Pairs,
    Trajectory,
    has_next,
    meets,
    pairs_by_id,
    pairs_by_lag,
)
from gbe_gym.logs.fields import Fields, any_ending

EVEN = 0.8  # of the rises, that are one unit


def unit_of(steps: np.ndarray) -> float | None:
    """What steps count in, if they recur and are evenly spaced."""
    rises = np.diff(np.unique(steps))
    if not len(rises) or len(rises) + 1 >= 0.9 * len(steps):
        return None
    unit = float(np.quantile(rises, 0.5, method="lower"))
    return unit if np.mean(is_one(rises, unit)) >= 0.5 else None


def is_one(rises: np.ndarray, unit: float) -> np.ndarray:
    return np.abs(rises - unit) < 0.01 * unit


def why_no_step(head: Fields, ids: np.ndarray | None) -> str | None:
    """The evidence that the column is something else, such as a temperature `t`: the file's own order fits better."""
    steps = head["step"]
    ended = any_ending(head)
    before, after = pairs_by_lag(head, 1) if ids is None else pairs_by_id(ids, head["file"])
    before, after = before[~ended[before]], after[~ended[before]]
    if len(before) < FEWEST_PAIRS:
        return None
    if np.mean(steps[after] == steps[before]) > 0.5 and ids is not None:
        return "it mostly stays the same from row to row"
    if not 0.1 < np.mean(steps[after] <= steps[before]) < 0.9:
        return None
    other = None if ids is None else pairs_by_id(ids, head["file"], steps)
    reason = "it does not rise from row to row, and the rows follow from one another as they stand"
    if has_next(head):
        return reason if meets(head, before, after).mean() > 0.9 else None
    if ids is not None and other is not None and ended.sum() >= 10:
        as_is = ended[pairs_by_id(ids, head["file"])[0]].sum()
        if as_is <= 0.02 * ended.sum() and ended[other[0]].sum() > 0.2 * ended.sum():
            return "it does not rise from row to row, and sorting by it would put the endings in mid-episode"
    trajectory = Trajectory(head)
    rival = 0.0 if other is None else trajectory.dependence(*other)
    return reason if trajectory.dependence(before, after) > 1.5 * max(rival, 0) + CLEAR else None


def settle_steps(head: Fields, ids: np.ndarray | None, found: Conventions) -> None:
    steps = head["step"]
    found.sort_by_step = ids is not None and not _restart(head, ids)
    if ids is None:
        before, after = pairs_by_lag(head, found.lanes)
    else:
        before, after = pairs_by_id(ids, head["file"], steps if found.sort_by_step else None)
    rises = steps[after] - steps[before]
    openings = np.delete(steps, after[rises > 0])
    at_first = np.count_nonzero(openings == steps.min())
    if at_first > found.lanes and at_first >= 0.5 * len(openings):
        found.first_step = float(steps.min())
        _settle_gaps(head, (before[rises > 0], after[rises > 0]), found)


def _restart(head: Fields, ids: np.ndarray) -> bool:
    """Whether an id holds one episode after another: its steps fall back, and only after an ending."""
    steps = head["step"]
    before, after = pairs_by_id(ids, head["file"])
    falls = steps[after] <= steps[before]
    early = np.unique(steps)[:2].max()
    return bool(falls.any() and any_ending(head)[before[falls]].all() and (steps[after[falls]] <= early).all())


def _settle_gaps(head: Fields, pairs: Pairs, found: Conventions) -> None:
    """Rises that are all multiples of the usual one may be gaps. Any others are uneven times, which have none."""
    rises = head["step"][pairs[1]] - head["step"][pairs[0]]
    if not len(rises):
        return
    unit = float(rises.min())
    name = found.columns["step"]
    even = float(np.mean(is_one(rises, unit)))
    if even < 0.25 or np.abs(rises / unit - np.rint(rises / unit)).max() > 0.01:
        found.note("uneven", f"{name} rises unevenly, so it gives the order alone, and each row counts as one step.")
        return
    found.step_size = unit
    if even < EVEN and not has_next(head):
        found.doubt(
            "gaps",
            f"{name} rises by more than {unit:g} on {1 - even:.0%} of the rows, which is read as missing rows. "
            "If the steps only differ in length, put the rows in time order and pass --column step=.",
        )
