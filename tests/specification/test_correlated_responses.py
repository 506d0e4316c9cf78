"""`correlation="responses"`, against the dense Gaussian likelihood and multivariate regression."""

import numpy as np
import pandas as pd
import pytest
from dense_linear import Dense, covariance_of, indicators
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import jglmm

FORMULAS, OPTION = ["a ~ x + (1 | g)", "b ~ 1 + (1 | g)"], {"correlation": "responses"}


def table():
    """Each of a, b and c is missing in rows of its own."""
    generator, g = np.random.default_rng(3), np.repeat(np.arange(15), 4)
    y = generator.multivariate_normal(np.zeros(3), covariance_of([1, 2, 1], [0.6, -0.3, 0.1]), 60)
    y[:, :2] += generator.multivariate_normal(np.zeros(2), covariance_of([1, 2], [0.3]), 15)[g]
    y[:, 2] += 1.5 * generator.normal(size=7)[np.arange(60) % 7]
    y[generator.random(y.shape) < 0.12] = np.nan
    data = pd.DataFrame(y, np.arange(60) // 2, ["a", "b", "c"])
    return data.assign(g=g, h=np.arange(60) % 7, x=generator.normal(size=60))


DATA = table()


def dense_for(names, factors, of_effects):
    """x is a predictor of the first response. `of_effects` gives G from the first values."""
    seen = DATA[names].notna().to_numpy().T.ravel()
    X = block_diag(np.c_[np.ones(60), DATA.x], *[np.ones((60, 1))] * (len(names) - 1))
    Z = block_diag(*(indicators(DATA[factor]) if factor else np.zeros((60, 0)) for factor in factors))

    def parts(values):
        own = values[-len(names) * (len(names) + 1) // 2 :]
        R = np.kron(covariance_of(own[: len(names)], own[len(names) :]), np.eye(60))
        return of_effects(values), R[np.ix_(seen, seen)]

    return Dense(DATA[names].to_numpy().T.ravel()[seen], X[seen], Z[seen], parts, True)


DENSE = dense_for(
    ["a", "b"], "gg", lambda values: np.kron(covariance_of(values[:2], values[2:3]), np.eye(15))
)


@pytest.fixture(scope="module")
def fit():
    return jglmm.fit(FORMULAS, DATA, **OPTION)


def test_the_likelihood_and_its_inference_are_the_dense_ones(fit):
    values = DENSE.check_inference(fit)
    assert list(fit.varcorr_se().index[-3:]) == ["a:sigma", "b:sigma", "correlation(a, b)"]
    assert_allclose(fit.correlation.loc["b", "a"], values[-1])
    assert f"{values[-1]:.3f}" in str(fit.summary())
    assert_allclose(fit.ranef["g"].to_numpy().T.ravel(), DENSE.effects(values)[0], atol=1e-5)


def test_units_do_not_matter(fit):
    scaled = jglmm.fit(FORMULAS, DATA.assign(a=1e-6 * DATA.a, b=1e7 * DATA.b + 1e10), **OPTION)
    assert_allclose(scaled.correlation, fit.correlation, rtol=1e-5)
    assert_allclose(scaled.se / [1e-6, 1e-6, 1e7], fit.se, rtol=1e-5)
    assert_allclose(scaled.coef_table()["df"], fit.coef_table()["df"], rtol=1e-4)


def test_it_is_saved(fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = jglmm.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.correlation, fit.correlation)
    assert_allclose(loaded.coef_table(), fit.coef_table())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULAS[0], {}, "is for a list of formulas"),
        (FORMULAS, {"correlation": "cs(g)"}, "can only be 'responses'"),
        ([FORMULAS[0], "h ~ x"], {"family": ["gaussian", "poisson"]}, "h is poisson"),
        (FORMULAS, {"data": DATA.assign(b=DATA.x.where(DATA.a.isna()))}, "No row has both a and b"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(jglmm.InputError, match=message):
        jglmm.fit(formula, **{"data": DATA, **OPTION, **options})


@pytest.mark.exhaustive
def test_predictions_draws_and_the_sandwich(fit):
    values = fit.varcorr_se()["estimate"].to_numpy()
    DENSE.check_kenward_roger(fit, values)
    found = fit.predict(interval="confidence")
    assert_allclose(found.iloc[:, :2].T, DENSE.prediction(values, DENSE.X, DENSE.Z), rtol=1e-4, atol=1e-5)
    assert DENSE.draws_error(fit, values) < 0.1
    beta, vcov = DENSE.gls(values)
    scores = DENSE.X.T * np.linalg.solve(DENSE.V(values), DENSE.y - DENSE.X @ beta)
    influence = vcov @ scores @ (DENSE.Z[:, :15] + DENSE.Z[:, 15:])
    assert_allclose(fit.robust_vcov(kind="CR0"), influence @ influence.T, rtol=1e-4)


@pytest.mark.exhaustive
def test_responses_with_crossed_factors_of_their_own_or_none():
    fit = jglmm.fit(["a ~ x + (1 | g)", "b ~ 1", "c ~ 1 + (1 | h)"], DATA, **OPTION)
    dense = dense_for(["a", "b", "c"], ["g", None, "h"], lambda sd: np.diag(np.repeat(sd[:2] ** 2, [15, 7])))
    dense.check_inference(fit)


@pytest.mark.exhaustive
def test_complete_rows_without_effects_give_multivariate_regression():
    data = DATA.dropna()
    fit = jglmm.fit([f"{name} ~ x" for name in "abc"], data, **OPTION)
    X, Y = np.c_[np.ones(len(data)), data.x], data[["a", "b", "c"]].to_numpy()
    coef = np.linalg.lstsq(X, Y)[0]
    assert_allclose(fit.coef, coef.T.ravel(), rtol=1e-6)
    assert_allclose(fit.vcov, np.kron(np.cov((Y - X @ coef).T, ddof=2), np.linalg.inv(X.T @ X)), rtol=1e-4)
    assert_allclose(fit.coef_table()["df"], len(data) - 2, rtol=1e-4)


@pytest.mark.exhaustive
def test_a_batch_with_gaps_of_its_own(fit):
    y = DATA[["a", "b"]].to_numpy().T
    fits = jglmm.fit_many(FORMULAS, DATA[["x", "g"]], np.stack([y, np.nan_to_num(y)]), **OPTION)
    assert_allclose([fits.loglik[0], fits[0].loglik], fit.loglik, rtol=1e-9)
    assert_allclose(fits.correlation.loc[0, "correlation(a, b)"], fit.correlation.loc["a", "b"], rtol=1e-4)
    assert_allclose(fits[0].coef_table(), fit.coef_table(), rtol=1e-3)


@pytest.mark.exhaustive
def test_the_correlation_test_keeps_it_on_both_sides(fit, tmp_path):
    test = jglmm.correlation_test(FORMULAS, DATA, **OPTION)
    values = test.null.varcorr_se()["estimate"].to_numpy()
    apart = dense_for(["a", "b"], "gg", lambda sd: np.diag(np.repeat(sd[:2] ** 2, 15)))
    apart.check_maximum(test.null, values)
    assert_allclose([test.statistic, test.df], [2 * (fit.loglik - apart.loglik(values)), 1], atol=1e-7)
    test.null.save(tmp_path / "null")
    assert jglmm.compare(jglmm.load(tmp_path / "null"), fit)["p_value"].iloc[1] == pytest.approx(test.p_value)
