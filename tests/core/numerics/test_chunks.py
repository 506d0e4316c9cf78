"""A sum taken by chunks has the value and the derivatives of the plain one."""

import jax
import numpy as np
import pytest

from jglmm.core.numerics.chunks import LONG
from jglmm.core.problem import weighted_gram


@pytest.mark.parametrize("rows", [LONG, LONG + 77])
def test_a_long_weighted_gram_and_its_gradient(rows):
    rng = np.random.default_rng(0)
    X, weights, probe = rng.normal(size=(3, rows)), rng.random(rows), rng.normal(size=(3, 3))
    with jax.enable_x64(True):
        gram, pull_back = jax.vjp(weighted_gram, X, weights)
        by_X, by_weights = pull_back(probe)
    np.testing.assert_allclose(gram, (X * weights) @ X.T, rtol=1e-10)
    np.testing.assert_allclose(by_X, (probe + probe.T) @ X * weights, atol=1e-12)
    np.testing.assert_allclose(by_weights, np.einsum("in,ij,jn->n", X, probe, X), atol=1e-12)
