"""AR(1) residuals with a nugget, against the dense Gaussian likelihood and nlme."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jglmm
from jglmm import core
from tests.specification.dense_residuals import check_maximum, gls, same, small_sample

NUGGET = "ar1(t | g, nugget=True)"


def sleep():
    data = jglmm.datasets.load("sleepstudy").rename(columns={"Subject": "g", "Reaction": "y"})
    return data.assign(t=data.Days + 0.4 * np.sin(np.arange(1, 181)), row=range(180))


def correlations(data, rho, nugget):
    lags = np.abs(np.subtract.outer(*[data.t.to_numpy()] * 2))
    return (1 - nugget) * same(data.g) * rho**lags + nugget * np.eye(len(data))


def series(rho, nugget, seed=0):
    """Shuffled rows of twelve series with gaps."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"g": np.repeat(range(12), 12), "t": np.tile(range(12), 12), "x": rng.normal(size=144)}
    )
    data["y"] = data.x + np.linalg.cholesky(correlations(data, rho, nugget)) @ rng.normal(size=144)
    return data.assign(w=rng.uniform(0.7, 1.4, 144)).sample(frac=0.9, random_state=seed)


def columns(data):
    return np.column_stack([data.x**0, data.x])


def test_irregular_times_give_nlmes_fit():
    """gls(y ~ Days, correlation = corExp(form = ~ t | g, nugget = TRUE), method = "ML")."""
    fit = jglmm.fit("y ~ Days", sleep(), correlation=NUGGET, reml=False)
    assert_allclose(fit.loglik, -872.49526746, 1e-9)
    assert_allclose(fit.correlation, [np.exp(-1 / 6.799134), 0.08582349], 1e-4)
    assert_allclose([fit.sigma, *fit.coef], [48.688113, 253.223844, 10.587575], 1e-5)


@pytest.mark.exhaustive
def test_a_term_for_each_row_is_the_same_model():
    """lme(y ~ Days, random = ~ 0 + Days | g, correlation = corExp(form = ~ t | g, nugget = TRUE))."""
    term = jglmm.fit("y ~ Days + (0 + Days | g) + (1 | row)", sleep(), correlation="ar1(t | g)")
    noise = term.varcorr["row"].iloc[0, 0]
    assert_allclose(term.loglik, -863.60464952, 1e-9)
    assert_allclose(noise / (noise + term.dispersion), 0.11539102, 1e-3)
    with pytest.raises(jglmm.InputError, match="are the same variance"):
        jglmm.fit("y ~ Days + (1 | row)", sleep(), correlation=NUGGET)


@pytest.mark.exhaustive
def test_beside_noise_a_correlation_of_one_is_a_random_intercept():
    data = series(0.9999999, 0.5, 3).assign(row=range(130))
    intercept = jglmm.fit("y ~ x + (1 | g)", data)
    for formula, text in (("y ~ x + (1 | row)", "ar1(t | g)"), ("y ~ x", NUGGET)):
        fit = jglmm.fit(formula, data, correlation=text)
        assert (fit.converged, fit.singular) == (True, True)
        assert_allclose(fit.loglik, intercept.loglik, 1e-5)


@pytest.mark.exhaustive
def test_intervals_are_nlmes_and_the_dense_profiles():
    data = sleep().assign(t=lambda d: d.Days, x=lambda d: d.Days)
    fit = jglmm.fit("y ~ x", data, correlation=NUGGET)
    assert_allclose(fit.loglik, -867.09323397, 1e-9)
    assert_allclose(fit.confint(parameters="nugget").iloc[0], [0.03503393, 0.22324574], 5e-3)
    assert "0.09268  0.035" in str(fit.summary())

    # All subjects have the same days.
    days, y = data[:10], data.y.to_numpy().reshape(18, 10)

    def lowest(nugget):
        def deviance(at):
            V = np.exp(at[0]) * correlations(days, np.tanh(at[1]), at[2] if nugget is None else nugget)
            line = columns(days) @ gls(V, columns(days), y.mean(axis=0))[1]
            return -2 * stats.multivariate_normal(line, V).logpdf(y).sum()

        return optimize.minimize(deviance, [7.8, 1.3, 0.1], bounds=[(6, 9), (0, 3), (0, 0.9)]).fun

    rises = [lowest(limit) - lowest(None) for limit in fit.confint("profile", parameters="nugget").iloc[0]]
    assert_allclose(rises, stats.chi2.ppf(0.95, 1), 2e-3)


