"""The features of some states and actions, as a matrix that is never written out whole."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from scipy import linalg, sparse

ROWS_AT_ONCE = 4096  # few enough to stay in the processor's cache, and for sums in single precision to stay exact
FEW_COLUMNS = 10  # up to these a plain loop beats a matrix product, which first copies the basis; at 3, fourfold


class Products(NamedTuple):
    """Each function of the state, in `basis`, times each function of the action, in `codes`, where `mask` says so.

    It has a row for each state and action, or for each state under a policy, and a column for each feature.
    """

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
        """Return the product with a vector, or with each column of a matrix."""
        if weights.ndim == 1:
            return self.times(weights[:, None])[:, 0].astype(np.float64)
        count, (codes, width) = weights.shape[1], self.mask.shape
        table = np.zeros((codes, width, count), np.float32)
        table[self.mask] = weights
        out = np.empty((len(self.codes), count), np.float32)
        table = np.ascontiguousarray(table.transpose(2, 0, 1))
        if codes * count <= FEW_COLUMNS:
            _times(self.basis, self.codes, table, out)
            return out
        for rows in self._pieces():
            by_code = (table.reshape(-1, width) @ self.basis[rows].T).reshape(count, codes, -1)
            out[rows] = np.einsum("njt,jt->nt", by_code, np.ascontiguousarray(self.codes[rows].T)).T
        return out

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Return the same with the transpose."""
        if values.ndim == 1:
            return self.sums(values[:, None])[:, 0]
        count, (codes, width) = values.shape[1], self.mask.shape
        total = np.zeros((codes, count, width))
        values = np.ascontiguousarray(values, np.float32)
        for rows in self._pieces():
            if codes * count <= FEW_COLUMNS:
                total += _sums(self.basis[rows], self.codes[rows], values[rows])
            else:
                flows = (self.codes[rows, :, None] * values[rows, None]).reshape(-1, codes * count)
                total += (flows.T @ self.basis[rows]).reshape(total.shape)
        return total.transpose(0, 2, 1)[self.mask]

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """Return the sum over the rows of their weight times the outer product of their features."""
        total = np.zeros((len(self.penalties),) * 2)
        used = np.flatnonzero(weights)
        for first in range(0, len(used), ROWS_AT_ONCE):
            rows = used[first : first + ROWS_AT_ONCE]
            part = self._written_out(self.basis[rows], self.codes[rows] * np.sqrt(weights[rows, None]))
            total += part.T @ part
        return total

    def root(self, gram: np.ndarray) -> np.ndarray:
        """Return a matrix W such that W W' is the inverse of `gram` plus the penalties."""
        return inverse_root(gram + np.diag(self.penalties))

    def sums_by(self, weights: Any) -> np.ndarray:
        """Return the features' sums under each column of some sparse weights, shape (columns, features)."""
        total = np.zeros((weights.shape[1], len(self.penalties)))
        for rows in self._pieces() if len(total) else ():
            total += weights[rows].T @ self._written_out(self.basis[rows], self.codes[rows])
        return total

    def leverage(self, root: np.ndarray, means: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the squared length of each row, less the `means` of its `cells`, times `root`."""
        parts = []
        root = root.astype(np.float32)
        means = means.astype(np.float32)
        for rows in self._pieces():
            features = self._written_out(self.basis[rows], self.codes[rows])
            for numbers in cells[rows].T:
                features -= means[numbers]
            mapped = linalg.blas.strmm(1.0, root.T, features.T, lower=True)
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


class Matrix(NamedTuple):
    """Those products, followed by fixed effects. `cells` numbers each state's, with a column for each term."""

    dense: Products
    cells: np.ndarray
    cell_penalties: np.ndarray

    @property
    def rows(self) -> int:
        return self.dense.rows

    def take(self, rows: np.ndarray) -> "Matrix":
        return self._replace(dense=self.dense.take(rows), cells=self.cells[rows])

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the product with a vector, or with each column of a matrix."""
        of_dense, of_cells = np.split(coefficients, [len(self.dense.penalties)])
        product = self.dense.times(of_dense).astype(np.float64, copy=False)
        for numbers in self.cells[: self.rows].T:
            product += of_cells[numbers]
        return product

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Return the product of the transpose with a vector."""
        of_cells = np.zeros(len(self.cell_penalties))
        for numbers in self.cells[: self.rows].T:
            of_cells += np.bincount(numbers, values, len(of_cells))
        return np.append(self.dense.sums(values), of_cells)

    def indicators(self) -> Any:
        """Return the fixed effects as a sparse matrix."""
        cells = self.cells[: self.rows]
        firsts = np.arange(len(cells) + 1) * cells.shape[1]
        return sparse.csr_array((np.ones(cells.size), cells.ravel(), firsts), (len(cells), len(self.cell_penalties)))


@njit(cache=True, fastmath=True)
def _times(basis: np.ndarray, codes: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    for t in range(len(codes)):
        row = basis[t]
        for column in range(len(table)):
            total = np.float32(0)
            for code in range(codes.shape[1]):
                weights = table[column, code]
                product = np.float32(0)
                for k in range(len(row)):
                    product += row[k] * weights[k]
                total += product * codes[t, code]
            out[t, column] = total


@njit(cache=True, fastmath=True)
def _sums(basis: np.ndarray, codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    out = np.zeros((codes.shape[1], values.shape[1], basis.shape[1]), np.float32)
    for t in range(len(codes)):
        row = basis[t]
        for code in range(codes.shape[1]):
            for column in range(values.shape[1]):
                factor = codes[t, code] * values[t, column]
                total = out[code, column]
                for k in range(len(row)):
                    total[k] += factor * row[k]
    return out


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """Upper triangular. Where rounding has left the matrix just short of positive, its diagonal is raised a little."""
    for raised in (0, 1e-6, 1e-4):
        upper, failed = linalg.lapack.dpotrf(matrix + np.diag(raised * np.diag(matrix)))
        if not failed:
            return np.asarray(linalg.lapack.dtrtri(upper)[0])
    raise ArithmeticError("The features' equations cannot be solved. Look for extreme values in the data.")
