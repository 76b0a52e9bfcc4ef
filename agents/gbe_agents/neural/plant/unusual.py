"""A short stretch of a plant's log that is unlike all the rest, such as a simulator's warm-up or a shutdown."""

import numpy as np

from gbe_agents.inference.findings import Finding, warning
from gbe_agents.neural.plant.model import PlantLog
from gbe_gym.data import batches

STRETCH, FEWEST_STRETCHES = 24, 40
DEVIATIONS = 8.0  # of a stretch's mean from the median one's, by their median deviation
SHORTEST, MOST_ROWS = 2, 0.1  # stretches in a row; and a share of the log


def unusual_rows(log: PlantLog) -> np.ndarray:
    """Mark the runs of stretches that lie far from the others in some column."""
    count = len(log.ages) // STRETCH
    marked = np.zeros(len(log.ages), bool)
    if count < FEWEST_STRETCHES:
        return marked
    columns = np.column_stack([log.now, batches.as_matrix(log.actions)])
    means = columns[: count * STRETCH].reshape(count, STRETCH, -1).mean(axis=1)
    gaps = np.abs(means - np.median(means, axis=0))
    spread = 1.48 * np.median(gaps, axis=0)
    is_far = (gaps > DEVIATIONS * spread)[:, spread > 1e-3 * columns.std(axis=0)].any(axis=1)
    edges = np.flatnonzero(np.diff(is_far, prepend=False, append=False)).reshape(-1, 2)
    for first, stop in edges[np.diff(edges)[:, 0] >= SHORTEST] * STRETCH:
        marked[first:stop] = True
    return marked if marked.mean() <= MOST_ROWS else marked & False


def about_unusual_rows(marked: np.ndarray, log: PlantLog) -> list[Finding]:
    if not marked.any():
        return []
    message = (
        f"{log.source.where(int(marked.argmax()))} and on: {marked.sum():,} rows are unlike all the rest. They are "
        "left "
        "out of the fit and of the lift."
    )
    return [warning("unusual_rows", message, "Remove them if they are no normal running, or else log more like them.")]