@pytest.mark.exhaustive
def test_a_factor_that_changes_within_the_series():
    data = series(-0.8, 0.3).eval("y = y + sin(3 * t * t)")
    fit = jglmm.fit("y ~ x + (1 | t)", data, correlation=NUGGET, weights="w")

    def covariance(at):
        residual = correlations(data, *at[2:]) / np.sqrt(np.outer(data.w, data.w))
        return at[0] ** 2 * residual + at[1] ** 2 * same(data.t)

    at = np.array([fit.sigma, fit.varcorr["t"].iloc[0, 0] ** 0.5, *fit.correlation])
    check_maximum(fit, covariance, at, columns(data), data.y)
    df, adjusted = small_sample(covariance, at, columns(data), data.y)
    assert_allclose(fit.coef_table()["df"], df, 1e-3)
    assert_allclose(fit.coef_table(ddf="kenward_roger")["se"], np.diag(adjusted) ** 0.5, 1e-4)


@pytest.mark.exhaustive
def test_the_boundary_is_reached_left_and_tested():
    def both(data, **options):
        plain = jglmm.fit("y ~ x", data, correlation="ar1(t | g)")
        return plain, jglmm.fit("y ~ x", data, correlation=NUGGET, **options)

    plain, held = both(series(0.7, 0.0, 2))
    assert (held.converged, held.singular, held.correlation["nugget"]) == (True, True, 0)
    assert_allclose([held.loglik, held.correlation["correlation"]], [plain.loglik, plain.correlation], 1e-5)
    assert_allclose(held.coef_table(), plain.coef_table(), 1e-3)
    assert_allclose(held.confint(parameters="nugget").iloc[0], [0, np.nan])
    plain, free = both(data := series(0.9, 0.4), start=held)
    assert not free.singular
    tested = jglmm.compare(plain, free).iloc[1]
    assert_allclose(tested["p_value"], 0.5 * stats.chi2.sf(2 * (free.loglik - plain.loglik), 1))
    assert jglmm.compare(jglmm.fit("y ~ x", data), free)["reference"].iloc[1] == "bootstrap only"


@pytest.mark.exhaustive
def test_the_core_skips_absent_rows_and_draws_have_the_covariance():
    data, truth = series(0.9, 0.4), {"correlation": 0.8, "nugget": 0.3}
    keep, V = (data.t % 4 > 0).to_numpy(), 2 * correlations(data, 0.8, 0.3)
    with jax.enable_x64():
        design = jglmm.design("y ~ x", data, correlation=NUGGET)
        params = core.make_params(design, [0.0, 1.0], dispersion=2.0, correlation=truth)
        found = core.loglik(params, design.replace(weights=1.0 * keep))
    assert_allclose(
        found, stats.multivariate_normal(data.x[keep], V[np.ix_(keep, keep)]).logpdf(data.y[keep])
    )
    draws = jglmm.simulate("y ~ x", data, coef=[0, 0], dispersion=2.0, correlation={NUGGET: truth}, n=4000)
    assert_allclose(np.cov(np.linalg.solve(np.linalg.cholesky(V), draws.T)), np.eye(len(V)), atol=0.09)


def test_bad_options_and_values_are_refused():
    data = series(0.5, 0.2)
    for text in ("ar1(t | g, nugget=0.2)", "ar1(t | g, noise=True)"):
        with pytest.raises(jglmm.InputError, match="only option"):
            jglmm.fit("y ~ x", data, correlation=text)
    for value in (0.5, (0.5, 1.2), {"nugget": 0.1}):
        with pytest.raises(jglmm.InputError, match="has two parameters"):
            jglmm.fit("y ~ x", data, correlation=NUGGET, start={"correlation": value})
