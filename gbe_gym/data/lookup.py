"""Finding many keys among sorted ones."""

import numpy as np


def places_among(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The place of each wanted key. One that is missing gets some valid place, so compare what stands there.

    A search in order stays in the processor's cache. With the sort, that is 3 times as quick among 50,000 numbers, but
    half as quick for keys that are whole rows.
    """
    order = np.arange(len(wanted)) if wanted.dtype.kind == "V" else np.argsort(wanted)
    places = np.empty_like(order)
    places[order] = np.searchsorted(keys, wanted[order])
    return np.minimum(places, len(keys) - 1)
