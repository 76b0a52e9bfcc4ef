"""Weighted, penalized least squares on one matrix of features, for any number of targets.

The fixed effects are eliminated first, by a sparse factorization, which leaves a small dense system for the rest.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from gbe_agents.regression.matrices import Matrix

HELD = 1e12  # a penalty, over a feature's own sum of squares
MOST_LEVERAGE = 0.9  # so that a row which is fitted exactly still has a finite residual once it is left out


class Gram(NamedTuple):
    """The weighted sums of the outer products: of the dense ones, of the cells with those, and of the cells."""

    dense: np.ndarray
    crossed: np.ndarray
    cells: Any

    @classmethod
    def of(cls, matrix: Matrix, weights: np.ndarray) -> "Gram":
        indicators = matrix.indicators()
        weighted = sparse.csr_array(indicators.multiply(weights[:, None]))
        return cls(matrix.dense.gram(weights), matrix.dense.sums_by(weighted), weighted.T @ indicators)

    def less(self, other: "Gram") -> "Gram":
        return Gram(*(one - two for one, two in zip(self, other, strict=True)))


class LeastSquares:
    """
    Attributes:
        means: The regression of each dense feature on the cells, shape (cells, dense).
        root: Times its transpose, it is the inverse of what the cells leave of the dense features' equations.
    """

    def __init__(self, matrix: Matrix, weights: np.ndarray, gram: Gram | None = None) -> None:
        self.matrix = matrix
        self.weights = weights
        self.gram = gram or Gram.of(matrix, weights)
        self.width = len(self.gram.dense)
        of_cells = sparse.csc_array(self.gram.cells + sparse.diags_array(matrix.cell_penalties))
        self.diagonal = of_cells.diagonal()
        self._factors = splu(of_cells, "MMD_AT_PLUS_A", 0.0) if len(self.diagonal) else None
        self.means = self._solve_cells(self.gram.crossed)
        self.root = matrix.dense.root(self.gram.dense - self.gram.crossed.T @ self.means)

    def among(self, marked: np.ndarray) -> "LeastSquares":
        """Return the same on the marked rows alone, which are most of them."""
        return LeastSquares(
            self.matrix, self.weights * marked, self.gram.less(Gram.of(self.matrix, self.weights * ~marked))
        )

    def without(self, features: np.ndarray, cells: np.ndarray | bool = False) -> "LeastSquares":
        """Return the same, with the coefficients of some marked dense features and cells held at 0."""
        dense = self.matrix.dense
        dense = dense._replace(penalties=np.where(features, HELD * (1 + np.diag(self.gram.dense)), dense.penalties))
        cell_penalties = np.where(cells, HELD * self.diagonal, self.matrix.cell_penalties)
        return LeastSquares(Matrix(dense, self.matrix.cells, cell_penalties), self.weights, self.gram)

    def solve(self, sums: np.ndarray) -> np.ndarray:
        of_dense, of_cells = np.split(sums, [self.width])
        dense = self.root @ (self.root.T @ (of_dense - self.means.T @ of_cells))
        return np.append(dense, self._solve_cells(of_cells) - self.means @ dense)

    def gram_times(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the `sums` of what some coefficients predict, with no pass over the rows."""
        dense, cells = np.split(coefficients, [self.width])
        gram = self.gram
        return np.append(gram.dense @ dense + gram.crossed.T @ cells, gram.crossed @ dense + gram.cells @ cells)

    def sums(self, target: np.ndarray) -> np.ndarray:
        """Return the weighted sum of the features times a target."""
        return self.matrix.sums(self.weights * target)

    def regress(self, target: np.ndarray) -> np.ndarray:
        """Return the coefficients. The first feature is 1, and takes the mean, which single precision would blur."""
        mean = self.weights @ target / (self.weights.sum() or 1)
        coefficients = self.solve(self.sums(target - mean))
        coefficients[0] += mean
        return coefficients

    def whitened(self, coefficients: np.ndarray) -> np.ndarray:
        """Return them in coordinates whose length is about that of their predictions over the rows."""
        dense, cells = np.split(coefficients, [self.width])
        return np.append(
            linalg.solve_triangular(self.root, dense), np.sqrt(self.diagonal) * (cells + self.means @ dense)
        )

    def unwhitened(self, coordinates: np.ndarray) -> np.ndarray:
        dense = self.root @ coordinates[: self.width]
        return np.append(dense, coordinates[self.width :] / np.sqrt(self.diagonal) - self.means @ dense)

    @property
    def freedom(self) -> float:
        """The degrees of freedom that the dense features use."""
        return float(np.sum(1 - self.matrix.dense.penalties * np.einsum("ij,ij->i", self.root, self.root)))

    @cached_property
    def leverage(self) -> np.ndarray:
        """The share of its own target in each row's fit. Of the cells' part, the smallest cell's is taken."""
        cells = self.matrix.cells[: self.matrix.rows]
        of_cells = (1 / self.diagonal)[cells].max(axis=1, initial=0)
        of_dense = self.matrix.dense.leverage(self.root, self.means, cells)
        return np.asarray(np.minimum(self.weights * (of_dense + of_cells), MOST_LEVERAGE))

    def _solve_cells(self, sums: np.ndarray) -> np.ndarray:
        return sums if self._factors is None else np.asarray(self._factors.solve(sums))
