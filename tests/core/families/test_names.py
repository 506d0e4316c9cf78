"""A family behaves as its class says, whatever its name."""

import jax
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats as densities
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jglmm
from jglmm.core.families import registry
from jglmm.core.families.continuous.gamma import Gamma

FORMULA = "y ~ x + (1 | g)"
RENAMED = Gamma(name="waiting")


def geometric(y, mean):
    return densities.geom.logpmf(y + 1, 1 / (1 + mean))


def logistic(y, mean, dispersion):
    return densities.logistic.logpdf(y, mean, dispersion)


def draw_geometric(key, mean):
    return jax.random.geometric(key, 1 / (1 + mean)) - 1


def odds_variance(mean):
    return mean * (1 + mean)


OWN_POISSON = jglmm.Family(
    geometric,
    name="poisson",
    link="log",
    support="count",
    sample=draw_geometric,
    variance_function=odds_variance,
)
OWN_GAUSSIAN = jglmm.Family(logistic, name="gaussian")


@pytest.fixture(scope="module")
def data():
    rng, g = np.random.default_rng(3), np.repeat(np.arange(15), 8)
    x, u, v = rng.normal(size=(3, len(g)))
    mean = np.exp(1 + 0.5 * x + 0.7 * rng.normal(size=15)[g])
    y, count = rng.gamma(4, mean / 4), rng.geometric(1 / (1 + mean)) - 1
    return pd.DataFrame({"g": g, "x": x, "u": u, "v": v, "y": y, "count": count, "w": 1.0 + g % 2})


@pytest.fixture(scope="module")
def gammas(data):
    return [jglmm.fit(FORMULA, data, family) for family in ("gamma", RENAMED)]


@pytest.mark.parametrize("kind", ["response", "pearson", "deviance", "quantile"])
def test_a_renamed_gamma_has_the_same_residuals(gammas, kind):
    assert_array_equal(*(fit.residuals(kind) for fit in gammas))


@pytest.mark.parametrize("interval", ["confidence", "prediction"])
def test_a_renamed_gamma_has_the_same_intervals(gammas, interval):
    assert_array_equal(*(fit.predict(interval=interval) for fit in gammas))


def test_a_renamed_gamma_has_the_same_summary(gammas):
    usual, renamed = (str(fit.summary()) for fit in gammas)
    assert "Dispersion (phi, with variance phi mu^2)" in renamed
    assert renamed == usual.replace("gamma", "waiting")


def test_a_renamed_gamma_has_the_same_lasso_path(data):
    usual, renamed = (jglmm.select("y ~ x + u + v", data, f, penalty="lasso") for f in ("gamma", RENAMED))
    pd.testing.assert_frame_equal(usual.coef_path, renamed.coef_path, check_exact=True)


def test_a_renamed_gamma_extends_the_exponential(data):
    small, usual, renamed = (jglmm.fit("y ~ x", data, f) for f in ("exponential", "gamma", RENAMED))
    expected = stats.chi2.sf(2 * (usual.loglik - small.loglik), 1)
    assert jglmm.compare(small, renamed)["p_value"].iloc[1] == pytest.approx(expected, rel=1e-9, abs=0)


def test_only_the_registrys_families_are_built_in():
    assert all(map(registry.is_built_in, [*registry.FAMILIES.values(), registry.resolve("gamma", "inverse")]))
    assert not any(map(registry.is_built_in, [RENAMED, OWN_POISSON, OWN_GAUSSIAN]))


def test_a_users_poisson_is_the_users(data):
    fit = jglmm.fit("count ~ x", data, OWN_POISSON)
    mean, y = fit.fitted.to_numpy(), data["count"].to_numpy()
    given = stats.geom(1 / (1 + mean), loc=-1)
    assert fit.loglik == pytest.approx(given.logpmf(y).sum())
    assert_allclose(fit.residuals("pearson"), (y - mean) / given.std())
    # The shares come from 1,000 draws, whose error has an SD of at most 0.016.
    shares = stats.norm.cdf(fit.residuals("quantile"))
    assert ((shares > given.cdf(y - 1) - 0.07) & (shares < given.cdf(y) + 0.07)).all()
    assert jglmm.compare(fit, jglmm.fit("count ~ x", data, "negbin"))["p_value"].isna().all()
    with pytest.raises(jglmm.InputError, match="no deviance residuals"):
        fit.residuals("deviance")
    with pytest.raises(jglmm.InputError, match="dispersion_test needs"):
        fit.dispersion_test()
    with pytest.raises(jglmm.InputError, match="Give its log-density one"):
        jglmm.fit("count ~ x", data, OWN_POISSON, method="pql", dispersion="~ 1")
    with pytest.raises(jglmm.InputError, match="is for the poisson family"):
        jglmm.bayes("count ~ x", data[y > 0], OWN_POISSON, method="normal")


def test_a_users_gaussian_is_the_users(data):
    fit = jglmm.fit("y ~ x", data, OWN_GAUSSIAN, weights="w")
    assert fit.loglik == pytest.approx(data.w @ stats.logistic.logpdf(data.y, fit.fitted, fit.dispersion))
    assert np.isnan(fit.sigma)
    assert "Residual" not in str(fit.summary())
    assert "Dispersion: " in str(fit.summary())
    assert fit.confint().index[-1] == "dispersion"
    with pytest.raises(jglmm.InputError, match="read their weights differently"):
        jglmm.compare(fit, jglmm.fit("y ~ x", data, weights="w"))
    with pytest.raises(jglmm.InputError, match="does not apply"):
        fit.predict(data, interval="prediction", weights="w")


def test_two_responses_keep_apart_families_of_one_name(data):
    fit = jglmm.fit(["y ~ x", "u ~ x"], data, [OWN_GAUSSIAN, "gaussian"])
    y, u = fit.fitted["y"], fit.fitted["u"]
    expected = stats.logistic.logpdf(data.y, y, fit.dispersion["y"]) + stats.norm.logpdf(
        data.u, u, fit.sigma["u"]
    )
    assert fit.loglik == pytest.approx(expected.sum())
    assert np.isnan(fit.sigma["y"])
