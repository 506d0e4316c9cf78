"""A dense complement that is large enough to be inverted in panels."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jglmm.core import solvers
from jglmm.core.numerics import cholesky
from jglmm.core.runtime.programs import run
from tests.core.solvers.dense_algebra import check_plan


@pytest.mark.parametrize("kinds", [("full",) * 3, ("large", "tiny", "full"), ("full", "large", "zero")])
@pytest.mark.parametrize("width", [1, pytest.param(2, marks=pytest.mark.exhaustive)])
def test_a_large_complement_equals_dense_algebra(width, kinds):
    rng = np.random.default_rng(0)
    shapes = [(520, 1), (500 // width, width), (21, 1)]
    groupings = [solvers.Grouping(rng.permutation(1100).astype(np.int32) % n, n, w) for n, w in shapes]
    plan = solvers.plan(groupings, 1100, solver="dense")
    assert plan.layout.complement_size == 521
    assert plan.layout.stages[0].border.pairs is not None
    check_plan(plan, groupings, kinds, 0.1, rng)


def changed_inverse(matrix, change):
    return jax.jvp(lambda matrix: cholesky.inverse(cholesky.factor(matrix)), (matrix,), (change,))


def test_the_derivative_of_a_large_inverse():
    root, half = np.random.default_rng(1).normal(size=(2, 773, 773))
    matrix, change = root @ root.T / 773 + np.eye(773), half + half.T
    inverse, found = np.linalg.inv(matrix), run(changed_inverse, matrix, change)
    assert_allclose(found[0], inverse, atol=1e-12)
    assert_allclose(found[1], -inverse @ change @ inverse, atol=1e-11)
