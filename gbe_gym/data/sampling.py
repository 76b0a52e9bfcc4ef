"""The one sampler and the one splitter. Both go by a hash of each row's key, such as the number of its episode.

Taking every n-th row instead would lock on to episodes of a fixed length, and miss some of their steps altogether.
"""

import numpy as np

from gbe_gym.data import batches

FOLDS = 2  # for cross-fitting. Boosted trees take most of a table's time, and each further fold costs as much again.


def scrambled(keys: np.ndarray) -> np.ndarray:
    """Return a hash of each whole number, by SplitMix64's finalizer."""
    mixed = keys.astype(np.uint64)
    mixed += np.uint64(0x9E3779B97F4A7C15)
    mixed ^= mixed >> np.uint64(30)
    mixed *= np.uint64(0xBF58476D1CE4E5B9)
    mixed ^= mixed >> np.uint64(27)
    mixed *= np.uint64(0x94D049BB133111EB)
    mixed ^= mixed >> np.uint64(31)
    return mixed


def folds(keys: np.ndarray, count: int) -> np.ndarray:
    """Return the fold of each key, from 0 up to `count`.

    Each run of `count` consecutive keys has one in every fold, so a few keys are split as evenly as many.
    """
    runs, places = np.divmod(keys, count)
    shifts = (scrambled(runs) % np.uint64(count)).astype(np.int64)
    return np.asarray((places + shifts) % count)


def sample_by_key(keys: np.ndarray, rows: int) -> np.ndarray:
    """Return the positions, in order, of the keys with the smallest hashes.

    Equal keys are taken or left together, so the last one taken may bring the sample to more than `rows`.
    """
    if len(keys) <= rows:
        return np.arange(len(keys))
    hashes = scrambled(keys)
    last = max(rows - 1, 0)
    return np.flatnonzero(hashes <= np.partition(hashes, last)[last])


def sample_rows(count: int, most: int) -> np.ndarray:
    """Return the positions, in order, of up to `most` among `count` rows."""
    return sample_by_key(np.arange(count), most)


def sample_of(batch: batches.Batch, most: int) -> batches.Batch:
    """Return up to `most` rows of an array or a batch, in their order."""
    count = batches.length(batch)
    return batch if count <= most else batches.take(batch, sample_rows(count, most))
