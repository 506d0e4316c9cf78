"""Laplace's expansion, the normal approximation and the hierarchical estimator."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jglmm
from tests.models.bayesian.brute_force import SMALL, Grid, columns, poisson, with_normal_prior

COUNTS = SMALL.assign(y=[2, 3, 1, 1, 2, 1, 2, 3, 1, 4])


def test_both_forms_have_their_closed_forms_for_a_gamma_posterior():
    data, a = pd.DataFrame({"y": [2, 5, 3]}), 10.0
    exponential = jglmm.bayes("y ~ 1", data, method="laplace")
    standard = jglmm.bayes("y ~ 1", data, method="laplace", form="standard")
    for found in (exponential, standard):
        assert found.mean.Intercept == pytest.approx(np.log(a / 3) - 0.5 / a, rel=1e-9)
        assert found.cov.iloc[0, 0] == pytest.approx(1 / a + 0.5 / a**2, rel=1e-8)

    def stirling(k):
        return np.exp((a + k - 0.5) * np.log(a + k) - k - (a - 0.5) * np.log(a)) / 3**k

    assert exponential.fitted[0] == pytest.approx(stirling(1), rel=1e-8)
    assert exponential.fitted_sd[0] ** 2 == pytest.approx(stirling(2) - stirling(1) ** 2, rel=1e-6)
    assert standard.fitted[0] == pytest.approx(a / 3 * (1 + 0.25 / a**2), rel=1e-8)


@pytest.mark.parametrize("form", ["exponential", "standard"])
def test_the_error_of_the_expansion_falls_as_the_square_of_the_rows(form):
    X = columns(SMALL, "x", "z")

    def errors(copies):
        weights = np.full(10, float(copies))
        grid = Grid(with_normal_prior(poisson(SMALL.y, X, weights=weights), 4.0), np.zeros(3), 9, 0.6)
        prior = {"kind": "normal", "sd": 4}
        found = jglmm.bayes("y ~ x + z", SMALL, prior=prior, method="laplace", form=form, weights=weights)
        gaps = (
            found.mean - grid.mean,
            found.sd / grid.sd - 1,
            found.fitted / grid.moments(np.exp(grid.x @ X.T))[0] - 1,
            found.log_marginal_likelihood - grid.log_integral,
        )
        return np.array([np.abs(gap).max() for gap in gaps])

    few, many = errors(4), errors(16)
    assert many.max() < 1e-3
    assert (few / many).min() > 12


def test_an_expansion_that_fails_says_so():
    data = pd.DataFrame({"y": [0, 0, 3, 5], "level": [*"aabb"]})
    with pytest.warns(jglmm.ConvergenceWarning, match="far from normal"):
        found = jglmm.bayes("y ~ level", data, prior={"kind": "normal", "sd": 30}, method="laplace")
    assert not found.converged
    assert "Warning" in found.summary()


def test_the_normal_approximation_is_a_weighted_regression_of_log_y():
    X, y, offset = columns(COUNTS, "x", "z"), COUNTS.y.to_numpy(), np.log(COUNTS.time.to_numpy())
    mean, cov = np.array([0.5, 0.2, 0.0]), np.array([[2.0, 0.5, 0.3], [0.5, 1.0, 0.4], [0.3, 0.4, 1.5]])
    prior = {"kind": "normal", "mean": mean, "cov": cov}
    found = jglmm.bayes("y ~ x + z", COUNTS, offset=offset, prior=prior, method="normal")
    spread = np.linalg.inv(X.T * y @ X + np.linalg.inv(cov))
    centre = spread @ (X.T @ (y * (np.log(y) - offset)) + np.linalg.solve(cov, mean))
    assert found.mean.to_numpy() == pytest.approx(centre)
    assert found.cov.to_numpy() == pytest.approx(spread)
    rows = stats.lognorm(np.sqrt(np.diag(X @ spread @ X.T)), scale=np.exp(X @ centre + offset))
    assert found.fitted.to_numpy() == pytest.approx(rows.mean())
    assert found.fitted_sd.to_numpy() == pytest.approx(rows.std())
    assert found.interval(of="fitted")["upper"].to_numpy() == pytest.approx(rows.ppf(0.975))

    marginal = stats.multivariate_normal.logpdf(np.log(y) - offset, X @ mean, X @ cov @ X.T + np.diag(1 / y))
    peaks = (stats.poisson.logpmf(y, y) + 0.5 * np.log(2 * np.pi / y)).sum()
    assert found.log_marginal_likelihood == pytest.approx(marginal + peaks)
    # Savage and Dickey's ratio holds because the smaller model has the conditional prior.
    before = stats.norm.logpdf(0, mean[1], cov[1, 1] ** 0.5)
    assert found.bayes_factor("x") == pytest.approx(
        before - stats.norm.logpdf(0, centre[1], spread[1, 1] ** 0.5)
    )


@pytest.mark.parametrize("power", [0.6, 2.0])
def test_the_hierarchical_estimator_equals_an_integral_over_the_prior_variances(power):
    X, y = columns(COUNTS, "x"), COUNTS.y.to_numpy()
    sigma = np.linalg.inv(X.T * y @ X)
    estimate, Q = sigma @ X.T @ (y * np.log(y)), np.linalg.cholesky(sigma)
    # The prior covariance is S = Q diag(s) Q', with density |I + S Σ⁻¹|^(-power); log s lies on a grid.
    s = np.exp(np.stack(np.meshgrid(*[np.arange(-25, 200, 0.6)] * 2), -1).reshape(-1, 2))
    z = np.linalg.solve(Q, estimate)
    weights = np.exp((np.log(s) - power * np.log1p(s) + stats.norm.logpdf(z, 0, np.sqrt(1 + s))).sum(1))
    weights, kept = weights / weights.sum(), s / (1 + s)
    means, covs = kept * z @ Q.T, np.einsum("ik,gk,jk->gij", Q, kept, Q)

    found = jglmm.bayes("y ~ x", COUNTS, method="hierarchical", power=power)
    assert found.mean.to_numpy() == pytest.approx(weights @ means, rel=1e-5)
    cov = np.tensordot(weights, covs, 1) + np.cov(means.T, aweights=weights, ddof=0)
    assert found.cov.to_numpy() == pytest.approx(cov, rel=1e-5)
    assert found.fitted[0] == pytest.approx(
        weights @ np.exp(means @ X[0] + 0.5 * covs @ X[0] @ X[0]), rel=1e-5
    )
    below = special.ndtr((found.interval().loc["x"].to_numpy() - means[:, 1:]) / covs[:, 1, 1:] ** 0.5)
    assert weights @ below == pytest.approx([0.025, 0.975], abs=1e-3)
