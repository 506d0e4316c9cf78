"""The log-gamma function and the dense Cholesky factor against SciPy and NumPy."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jglmm.core.numerics import cholesky
from jglmm.core.numerics.special import log_gamma, log_rising_ratio
from jglmm.core.runtime.programs import run


def with_derivatives(function, orders, x, *rest):
    functions = [lambda x: function(x, *rest)]
    for _ in range(orders):
        functions.append(lambda x, lower=functions[-1]: jax.jvp(lower, (x,), (jnp.ones_like(x),))[1])
    return [function(x) for function in functions]


def test_log_gamma_and_five_derivatives():
    x = np.concatenate([np.logspace(-12, 15, 109), [1.0, 2.0, 1.4616321449683622]])
    got = run(with_derivatives, x, fixed=(log_gamma, 5))
    np.testing.assert_allclose(got[0], special.gammaln(x), rtol=1e-14, atol=2e-14)
    np.testing.assert_allclose(got[1], special.digamma(x), rtol=1e-14, atol=1e-14)
    for order in range(1, 5):
        np.testing.assert_allclose(got[order + 1], special.polygamma(order, x), rtol=1e-12)


def test_log_gamma_is_nan_outside_its_domain():
    assert np.isnan(run(log_gamma, np.array([0.0, -0.5, -3.0, np.nan]))).all()


@pytest.mark.parametrize("count", [0, 1, 2, 17, 5000])
def test_the_rising_ratio_equals_its_product(count):
    x = np.array([1e-6, 0.3, 49.0, 50.0, 99.999, 100.0, 200.0, 1e4, 1e9, 1e15])
    value, slope = run(with_derivatives, x, np.full(len(x), float(count)), fixed=(log_rising_ratio, 1))
    steps = np.arange(count)
    np.testing.assert_allclose(value, [math.fsum(np.log1p(steps / v)) for v in x], rtol=1e-12, atol=1e-11)
    np.testing.assert_allclose(
        x * slope, [-math.fsum(steps / (v + steps)) for v in x], rtol=1e-11, atol=1e-11
    )


def factored(matrix, right):
    factor = cholesky.factor(matrix)
    return cholesky.log_determinant(factor), cholesky.inverse(factor), cholesky.solve(factor, right)


def with_tangents(matrix, right, change):
    return jax.jvp(lambda matrix: factored(matrix, right), (matrix,), (change,))


@pytest.mark.parametrize("size", [3, 20, 401], ids=["unrolled", "looped", "split"])
def test_cholesky_with_its_derivatives(size):
    rng = np.random.default_rng(size)
    half, change, right = (
        rng.normal(size=(size, 2 * size)),
        rng.normal(size=(size, size)),
        rng.normal(size=size),
    )
    matrix, change = half @ half.T, change + change.T
    inverse = np.linalg.inv(matrix)
    moved = -inverse @ change @ inverse
    want = (
        np.linalg.slogdet(matrix)[1],
        inverse,
        right @ inverse,
        np.vdot(inverse, change),
        moved,
        right @ moved,
    )
    for own, expected in zip(jax.tree.leaves(run(with_tangents, matrix, right, change)), want, strict=True):
        np.testing.assert_allclose(own, expected, rtol=1e-9, atol=1e-13)
    matrix[-1, -1] *= -1
    assert np.isnan(run(with_tangents, matrix, right, change)[0][0])
