"""A mixture's MCEM with `m_step="plain"`, against the EM step of Martinez's section 3.5 by quadrature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import softmax

import jglmm
from tests.models.mixtures.reference import lines

MODEL = {"formula": "time ~ x + (1 | g)", "family": "exponential", "starts": 1}
PLAIN = MODEL | {"method": "mcem", "m_step": "plain"}


def variances(mix):
    return np.array([each["g"].iloc[0, 0] for each in mix.varcorr.values()])


def em_step(mix, data, shared):
    y, X, g = data["time"].to_numpy(), lines(data), data["g"].to_numpy()
    nodes, weights = np.polynomial.hermite_e.hermegauss(150)
    effects = np.sqrt(variances(mix))[:, None, None] * nodes
    eta = (X @ mix.coef.to_numpy()).T[:, :, None] + effects
    groups = np.eye(32)[g].T @ -(eta + y[:, None] * np.exp(-eta))
    joint = softmax(groups + np.log(mix.proportions.to_numpy()[:, None, None] * weights), axis=(0, 2))
    sizes, squares = joint.sum((1, 2)), (joint * effects**2).sum((1, 2))
    shares, working = joint.sum(2)[:, g], y * (joint * np.exp(-effects)).sum(2)[:, g]

    def score(beta):
        rows = working * np.exp(-beta.reshape(2, 2) @ X.T) - shares
        if not shared:
            return (rows @ X).ravel()
        return [*rows.sum(1), rows.sum(0) @ X[:, 1], beta[1] - beta[3]]

    coef = optimize.root(score, mix.coef.to_numpy().T.ravel()).x.reshape(2, 2).T
    return sizes / 32, coef, np.full(2, squares.sum() / 32) if shared else squares / sizes


@pytest.mark.parametrize("shared", [pytest.param(None, marks=pytest.mark.exhaustive), ["x", "varcorr"]])
def test_a_step_is_that_of_martinez(curves, shared):
    with pytest.warns(jglmm.ConvergenceWarning, match="had not settled"):
        first, second = (
            jglmm.mixture(data=curves, shared=shared, draws=1000, max_iter=steps, tol=1e-9, **PLAIN)
            for steps in (1, 2)
        )
    proportions, coef, spread = em_step(first, curves, shared)
    assert_allclose(second.proportions, proportions, atol=1e-3)
    assert_allclose(second.coef, coef, atol=4e-3)
    assert_allclose(variances(second), spread, rtol=0.015)


@pytest.mark.exhaustive
def test_linear_components_reach_the_maximum(linear, curves):
    found = jglmm.mixture(
        "y ~ x + (x | g)", curves, components=[1, 2], method="mcem", m_step="plain", starts=1
    )
    assert (found.criteria["status"] == "converged").all()
    assert_allclose(found.criteria["loglik"], linear.criteria["loglik"], atol=0.05, rtol=0)
