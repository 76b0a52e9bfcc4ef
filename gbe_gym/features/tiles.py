"""Tile coding."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numba import njit

from gbe_gym.data import batches, checks
from gbe_gym.features.binary import Binary

BLOCK = 512


@dataclass(frozen=True, eq=False)
class TileCoding(Binary):
    """Several grids over the observation, with one feature for each cell.

    `cuts[k][d]` lists, in increasing order, where tiling `k` cuts coordinate `d`. A value on a cut belongs to
    the cell above it, and the outer cells have no end. The last coordinate varies fastest among the columns.

    Args:
        cuts: For each tiling and each coordinate, where it is cut.

    Examples:
        >>> TileCoding([[[0.0]], [[0.5]]]).active(np.array([[0.2]])).tolist()
        [[1, 2]]
    """

    cuts: Any

    def __post_init__(self) -> None:
        cuts = [[np.array(axis, dtype=np.float64) for axis in tiling] for tiling in self.cuts]
        if not cuts or any(len(tiling) != len(cuts[0]) for tiling in cuts):
            raise ValueError("cuts must hold one or more tilings, each with a list for every coordinate.")
        for axis in (axis for tiling in cuts for axis in tiling):
            if axis.ndim != 1 or not np.isfinite(axis).all() or (np.diff(axis) <= 0).any():
                raise ValueError(f"cuts must be lists of finite, increasing numbers; got {axis}.")
        object.__setattr__(self, "cuts", cuts)
        if self.n_features >= 2**32:
            raise ValueError(f"{self.n_features:,} features would not fit in memory. Use fewer tiles.")

    @classmethod
    def even(cls, low: Any, high: Any, tiles: Any = 8, tilings: int = 4) -> "TileCoding":
        """Even grids over a box, shifted against each other.

        Args:
            low: The lowest corner of the box.
            high: Its highest corner.
            tiles: How many cells lie along each coordinate.
            tilings: How many grids.
        """
        low, high, tiles = np.broadcast_arrays(np.ravel(low).astype(float), np.ravel(high), np.ravel(tiles))
        if not (np.isfinite(high - low).all() and (low < high).all() and (tiles >= 1).all()):
            raise ValueError("Even tilings need finite bounds with low < high, and at least one tile.")

        def axis(k: int, d: int) -> np.ndarray:
            # Odd multiples keep the shifts off the diagonal (Sutton and Barto 2018, section 9.5.4).
            shift = (k * (2 * d + 1) % tilings + 0.5) / tilings - 0.5
            return low[d] + (np.arange(1, tiles[d]) + shift) * (high[d] - low[d]) / tiles[d]

        return cls([[axis(k, d) for d in range(len(low))] for k in range(tilings)])

    @cached_property
    def n_features(self) -> int:
        return sum(math.prod(len(axis) + 1 for axis in tiling) for tiling in self.cuts)

    def active(self, observations: Any) -> np.ndarray:
        points = batches.as_batch(observations)
        if not (isinstance(points, np.ndarray) and points.ndim == 2):
            points = batches.flatten(points)
        if points.shape[1] != len(self.cuts[0]):
            raise ValueError(
                f"The tilings cut {len(self.cuts[0])} coordinates, but observations have {points.shape[1]}."
            )
        checks.finite(points, "observations", checks.row_number)
        return _cells(checks.plain(points, np.float64), *self._packed)

    @cached_property
    def _packed(self) -> tuple[np.ndarray, np.ndarray]:
        counts = np.array([[len(axis) for axis in tiling] for tiling in self.cuts])
        return np.concatenate([axis for tiling in self.cuts for axis in tiling]), counts


@njit(cache=True)
def _cells(points: np.ndarray, cuts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Count the cuts below each coordinate, a block of rows at a time so that the comparisons vectorize."""
    active = np.empty((len(points), len(counts)), dtype=np.uint32)
    values = np.empty((points.shape[1], BLOCK))
    cells = np.empty(BLOCK, dtype=np.int64)
    for first in range(0, len(points), BLOCK):
        block = points[first : first + BLOCK]
        out = active[first : first + BLOCK]
        for d in range(points.shape[1]):
            for t in range(len(block)):
                values[d, t] = block[t, d]
        place, offset = 0, 0
        for k in range(len(counts)):
            size = 1
            for t in range(len(block)):
                cells[t] = 0
            for d in range(points.shape[1]):
                base = counts[k, d] + 1
                size *= base
                for t in range(len(block)):
                    cells[t] *= base
                for cut in cuts[place : place + base - 1]:
                    for t in range(len(block)):
                        cells[t] += values[d, t] >= cut
                place += base - 1
            for t in range(len(block)):
                out[t, k] = offset + cells[t]
            offset += size
    return active
