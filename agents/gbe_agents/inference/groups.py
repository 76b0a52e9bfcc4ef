"""Where each row of a stream stands in its episode, and in which group of the log it counts.

A group holds whole clusters, or whole episodes, or stretches of a stream that has few episodes. They are hashed into a
fixed number, so memory stays constant, and every method's contributions pair with every other's.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from gbe_gym.data import batches
from gbe_gym.data.episodes import boundaries, latest
from gbe_gym.data.sampling import FOLDS, folds, scrambled
from gbe_gym.data.transitions import DATES, Transitions, select

COUNT = 128  # of the groups: a standard error is then known within 6%
FEWEST_EPISODES, STRETCHES = 20, 48  # with fewer episodes, a log is cut into so many stretches
GROUPS_FOR_A_TERM = 8  # of a regression on the groups, so that most of their freedom is left to show the noise
MOST_SHARE = 0.95  # of one group, in the jackknife's factor
PERIODS = 8  # parts of the log in time, between which a change in the world would show


class Positions(NamedTuple):
    """For each row.

    Attributes:
        ages: How many rows it follows without a cut.
        steps: The same if those go back to an episode's start, and otherwise -1.
        episodes: How many episodes have started before its own.
        rows: How many rows come before it.
    """

    ages: np.ndarray
    steps: np.ndarray
    episodes: np.ndarray
    rows: np.ndarray

    def at(self, chosen: np.ndarray) -> "Positions":
        return Positions(*batches.take(tuple(self), chosen))


class Rows(NamedTuple):
    """Some rows of a log, in order, and where each stands in it."""

    data: Transitions
    positions: Positions

    @property
    def goes_on(self) -> np.ndarray:
        """Marks the rows whose episode's next step is the next of these rows."""
        is_next = np.diff(self.positions.rows) == 1
        return np.append(is_next & (self.positions.ages[1:] > 0), False)

    def at(self, chosen: np.ndarray) -> "Rows":
        return Rows(select(self.data, chosen), self.positions.at(chosen))


class Offset(NamedTuple):
    """How many rows and episodes of a log come before some part of it."""

    rows: int = 0
    episodes: int = 0


def with_positions(
    chunks: Iterable[Transitions], offset: Offset | None = None
) -> Iterator[tuple[Transitions, Positions]]:
    first, episodes_before = offset or Offset()
    tail = None
    last_age = -1
    last_step = -1
    last_episode = episodes_before - 1
    for chunk in chunks:
        marks = boundaries(chunk, tail)
        rows = np.arange(len(chunk))
        cut_at = latest(marks.cuts)
        goes_on = ~marks.cuts[cut_at]  # from the chunk before
        ages = rows - cut_at + goes_on * (last_age + 1)
        steps = np.where(marks.starts[cut_at] | (goes_on & (last_step >= 0)), ages, -1)
        episodes = last_episode + np.cumsum(marks.starts)
        tail = marks.tail
        last_age = ages[-1]
        last_step = steps[-1]
        last_episode = episodes[-1]
        yield chunk, Positions(ages, steps, episodes, first + rows)
        first += len(chunk)


def positions_of(data: Transitions) -> Positions:
    ((_, positions),) = with_positions([data])
    return positions


class Grouping(NamedTuple):
    """For a log of so many steps and episodes. If it has dates, the `edges` cut those into periods."""

    steps: int
    episodes: int
    edges: tuple[float, ...] = ()

    def groups(self, data: Transitions, positions: Positions) -> np.ndarray:
        if data.clusters is not None:
            return hashed(data.clusters)
        if self.episodes >= FEWEST_EPISODES:
            return hashed(positions.episodes)
        return positions.rows // math.ceil(self.steps / STRETCHES) % COUNT

    def folds(self, data: Transitions, positions: Positions) -> np.ndarray:
        """Return each row's fold for cross-fitting, which keeps its group whole."""
        return folds(self.groups(data, positions), FOLDS)

    def of_starts(self, data: Transitions, positions: Positions) -> np.ndarray:
        """For sums over whole episodes, which count in the group of their start."""
        return self.groups(data, positions._replace(rows=positions.rows - positions.ages))

    def periods(self, data: Transitions, positions: Positions) -> np.ndarray:
        """By the dates, or else by where an episode starts. A log with few episodes goes by its rows."""
        if self.edges and data.others and DATES in data.others:
            return np.searchsorted(self.edges, data.others[DATES], side="right")
        rows = positions.rows - positions.ages * (self.episodes >= FEWEST_EPISODES)
        return np.minimum(rows * PERIODS // self.steps, PERIODS - 1)


def hashed(keys: np.ndarray) -> np.ndarray:
    """The group of each key. Equal keys mostly stand together, so each run of them is hashed once."""
    runs = np.flatnonzero(np.append(True, keys[1:] != keys[:-1])[: len(keys)])
    return np.repeat((scrambled(keys[runs]) % np.uint64(COUNT)).astype(np.int64), np.diff(runs, append=len(keys)))


def effective_rows(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / (weights @ weights or 1))


def by_group(groups: np.ndarray, terms: np.ndarray) -> np.ndarray:
    return np.bincount(groups, terms, COUNT)


def centred(sums: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return contributions, from each group's sum of terms whose mean is unknown, and its size.

    They are the jackknife's. A large group pulls the mean towards itself, so its residual is raised the most.
    """
    used = int(np.count_nonzero(sizes))
    shares = sizes / (sizes.sum() or 1)
    if used < 2:
        return np.asarray(sums - sums.sum() * shares)
    return np.asarray((sums - sums.sum() * shares) / (1 - shares.clip(max=MOST_SHARE)) * math.sqrt(1 - 1 / used))


def given_conditions(
    contributions: np.ndarray, groups: np.ndarray, shares: np.ndarray, conditions: np.ndarray
) -> np.ndarray:
    """Contributions, less what each group's mean and mean square of some columns explain.

    An answer about the logged conditions does not vary with them (Abadie, Imbens and Zheng 2014). Each group's residual
    is from a fit to the other groups, so columns that explain nothing take nothing away.
    """
    varying = conditions[:, conditions.std(axis=0) > 0]
    standard = (varying - varying.mean(axis=0)) / varying.std(axis=0)
    terms = np.hstack([standard, standard**2])
    sizes = by_group(groups, shares)
    sums = np.array([centred(by_group(groups, shares * term), sizes) for term in terms.T]).reshape(-1, COUNT).T
    directions, strengths, _ = np.linalg.svd(sums, full_matrices=False)
    leading = directions[:, strengths > 1e-9][:, : np.count_nonzero(sizes) // GROUPS_FOR_A_TERM]
    leverage = (leading**2).sum(axis=1)
    residuals = (contributions - leading @ (leading.T @ contributions)) / np.maximum(1 - leverage, 1e-9)
    return np.asarray(residuals * (sizes > 0))
