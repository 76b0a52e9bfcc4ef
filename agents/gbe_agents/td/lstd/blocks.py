"""LSTD's sums, kept apart for blocks of consecutive rows so that their noise can be measured."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gbe_agents.td.traces.rows import widened

COMPRESS_FROM = 256  # features


@dataclass(frozen=True, eq=False)
class Block:
    """A and b for each rung, and the features summed over episode starts (row 0) and all steps (row 1).

    `counts` holds the number of each.
    """

    matrices: tuple[Any, ...]
    vectors: np.ndarray
    totals: np.ndarray
    counts: np.ndarray

    @property
    def nbytes(self) -> int:
        return sum(one.nbytes if isinstance(one, np.ndarray) else 16 * one.nnz for one in self.matrices)

    def __add__(self, other: "Block") -> "Block":
        matrices = tuple(one + two for one, two in zip(self.matrices, other.matrices, strict=True))
        return Block(matrices, self.vectors + other.vectors, self.totals + other.totals, self.counts + other.counts)

    def widened(self, size: int) -> "Block":
        matrices = tuple(widened_square(matrix, size) for matrix in self.matrices)
        return Block(matrices, widened(self.vectors, size), widened(self.totals, size), self.counts)


def widened_square(matrix: Any, size: int) -> Any:
    if isinstance(matrix, np.ndarray):
        return np.pad(matrix, (0, size - len(matrix)))
    matrix = matrix.copy()
    matrix.resize((size, size))
    return matrix


def compact(matrix: np.ndarray) -> Any:
    """A copy of a matrix, in sparse form if it is large and mostly zero."""
    if len(matrix) >= COMPRESS_FROM:
        used = matrix != 0
        if np.count_nonzero(used) < used.size / 3:
            from scipy import sparse

            places = np.divmod(np.flatnonzero(used), len(matrix))
            return sparse.csr_array((matrix[places], places), shape=matrix.shape)
    return matrix.copy()
