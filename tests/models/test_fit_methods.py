"""Quadrature, other links and users' families: a fit must be the dense oracle's maximum."""

import jax.scipy.stats
import numpy as np
import oracles
import pandas as pd
import pytest

import jglmm
from tests.core.designs import generate


def fit_of(model, family=None, **options):
    data = pd.DataFrame({"y": model.y, "x": model.X[:, 1], "n": model.trials, "a": model.groups["a"]})
    response = "cbind(y, n - y)" if model.family == "binomial" else "y"
    term = "x" if model.terms["a"][0].shape[1] == 2 else "1"
    return jglmm.fit(
        f"{response} ~ x + ({term} | a)",
        data,
        family or model.family,
        link=model.link,
        weights=model.weights,
        offset=model.offset,
        **options,
    )


def assert_is_the_maximum(fit, loglik):
    vector = np.concatenate(fit.params)
    vcov, slope = np.linalg.inv(-oracles.hessian(loglik, vector)), oracles.gradient(loglik, vector)
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik(vector), abs=1e-6)
    assert np.linalg.eigvalsh(vcov).min() > 0
    assert slope @ vcov @ slope < 1e-8
    assert fit.vcov.to_numpy() == pytest.approx(vcov[:2, :2], rel=1e-3, abs=1e-6)


@pytest.mark.parametrize(
    ("structure", "family", "nodes"), [("intercept", "binomial", 25), ("one factor", "poisson", 15)]
)
def test_quadrature_equals_direct_integration(structure, family, nodes):
    model = generate(structure, family)[0]
    fit = fit_of(model, method="agq", nodes=nodes)
    assert fit.method == "agq"
    assert abs(fit.loglik - model.at(np.concatenate(fit.params))) > 1e-3
    assert_is_the_maximum(fit, lambda vector: model.integral(*model.point(vector)))


@pytest.mark.parametrize(("family", "link"), [("beta", "probit"), ("genpoisson", "log")])
def test_laplace_with_the_observed_curvature(family, link):
    model = generate("intercept", family, link)[0]
    assert_is_the_maximum(fit_of(model), model.at)


def test_a_link_that_allows_impossible_means():
    model, rng = generate("intercept", "poisson")[0], np.random.default_rng(0)
    mean = 9 + 2 * model.X[:, 1] + np.linspace(-4, 4, 8)[model.groups["a"]]
    model = model.replace(y=rng.poisson(mean).astype(float), link="identity")
    assert_is_the_maximum(fit_of(model), model.at)


def test_a_users_family_equals_the_built_in_one():
    data, formula = jglmm.datasets.load("epil"), "y ~ lbase + trt + (1 | subject)"
    family = jglmm.Family(
        lambda y, mean: jax.scipy.stats.poisson.logpmf(y, mean), link="log", support="count"
    )
    own, built_in = jglmm.fit(formula, data, family), jglmm.fit(formula, data, "poisson")
    assert own.loglik == pytest.approx(built_in.loglik, abs=1e-8)
    assert np.concatenate(own.params) == pytest.approx(np.concatenate(built_in.params), abs=1e-7)
    pd.testing.assert_frame_equal(own.vcov, built_in.vcov, rtol=1e-4)


def test_a_student_family_whose_outliers_have_negative_curvature():
    model = generate("intercept")[0]
    model = model.replace(y=model.y + 6 * (np.arange(len(model.y)) % 11 == 0), family="student")
    family = jglmm.Family(lambda y, mean, scale: jax.scipy.stats.t.logpdf(y, oracles.STUDENT_DF, mean, scale))
    fit = fit_of(model, family)
    assert model.slopes(fit.fitted.to_numpy(), fit.dispersion)[1].min() < 0
    assert_is_the_maximum(fit, model.at)
    modes, sds = model.modes(*model.point(np.concatenate(fit.params)))
    assert fit.ranef["a"].to_numpy() == pytest.approx(modes["a"], abs=1e-5)
    assert fit.ranef_sd["a"].to_numpy() == pytest.approx(sds["a"], abs=1e-5)


def test_a_log_density_that_sums_its_rows_is_refused():
    with pytest.raises(jglmm.InputError, match="one value a row"):
        fit_of(generate("intercept")[0], jglmm.Family(lambda y, mean: -((y - mean) ** 2).sum()))
