"""Finding many keys among sorted ones."""

import numpy as np
from numba import njit

MOST_BUCKETS = 2**18


class SortedKeys:
    """Numbers are cut into buckets of equal width, so that a search begins near its key and seldom misses the cache."""

    def __init__(self, keys: np.ndarray) -> None:
        self.keys = keys
        self.are_numbers = keys.dtype.kind != "V" and len(keys) > 0
        if self.are_numbers:
            buckets = min(len(keys), MOST_BUCKETS)
            self.scale = buckets / (float(keys[-1]) - float(keys[0]) + 1)
            self.firsts = _bucket_firsts(keys, self.scale, buckets)

    def places(self, wanted: np.ndarray) -> np.ndarray:
        """Return the place of each key. One that is missing gets some valid place, so compare what stands there."""
        if self.are_numbers and wanted.dtype == self.keys.dtype:
            return _places(self.keys, self.scale, self.firsts, wanted)
        return places_among(self.keys, wanted)


def places_among(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the same, for a single search."""
    return np.asarray(np.minimum(np.searchsorted(keys, wanted), len(keys) - 1))


@njit(cache=True, inline="always")
def _bucket(key: float, lowest: float, scale: float, buckets: int) -> int:
    place = (float(key) - float(lowest)) * scale
    return int(min(place, buckets - 1)) if place > 0 else 0


@njit(cache=True)
def _bucket_firsts(keys: np.ndarray, scale: float, buckets: int) -> np.ndarray:
    sizes = np.zeros(buckets + 1, np.int64)
    for key in keys:
        sizes[_bucket(key, keys[0], scale, buckets) + 1] += 1
    return np.cumsum(sizes)


@njit(cache=True)
def _places(keys: np.ndarray, scale: float, firsts: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    places = np.empty(len(wanted), np.int64)
    for row in range(len(wanted)):
        bucket = _bucket(wanted[row], keys[0], scale, len(firsts) - 1)
        low = firsts[bucket]
        left = firsts[bucket + 1] - low
        while left > 1:
            half = left // 2
            low += half * (keys[low + half] <= wanted[row])
            left -= half
        places[row] = min(low, len(keys) - 1)
    return places
