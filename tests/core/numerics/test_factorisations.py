"""The closed-form derivatives of small factorisations, against differences of NumPy's Cholesky factor."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

from jglmm.core.covariances import covariance
from jglmm.core.numerics import blocks
from jglmm.core.runtime.programs import run


def path(t, size, rank):
    start, slope, bend = np.random.default_rng(size).standard_normal((3, size, rank))
    return start + 2 * np.eye(size, rank) + 0.3 * t * slope + 0.2 * t**2 * bend


def eliminated(t, size, rank):
    root = path(t, size, rank)
    return jnp.concatenate([part.ravel() for part in blocks.eliminate(root @ root.T, root[:, ::-1])])


def snapped(t, size, rank):
    root, terms = path(t, size, rank), covariance.unstructured([size])
    return covariance.to_cholesky(terms, covariance.snap(terms, root @ root.T, jnp.ones(size))[0])


def derivatives(function, size, rank, t):
    def own(t):
        return function(t, size, rank)

    return own(t), jax.jacrev(own)(t), jax.hessian(own)(t)


def check(function, expected, size, rank):
    value, first, second = run(derivatives, np.zeros(()), fixed=(function, size, rank))
    assert value == pytest.approx(expected(0.0), abs=1e-12)
    assert first == pytest.approx(oracles.derivative(expected), abs=1e-7)
    assert second == pytest.approx(oracles.second_derivative(expected), abs=1e-5)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_elimination(size):
    def expected(t):
        root = path(t, size, size)
        lower = np.linalg.cholesky(root @ root.T)
        return np.r_[lower.T.ravel(), np.linalg.solve(lower, root[:, ::-1]).ravel(), np.diag(lower)]

    check(eliminated, expected, size, size)


@pytest.mark.parametrize("rank", [2, 3])
def test_the_users_factor_on_and_off_the_boundary(rank):
    def expected(t):
        root = path(t, 3, rank)
        matrix = root @ root.T
        columns = np.linalg.solve(np.linalg.cholesky(matrix[:rank, :rank]), matrix[:rank]).T
        return np.pad(columns, ((0, 0), (0, 3 - rank)))[np.tril_indices(3)]

    check(snapped, expected, 3, rank)
