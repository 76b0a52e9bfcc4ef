"""The error of many weights at once."""

from typing import Any, NamedTuple

import numpy as np
from numba import njit
from scipy import sparse

from gbe_agents.td.gradient.lanes import add, get, where
from gbe_agents.td.gradient.vectors import times_row
from gbe_agents.td.predictions import Yardstick
from gbe_agents.td.traces import rows
from gbe_agents.td.traces.rows import FAST

DIVERGED = 1e6  # times the error of weights that are 0, or the largest reward


class Judge(NamedTuple):
    """The error is |matrix @ weights - targets|. From `most` up it counts as infinite."""

    matrix: rows.Sparse
    targets: np.ndarray
    most: float

    @classmethod
    def of(cls, features: rows.Table, yardstick: Yardstick, largest_reward: float) -> "Judge":
        """A QR factorization leaves no more rows than there are features, and serves where that is less work."""
        roots = np.sqrt(yardstick.weights)
        matrix = rows.as_matrix(features)[yardstick.places]
        targets = roots * yardstick.values
        most = DIVERGED * max(float(np.linalg.norm(targets)), largest_reward, 1)
        is_dense = isinstance(matrix, np.ndarray)
        matrix = roots[:, None] * matrix if is_dense else sparse.diags_array(roots) @ matrix
        if (matrix.size if is_dense else matrix.nnz) > matrix.shape[1] ** 2 / 2:
            reduced: Any = np.linalg.qr(np.column_stack([matrix if is_dense else matrix.toarray(), targets]), "r")
            matrix = reduced[:, :-1]
            targets = reduced[:, -1].copy()
        return cls(rows.as_sparse(matrix), targets, most)


@njit(cache=True, fastmath=FAST, error_model="numpy")
def add_errors(matrix: rows.Sparse, targets: np.ndarray, most: float, thetas: np.ndarray, errors: np.ndarray) -> None:
    """Add the error of each row of `thetas` to its entry of `errors`. Both may be packed."""
    for point in range(len(errors)):
        square: Any = 0.0
        for row in range(len(targets)):
            gap = times_row(matrix, row, thetas, point) - get(targets, row)
            square += gap * gap
        add(errors, point, where(np.sqrt(square) <= most, np.sqrt(square), np.inf))
