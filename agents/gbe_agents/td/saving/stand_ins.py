"""What a file holds in place of a run's sample of observations."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gbe_agents.td.stream.run import Run
from gbe_agents.td.tally.sample import Sample
from gbe_gym.data import batches
from gbe_gym.features.defaults import catalogue_of
from gbe_gym.features.tabular import Catalogue

CROWD = 8  # the fewest rows that a centre stands for, and that an observation must occur in to be no row's own


def without_rows(run: Run) -> Run:
    """Return the run with each sampled observation replaced by the centre of some like it, in no order of time.

    Discrete states stay as they are, since the sample then only says how often each occurs.
    """
    observations = run.sample.observations
    points = batches.flatten(observations)
    if not isinstance(run.features, Catalogue) and catalogue_of(observations) is None:
        points = _centres(points)
    points = np.random.default_rng(0).permutation(points[np.lexsort(points.T)])
    returns = run.returns
    if returns is not None:
        firsts = {stream: first if _is_a_state(first, points) else None for stream, first in returns.firsts.items()}
        returns = replace(returns, firsts=firsts)
    return replace(run, sample=Sample(run.sample.keys, batches.from_rows(points, observations)), returns=returns)


def _is_a_state(first: np.ndarray | None, points: np.ndarray) -> bool:
    """Whether a stream's first observation is one number of a state, or stands in the file anyway."""
    return first is not None and bool((first.size == 1 and first % 1 == 0) or (points == first).all(axis=1).any())


def _centres(points: np.ndarray) -> np.ndarray:
    """Coordinates that hold whole numbers may be labels, so they get a group's median."""
    _, places, counts = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    rare = np.flatnonzero(counts[places.ravel()] < CROWD)
    is_whole = (points % 1 == 0).all(axis=0)
    centres = points.copy()
    for group in _groups(points / np.maximum(points.std(axis=0), np.finfo(float).tiny ** 0.5), rare):
        mean = points[group].mean(axis=0)
        if len(group) < CROWD:  # too few to hide among, so one digit must do
            mean = np.array([float(f"{number:.0e}") for number in mean])
        centres[group] = np.where(is_whole, np.sort(points[group], axis=0)[len(group) // 2], mean)
    return centres


def _groups(points: np.ndarray, members: np.ndarray) -> Iterator[np.ndarray]:
    """Halve them along their widest coordinate, for as long as each half is a crowd."""
    if len(members) < 2 * CROWD:
        yield from [members] if len(members) else []
        return
    widest = points[members].std(axis=0).argmax()
    for half in np.array_split(members[np.argsort(points[members, widest], kind="stable")], 2):
        yield from _groups(points, half)
