"""MCEM with `m_step="plain"`, against EM steps whose expectations are exact."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import softmax

import jglmm
from jglmm.datasets import load
from tests.core.estimators.test_sampled import FORMULA, ZERO, check, estimates, pairs, quadrature, sampled


def one_step(formula, data, family, start, **options):
    with pytest.warns(jglmm.ConvergenceWarning, match="max_iter=1"):
        return jglmm.fit(
            formula, data, family, method="mcem", m_step="plain", start=start, max_iter=1, **options
        )


@pytest.mark.parametrize("proposal", ["prior", pytest.param("laplace", marks=pytest.mark.exhaustive)])
def test_a_step_is_that_of_martinez(proposal):
    """Section 2.7.1: σ² is the mean of E[ξ²], and β is the exponential GLM's for y E[exp(-ξ)]."""
    rng, level = np.random.default_rng(0), np.repeat(np.arange(21), 3)
    X = np.column_stack([np.ones(63), rng.normal(3, 2, 63)])
    y = rng.exponential(np.exp(X @ [1.0, 0.3] + rng.normal(size=21)[level]))
    beta, variance = np.array([0.7, 0.25]), 2.0

    nodes, weights = np.polynomial.hermite_e.hermegauss(120)
    eta = (X @ beta)[:, None] + (effects := variance**0.5 * nodes)
    posterior = softmax(np.log(weights) - (eta + y[:, None] * np.exp(-eta)).reshape(21, 3, -1).sum(1), axis=1)
    working = y * (posterior @ np.exp(-effects))[level]
    expected = optimize.root(lambda beta: X.T @ (working * np.exp(-X @ beta) - 1), beta).x

    data, start = {"y": y, "x": X[:, 1], "g": level}, {"coef": beta, "varcorr": {"g": variance}}
    fit = one_step(FORMULA, data, "exponential", start, proposal=proposal, draws=16_000)
    assert_allclose(fit.coef, expected, atol=0.01)
    assert fit.varcorr["g"].iloc[0, 0] == pytest.approx((posterior @ effects**2).mean(), rel=0.02)


@pytest.mark.exhaustive
def test_a_step_with_slopes_and_a_dispersion_is_that_of_laird_and_ware():
    data = load("sleepstudy").sort_values(["Subject", "Days"])
    y, X = data["Reaction"].to_numpy().reshape(18, 10), np.column_stack([np.ones(10), np.arange(10)])
    beta, matrix, variance = np.array([230.0, 6.0]), np.array([[300.0, 20.0], [20.0, 15.0]]), 1500.0
    spread = np.linalg.inv(X.T @ X / variance + np.linalg.inv(matrix))
    effects = (y - X @ beta) @ X @ spread / variance
    expected = np.linalg.lstsq(X, (y - effects @ X.T).mean(0))[0]
    residual = np.mean((y - (expected + effects) @ X.T) ** 2) + np.trace(X @ spread @ X.T) / 10

    start = {"coef": beta, "varcorr": {"Subject": matrix}, "dispersion": variance}
    fit = one_step("Reaction ~ Days + (Days | Subject)", data, "gaussian", start, draws=8000)
    assert_allclose(fit.coef, expected, rtol=0.005)
    assert_allclose(fit.varcorr["Subject"], effects.T @ effects / 18 + spread, rtol=0.03)
    assert fit.dispersion == pytest.approx(residual, rel=0.005)


@pytest.mark.exhaustive
def test_binary_pairs_agree_with_quadrature_after_many_steps():
    fit = sampled(m_step="plain", tol=0.05)
    check(fit, 0.05)
    assert fit.diagnostics["iterations"] > 15


@pytest.mark.parametrize(
    "options", [{"data": pairs(ZERO, 0.0)}, {"start": {"varcorr": {"g": 0.0}}}], ids=["to zero", "from zero"]
)
def test_short_steps_do_not_pass_for_convergence(options):
    with pytest.warns(jglmm.ConvergenceWarning, match="Leave m_step out"):
        assert not sampled(m_step="plain", max_iter=60, **options).converged


@pytest.mark.exhaustive
def test_replicates_stop_about_tol_from_their_maxima():
    responses, options = np.array([pairs(seed)["y"] for seed in (0, 1)]), {"m_step": "plain", "tol": 0.3}
    fits = jglmm.fit_many(FORMULA, pairs(), responses, "binomial", method="mcem", **options)
    found = np.column_stack([fits.coef, np.sqrt(fits.varcorr["g"][:, 0])])
    best, errors, _ = map(np.array, zip(*map(quadrature, (0, 1)), strict=True))
    assert fits.converged.all()
    assert_allclose(found / errors, best / errors, atol=0.45, rtol=0)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ x + (1 | g) + (1 | h)", {"dispersion": "~ x"}), (["y ~ x + (1 | g)", "z ~ x + (1 | g)"], {})],
    ids=["crossed", "two responses"],
)
def test_linear_models_reach_their_exact_maximum(formula, options):
    rng, g, h = np.random.default_rng(0), np.arange(75) // 5, np.arange(75) % 7
    x, effects = rng.normal(size=75), 2 * rng.normal(size=(2, 15))[:, g]
    y = x + effects[0] + rng.normal(size=7)[h] + rng.normal(size=75)
    data = {"x": x, "g": g, "h": h, "y": y, "z": 100 * (effects[1] + rng.normal(size=75))}
    fit = jglmm.fit(formula, data, method="mcem", m_step="plain", tol=0.1, **options)
    assert fit.converged
    assert fit.loglik == pytest.approx(jglmm.fit(formula, data, reml=False, **options).loglik, abs=0.02)


def test_a_saved_fit_keeps_its_m_step(tmp_path):
    fit = sampled(m_step="plain", tol=0.2)
    fit.save(tmp_path / "fit.zip")
    loaded = jglmm.load(tmp_path / "fit.zip")
    assert loaded._record.method.options == (("m_step", "plain"),)
    assert_allclose(estimates(loaded), estimates(fit))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"m_step": "newton"}, "accelerated"),
        ({"m_step": ["plain"]}, "accelerated"),
        ({"m_step": "plain", "method": "saem"}, "m_step applies to method='mcem'"),
        ({"m_step": "plain", "method": "laplace"}, "m_step applies to method='mcem'"),
        ({"m_step": "plain", "covariance": {"g": pd.DataFrame(np.eye(60))}}, "Leave m_step out"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(jglmm.InputError, match=message):
        sampled(**options)
