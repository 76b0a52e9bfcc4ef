"""Weighted, penalized least squares on one matrix of features, for any number of targets."""

from functools import cached_property

import numpy as np

from gbe_agents.regression.matrices import Products

MOST_LEVERAGE = 0.9  # so that a row which is fitted exactly still has a finite residual once it is left out


class LeastSquares:
    """`root` times its transpose is the inverse of `gram` plus the features' penalties."""

    def __init__(self, matrix: Products, weights: np.ndarray, gram: np.ndarray | None = None) -> None:
        self.matrix = matrix
        self.weights = weights
        self.gram = matrix.gram(weights) if gram is None else gram
        self.root = matrix.root(self.gram)

    def among(self, marked: np.ndarray) -> "LeastSquares":
        """Return the same on the marked rows alone, which are most of them."""
        return LeastSquares(self.matrix, self.weights * marked, self.gram - self.matrix.gram(self.weights * ~marked))

    def solve(self, sums: np.ndarray) -> np.ndarray:
        return np.asarray(self.root @ (self.root.T @ sums))

    def sums(self, target: np.ndarray) -> np.ndarray:
        """Return the weighted sum of the features times a target."""
        return self.matrix.sums(self.weights * target)

    def regress(self, target: np.ndarray) -> np.ndarray:
        """Return the coefficients. The first feature is 1, and takes the mean, which single precision would blur."""
        mean = self.weights @ target / (self.weights.sum() or 1)
        coefficients = self.solve(self.sums(target - mean))
        coefficients[0] += mean
        return coefficients

    @cached_property
    def leverage(self) -> np.ndarray:
        """The share of its own target in each row's fit."""
        return np.minimum(self.weights * self.matrix.leverage(self.root), MOST_LEVERAGE)
