"""Solving A theta = b where A may be singular."""

import numpy as np

CUTOFF = 1e-10  # of the largest singular value; below it, rounding alone would move the answer


class Inverse:
    """The minimum-norm least-squares inverse of a square matrix.

    `scales` are the features' typical sizes. They keep a matrix that is merely badly scaled from being
    taken for a singular one.
    """

    def __init__(self, matrix: np.ndarray, scales: np.ndarray | None = None) -> None:
        self.size = len(matrix)
        self.used = np.flatnonzero(matrix.any(axis=0) | matrix.any(axis=1))
        self.scales = np.ones(self.size) if scales is None else scales
        matrix = matrix[np.ix_(self.used, self.used)]
        self.matrix, self.null = _by_elimination(matrix, self.scales[self.used]) or _by_svd(matrix)

    def solve(self, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Apply the inverse to a vector, or to each row of a matrix."""
        solution = np.zeros(vectors.shape)
        solution[..., self.used] = vectors[..., self.used] @ (self.matrix if transposed else self.matrix.T)
        return solution

    def undetermined(self, features: np.ndarray) -> float:
        """The share of a feature vector that lies along directions which the equations leave free."""
        free = features.copy()
        free[self.used] = self.null.T @ (self.null @ features[self.used])
        whole = np.linalg.norm(features / self.scales)
        return float(np.linalg.norm(free / self.scales) / whole) if whole else 0.0


def solve_once(matrix: np.ndarray, vector: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Return what `Inverse` would, in a third of its time."""
    from scipy.linalg import lstsq

    used = np.flatnonzero(matrix.any(axis=0) | matrix.any(axis=1))
    solution = np.zeros(len(vector))
    matrix = matrix[np.ix_(used, used)]
    vector = vector[used]
    own = scales[used]
    for sizes in (own, np.ones(len(used))) if len(used) else ():  # only an unscaled system has the least norm
        found, _, rank, _ = lstsq(matrix / np.outer(sizes, sizes), vector / sizes, CUTOFF, lapack_driver="gelsy")
        solution[used] = found / sizes
        if rank == len(used) or (own == 1).all():
            break
    return solution


def _by_elimination(matrix: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The inverse and a basis of the null space, if nothing but rows of zeros makes the matrix singular.

    States that are entered and never left, and actions never taken, give such rows.
    """
    rows = matrix.any(axis=1)
    regular = _regular_inverse(matrix if rows.all() else matrix[np.ix_(rows, rows)], scales[rows])
    if regular is None:
        return None
    if rows.all():
        return regular, np.zeros((0, len(matrix)))
    inverse = np.zeros(matrix.shape)
    inverse[np.ix_(rows, rows)] = regular
    free = -inverse @ matrix[:, ~rows]
    free[~rows] = np.eye(free.shape[1])
    null = np.linalg.qr(free)[0].T
    return inverse - null.T @ (null @ inverse), null


def _by_svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    left, singular, right = _svd(matrix)
    kept = singular > CUTOFF * singular[0]
    return (right[kept].T / singular[kept]) @ left[:, kept].T, right[~kept]


def _regular_inverse(matrix: np.ndarray, scales: np.ndarray) -> np.ndarray | None:
    """The plain inverse, if it is certain that no singular value is near the cutoff."""
    outer = np.outer(scales, scales)
    try:
        inverse = np.linalg.inv(matrix / outer)
    except np.linalg.LinAlgError:
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        condition = np.linalg.norm(matrix / outer) * np.linalg.norm(inverse)
    return inverse / outer if condition < 1 / CUTOFF else None


def _svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    try:
        return np.linalg.svd(matrix)
    except np.linalg.LinAlgError:  # the fast driver fails to converge on rare matrices
        from scipy.linalg import svd

        return svd(matrix, lapack_driver="gesvd")
