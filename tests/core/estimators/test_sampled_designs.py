"""MCEM and SAEM on crossed, related and nested factors, slopes and dispersions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from scipy.special import gammaln, logsumexp

import jglmm
from jglmm.datasets import load
from tests import oracles

ROWS = 60


def counts(nested):
    rng, inner = np.random.default_rng(1), np.arange(ROWS) // 4
    data = pd.DataFrame(
        {"x": rng.normal(size=ROWS), "g": inner, "h": inner // 3 if nested else np.arange(ROWS) % 5}
    )
    eta = 0.4 * data["x"] + 0.9 * rng.normal(size=15)[inner] + np.linspace(-1.5, 1.5, 5)[data["h"]]
    return data.assign(y=rng.poisson(np.exp(eta)))


def integrated(data, related, near):
    """The log-likelihood in β and the SDs of h and g, by importance sampling with dense matrices. The
    draws come from a t distribution about the modes at `near`, and serve all parameters. The intercept is
    the mean of h's effects, where a change of it leaves the weights even."""
    y, X = data["y"].to_numpy(), np.column_stack([np.ones(ROWS), data["x"]])
    Z = np.hstack([np.eye(5)[data["h"]] @ np.linalg.cholesky(related), np.eye(15)[data["g"]]])
    precision, mode = np.diag(np.repeat(near[2:] ** -2, [5, 15])), np.zeros(20)
    for _ in range(50):
        mean = np.exp(X @ near[:2] + Z @ mode)
        curvature = (Z.T * mean) @ Z + precision
        mode += 0.5 * np.linalg.solve(curvature, Z.T @ (y - mean) - precision @ mode)
    proposal = stats.multivariate_t(mode, 1.1 * linalg.inv(curvature), df=20, seed=0)
    draws = proposal.rvs(40_000)
    shifts, ones = draws @ Z.T, np.linalg.solve(np.linalg.cholesky(related), np.ones(5))
    constant = shifts @ y - proposal.logpdf(draws) - gammaln(y + 1).sum() - 10 * np.log(2 * np.pi)
    factors, inner = np.exp(shifts), (draws[:, 5:] ** 2).sum(axis=1)

    def loglik(point):
        fixed, sd = X @ [near[0], point[1]], point[2:]
        outer = ((draws[:, :5] - (point[0] - near[0]) * ones) ** 2).sum(axis=1)
        terms = constant - factors @ np.exp(fixed) - 0.5 * (outer / sd[0] ** 2 + inner / sd[1] ** 2)
        return logsumexp(terms) - np.log(len(terms)) + y @ fixed - np.log(sd) @ [5, 15]

    return loglik


@pytest.mark.parametrize("nested", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
def test_two_factors_agree_with_dense_integration(nested):
    """The crossed case has related levels too. Both name the factors against the order of elimination."""
    data, related = counts(nested), np.eye(5) if nested else linalg.toeplitz(0.6 ** np.arange(5))
    options = {} if nested else {"covariance": {"h": pd.DataFrame(related)}}
    formula = "y ~ x + (1 | h) + (1 | g)"
    fits = [jglmm.fit(formula, data, "poisson", method=method, **options) for method in ("mcem", "saem")]
    found = [np.append(fit.coef, fit.varcorr_se()["estimate"]) for fit in fits]
    loglik = integrated(data, related, found[0])
    curvature = oracles.hessian(loglik, found[0])
    best, errors = oracles.polish(loglik, found[0], curvature, 2), np.sqrt(np.diag(linalg.inv(-curvature)))
    for fit, own in zip(fits, found, strict=True):
        assert fit.diagnostics["solver"] == ("nested" if nested else "crossed")
        assert_allclose(own / errors, best / errors, atol=0.1, rtol=0)
        assert_allclose(np.append(fit.se, fit.varcorr_se()["se"]), errors, rtol=0.08)
        assert fit.loglik == pytest.approx(loglik(best), abs=0.1)


@pytest.mark.exhaustive
def test_a_linear_model_with_slopes_and_a_dispersion_formula_has_no_monte_carlo_error():
    model = "Reaction ~ Days + (Days | Subject)", load("sleepstudy")
    exact = jglmm.fit(*model, dispersion="~ Days", reml=False)
    fit = jglmm.fit(*model, dispersion="~ Days", method="saem")
    assert fit.diagnostics["monte_carlo_error"] < 1e-6
    assert fit.loglik == pytest.approx(exact.loglik, abs=1e-6)
    assert_allclose(fit.coef, exact.coef, rtol=1e-5)
    assert_allclose(fit.varcorr_se(), exact.varcorr_se(), rtol=1e-3)
    assert_allclose(fit.ranef["Subject"], exact.ranef["Subject"], atol=1e-2)


@pytest.mark.exhaustive
def test_slopes_and_a_dispersion_agree_with_quadrature():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(50), 5)
    x, effects = rng.normal(size=250), rng.normal(size=(50, 2)) @ [[0.8, 0.2], [0, 0.5]]
    mean = np.exp(0.3 + 0.4 * x + effects[g, 0] + effects[g, 1] * x)
    model = "y ~ x + (x | g)", {"y": rng.negative_binomial(2, 2 / (2 + mean)), "x": x, "g": g}, "negbin"
    fits = jglmm.fit(*model, method="agq", nodes=13), jglmm.fit(*model, method="mcem")
    best, found = (np.append(fit.coef, fit.varcorr_se()["estimate"]) for fit in fits)
    errors, own = (np.append(fit.se, fit.varcorr_se()["se"]) for fit in fits)
    assert_allclose(found / errors, best / errors, atol=0.1, rtol=0)
    assert_allclose(own, errors, rtol=0.04)
    assert fits[1].loglik == pytest.approx(fits[0].loglik, abs=0.06)


@pytest.mark.exhaustive
def test_without_a_random_term_nothing_is_drawn():
    data = counts(False).assign(x=np.arange(ROWS) % 2)
    fit = jglmm.fit("y ~ x", data, "poisson", method="mcem")
    means = data.groupby("x")["y"].transform("mean")
    assert fit.diagnostics["draws"] == 0
    assert_allclose(fit.fitted, means, rtol=1e-7)
    deviance = -2 * stats.poisson.logpmf(data["y"], means).sum()
    assert fit.criterion("aic", "monte_carlo") == pytest.approx(deviance + 4)
