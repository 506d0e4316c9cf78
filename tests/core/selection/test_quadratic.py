"""The solvers for a penalised quadratic, against their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jglmm.core.selection import quadratic


def problem(seed, rows, sizes):
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    X = rng.normal(size=(rows, len(group))) + rng.normal(size=(rows, 1))
    y = X[:, :5] @ rng.normal(size=5) + rng.normal(size=rows)
    return X.T @ X, X.T @ y, group


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("rows", [15, 80])
@pytest.mark.parametrize("sizes", [[1] * 30, [3, 1, 2, 5, 1] * 3])
def test_the_lasso_meets_the_conditions_of_a_minimum(sizes, rows, seed):
    H, q, group = problem(seed, rows, sizes)
    b = np.zeros(len(q))
    for amount in (30.0, 0.05, 3.0, 1.0):
        limits = amount * np.sqrt(sizes)
        b = quadratic.lasso(H, q, b, group, limits)
        for index, limit in enumerate(limits):
            own, pull = b[group == index], (q - H @ b)[group == index]
            if own.any():
                assert_allclose(pull, limit * own / np.linalg.norm(own), atol=1e-6)
            else:
                assert np.linalg.norm(pull) <= limit * (1 + 1e-8)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("sizes", [[1] * 20, [3, 1, 2, 5, 1] * 2])
def test_the_adaptive_ridge_is_the_limit_of_reweighted_ridges(sizes, seed):
    H, q, group = problem(seed, 80, sizes)
    expected = start = np.linalg.solve(H, q)
    for _ in range(1000):
        weights = sizes / (np.bincount(group, expected**2) + 1e-20)
        expected = np.linalg.solve(H + 0.5 * np.diag(weights[group]), q)
    found = quadratic.adaptive_ridge(H, q, start, group, 0.5)
    assert 0 < np.count_nonzero(found) < len(found)
    assert_allclose(found, expected, atol=1e-8)
