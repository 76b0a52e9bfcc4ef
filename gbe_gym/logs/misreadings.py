"""Logs whose usual reading would give a wrong value with no other sign."""

import itertools

import numpy as np

from gbe_gym.logs.episodes.conventions import Conventions
from gbe_gym.logs.fields import Fields

FEWEST_CASES = 5


def doubt_the_reading(head: Fields, rows: Fields, found: Conventions) -> None:
    """`head` is as the file has it, and `rows` are the same once marked."""
    is_one_step = bool(rows["episode_starts"].all())
    if is_one_step and "censored" in head and head["censored"].any():
        found.doubt(
            "censored outcome",
            f"{found.columns['censored']} marks censored records of one row, whose rewards are counted as if they were "
            "complete. Give each record a row for each period, with that period's reward, and mark its last row.",
        )
    if not is_one_step and _is_blank_at_endings(rows):
        found.doubt(
            "blank ending",
            f"{found.columns['rewards']} is blank mostly on rows that end an episode, and each blank is filled from "
            "the other endings. If a blank means that the episode ended in another way, write what that paid, such as "
            "0.",
        )
    if _is_a_slate(rows["actions"]):
        found.doubt(
            "slate",
            "the actions look like a slate of item ids, since none is repeated within a row, but they are read as "
            "amounts. Give the slate as a row for each position, with the request as the cluster.",
        )


def _is_blank_at_endings(rows: Fields) -> bool:
    blank = rows["missing_rewards"] & ~rows["broken_off"]
    ends = rows["terminated"]
    if np.count_nonzero(blank & ends) < FEWEST_CASES or ends.all():
        return False
    return bool(blank[ends].mean() > 3 * blank[~ends].mean())


def _is_a_slate(actions: object) -> bool:
    """Return whether columns of whole numbers never agree, though by chance they often would."""
    if (
        not isinstance(actions, np.ndarray)
        or actions.ndim != 2
        or not 1 < actions.shape[1] <= 50
        or (actions % 1).any()
    ):
        return False
    values, codes = np.unique(actions, return_inverse=True)
    counts = [np.bincount(column, minlength=len(values)) for column in codes.reshape(actions.shape).T]
    by_chance = sum(one @ other for one, other in itertools.combinations(counts, 2)) / len(actions)
    return bool(len(values) > 2 and by_chance >= FEWEST_CASES and np.diff(np.sort(actions, axis=1), axis=1).all())
