"""The features of some states and actions, as a matrix that is never written out whole."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import linalg, sparse

ROWS_AT_ONCE = 4096  # few enough to stay in the processor's cache, and for sums in single precision to stay exact


class Matrix(Protocol):
    """A row for each state and action, or for each state under a policy. A column for each feature."""

    @property
    def rows(self) -> int: ...

    def take(self, rows: np.ndarray) -> "Matrix": ...

    def times(self, weights: np.ndarray) -> np.ndarray:
        """From (features, n) to (rows, n)."""

    def sums(self, values: np.ndarray) -> np.ndarray:
        """The transpose: from (rows, n) to (features, n)."""

    def gram(self, weights: np.ndarray) -> Any:
        """The sum over the rows of their weight times the outer product of their features."""

    def root(self, gram: Any) -> Any:
        """A matrix W such that W W' is the inverse of `gram` plus the features' penalties."""

    def leverage(self, root: Any) -> np.ndarray:
        """For each row, the squared length of its features times `root`."""


class Products(NamedTuple):
    """Each function of the state, in `basis`, times each function of the action, in `codes`, where `mask` says so."""

    basis: np.ndarray
    codes: np.ndarray
    mask: np.ndarray  # shape (codes, basis)
    penalties: np.ndarray

    @property
    def rows(self) -> int:
        return len(self.codes)

    def take(self, rows: np.ndarray) -> "Products":
        return self._replace(basis=self.basis[rows], codes=self.codes[rows])

    def times(self, weights: np.ndarray) -> np.ndarray:
        count, (codes, width) = weights.shape[1], self.mask.shape
        table = np.zeros((codes, width, count), np.float32)
        table[self.mask] = weights
        flat = table.transpose(1, 0, 2).reshape(width, codes * count)
        out = np.empty((len(self.codes), count), np.float32)
        for rows in self._pieces():
            by_code = (self.basis[rows] @ flat).reshape(-1, codes, count)
            np.einsum("tjn,tj->tn", by_code, self.codes[rows], out=out[rows])
        return out

    def sums(self, values: np.ndarray) -> np.ndarray:
        count, (codes, width) = values.shape[1], self.mask.shape
        total, values = np.zeros((codes * count, width)), values.astype(np.float32, copy=False)
        for rows in self._pieces():
            total += (self.codes[rows, :, None] * values[rows, None]).reshape(-1, codes * count).T @ self.basis[rows]
        return total.reshape(codes, count, width).transpose(0, 2, 1)[self.mask]

    def gram(self, weights: np.ndarray) -> np.ndarray:
        total, used = np.zeros((len(self.penalties),) * 2), np.flatnonzero(weights)
        for first in range(0, len(used), ROWS_AT_ONCE):
            rows = used[first : first + ROWS_AT_ONCE]
            part = self._written_out(self.basis[rows], self.codes[rows] * np.sqrt(weights[rows, None]))
            total += part.T @ part
        return total

    def root(self, gram: np.ndarray) -> np.ndarray:
        return inverse_root(gram + np.diag(self.penalties))

    def leverage(self, root: np.ndarray) -> np.ndarray:
        parts, root = [], root.astype(np.float32)
        for rows in self._pieces():
            mapped = linalg.blas.strmm(1.0, root.T, self._written_out(self.basis[rows], self.codes[rows]).T, lower=True)
            parts.append(np.einsum("kt,kt->t", mapped, mapped))
        return np.concatenate(parts)

    def _pieces(self) -> Iterator[slice]:
        count = len(self.codes)  # the basis may have further rows
        return (slice(first, min(first + ROWS_AT_ONCE, count)) for first in range(0, count, ROWS_AT_ONCE))

    def _written_out(self, basis: np.ndarray, codes: np.ndarray) -> np.ndarray:
        out, first = np.empty((len(basis), len(self.penalties)), np.float32), 0
        for code, used in zip(codes.T.astype(np.float32), self.mask, strict=True):
            stop = first + int(used.sum())
            np.multiply(basis if used.all() else basis.compress(used, axis=1), code[:, None], out=out[:, first:stop])
            first = stop
        return out


class Cells(NamedTuple):
    """One feature for each pair of a discrete state and an action, so that least squares gives plain means."""

    shares: Any  # sparse

    @property
    def rows(self) -> int:
        return int(self.shares.shape[0])

    def take(self, rows: np.ndarray) -> "Cells":
        return Cells(self.shares[rows])

    def times(self, weights: np.ndarray) -> np.ndarray:
        return np.asarray(self.shares @ weights)

    def sums(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self.shares.T @ values)

    def gram(self, weights: np.ndarray) -> Any:
        return sparse.diags_array(self.shares.T @ weights)

    def root(self, gram: Any) -> Any:
        counts = gram.diagonal()
        return sparse.diags_array(np.where(counts > 1e-9, counts, np.inf) ** -0.5)

    def leverage(self, root: Any) -> np.ndarray:
        return np.asarray(self.shares @ root.diagonal() ** 2)


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """Upper triangular. Where rounding has left the matrix just short of positive, its diagonal is raised a little."""
    for raised in (0, 1e-6, 1e-4):
        upper, failed = linalg.lapack.dpotrf(matrix + np.diag(raised * np.diag(matrix)))
        if not failed:
            return np.asarray(linalg.lapack.dtrtri(upper)[0])
    raise ArithmeticError("The features' equations cannot be solved. Look for extreme values in the data.")
