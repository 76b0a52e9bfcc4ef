"""Least squares with fixed effects, against the same equations written out in full."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gbe_agents.regression.least_squares import LeastSquares
from gbe_agents.regression.matrices import Matrix, Products


@pytest.mark.parametrize("counts", [[], [30], [30, 7]], ids=str)
def test_it_equals_the_dense_solution(counts):
    rng = np.random.default_rng(0)
    basis = np.column_stack([np.ones(400), rng.normal(size=(400, 2))]).astype(np.float32)
    codes = np.column_stack([np.ones(400), rng.choice([-1, 1], 400)]).astype(np.float32)
    offsets = np.cumsum([0, *counts])
    cells = (rng.integers(counts, size=(400, len(counts))) + offsets[:-1]).astype(np.int32)
    matrix = Matrix(Products(basis, codes, np.ones((2, 3), bool), np.full(6, 0.1)), cells, np.full(offsets[-1], 0.5))
    full = np.hstack([basis, basis * codes[:, 1:], (cells[:, :, None] == np.arange(offsets[-1])).sum(axis=1)])
    weights, target = rng.random(400), rng.normal(size=400)
    inverse = np.linalg.inv(full.T * weights @ full + np.diag([0.1] * 6 + [0.5] * offsets[-1]))

    least_squares = LeastSquares(matrix, weights)
    theta = least_squares.solve(least_squares.sums(target))
    assert_allclose(theta, inverse @ (full.T * weights) @ target, atol=1e-4)
    assert_allclose(matrix.times(theta), full @ theta, atol=1e-5)
    assert_allclose(least_squares.unwhitened(least_squares.whitened(theta)), theta, atol=1e-9)
    if len(counts) < 2:
        assert_allclose(least_squares.leverage, weights * np.einsum("ti,ij,tj->t", full, inverse, full), atol=1e-4)
