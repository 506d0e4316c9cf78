"""Selection with several responses and with structured residuals, against dense likelihoods."""

import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.special import expit

import jglmm

NAMES = ["x0", "x1", "x2"]
FORMULAS = [f"{response} ~ x0 + x1 + x2 + (1 | g)" for response in "ab"]
ROWS = 96


def table():
    """x0 drives a, and x1 drives b. The columns are standardised, and each group is a series in time."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(16), ROWS // 16)
    X, effects = rng.normal(size=(ROWS, 3)), rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 16)[g]
    data = pd.DataFrame((X - X.mean(0)) / X.std(0), columns=NAMES).assign(g=g, time=np.arange(ROWS) % 6)
    noise = rng.normal(size=(2, ROWS))
    return data.assign(a=data["x0"] + effects[:, 0] + noise[0], b=effects[:, 1] - data["x1"] + noise[1] / 2)


def pulls(residuals, X, covariance, start):
    """The best variance parameters for these residuals, and there the likelihood's slope along X."""

    def loglik(vector):
        V = covariance(vector)
        return -0.5 * (np.linalg.slogdet(V)[1] + residuals @ np.linalg.solve(V, residuals))

    best = oracles.maximise(loglik, np.array(start))
    return best, X.T @ np.linalg.solve(covariance(best), residuals)


def assert_balanced(coef, pull, limits):
    inside = coef != 0
    assert 0 < inside.sum() < len(coef)
    assert_allclose(pull[inside], (limits * np.sign(coef))[inside], atol=1e-2)
    assert (np.abs(pull) < limits)[~inside].all()


def test_each_response_gets_its_own_terms():
    data = table()
    data.loc[3, "b"] = np.nan
    found = jglmm.select(FORMULAS, data.assign(b=1e4 * data["b"]), unpenalised="b:x2")
    assert found.selected == found.terms == ["a:x0", "b:x1", "b:x2"]
    assert found.fit.formula == ["a ~ x0 + (1 | g)", "b ~ x1 + x2 + (1 | g)"]
    assert found.fit.nobs == 2 * ROWS - 1
    assert_allclose(found.path["bic"].min(), found.fit.bic, rtol=1e-9)


def test_the_multivariate_lasso_is_stationary_and_free_of_units():
    data, amount = table(), 0.15
    coef = jglmm.select(FORMULAS, data, penalty="lasso", lambdas=amount).coef_path.iloc[0].to_numpy()
    scaled = jglmm.select(FORMULAS, data.assign(b=1e4 * data["b"]), penalty="lasso", lambdas=amount).coef_path
    assert_allclose(scaled.iloc[0] / np.repeat([1, 1e4], 4), coef, atol=1e-4)
    same, own = data["g"].to_numpy()[:, None] == data["g"].to_numpy(), np.c_[np.ones(ROWS), data[NAMES]]
    y, X = np.r_[data["a"], data["b"]], block_diag(own, own)

    def covariance(v):
        root = np.array([[v[0], 0], [v[1], v[2]]])
        return np.kron(root @ root.T, same) + np.diag(np.repeat(np.exp(v[3:]), ROWS))

    best, pull = pulls(y - X @ coef, X, covariance, [1.0, 0.5, 0.5, 0.0, 0.0])
    null = jglmm.fit(["a ~ 1 + (1 | g)", "b ~ 1 + (1 | g)"], data, reml=False).sigma.to_numpy()
    assert_balanced(coef, pull, np.kron(ROWS * amount * null / np.exp(best[3:]), [0, 1, 1, 1]))


@pytest.mark.exhaustive
def test_correlated_and_unequal_residuals():
    data, amount = table(), 0.2
    options = {"correlation": "ar1(time | g)", "dispersion": "~ x2", "penalty": "lasso"}
    coef = jglmm.select(FORMULAS[0], data, lambdas=amount, **options).coef_path.iloc[0].to_numpy()
    g, time, x2 = (data[name].to_numpy() for name in ("g", "time", "x2"))
    X = np.c_[np.ones(ROWS), data[NAMES]]

    def covariance(v):
        spread = np.exp((v[1] + v[2] * x2) / 2)
        return (g[:, None] == g) * (
            v[0] ** 2 + np.outer(spread, spread) * np.tanh(v[3]) ** abs(time[:, None] - time)
        )

    best, pull = pulls(data["a"].to_numpy() - X @ coef, X, covariance, [1.0, 0.0, 0.0, 0.1])
    assert_balanced(coef, pull, ROWS * amount / np.exp(best[1]) * np.array([0, 1, 1, 1]))
    found = jglmm.select(FORMULAS[0], data, criterion="cv", lambdas=[5.0, amount], **options)
    assert found.selected == ["x0"]
    assert_allclose(found.path.loc[amount, "aic"], found.fit.aic, rtol=1e-9)


@pytest.mark.exhaustive
def test_a_known_covariance_among_the_groups():
    data, amount = table(), 0.2
    A = pd.DataFrame(0.5 ** np.abs(np.subtract.outer(range(16), range(16))))
    found = jglmm.select(FORMULAS[0], data, penalty="lasso", lambdas=amount, covariance={"g": A})
    coef, X = found.coef_path.iloc[0].to_numpy(), np.c_[np.ones(ROWS), data[NAMES]]
    among = A.to_numpy()[np.ix_(data["g"], data["g"])]
    best, pull = pulls(
        data["a"].to_numpy() - X @ coef,
        X,
        lambda v: v[0] ** 2 * among + np.exp(v[1]) * np.eye(ROWS),
        [1.0, 0.0],
    )
    assert_balanced(coef, pull, ROWS * amount / np.exp(best[1]) * np.array([0, 1, 1, 1]))


@pytest.mark.exhaustive
def test_responses_of_different_families():
    data = table()
    data["b"] = np.random.default_rng(1).binomial(1, expit(1.5 * data["b"]))
    for penalty in ("adaptive_ridge", "lasso"):
        found = jglmm.select(FORMULAS, data, ["gaussian", "binomial"], penalty=penalty)
        assert found.selected == ["a:x0", "b:x1"]
        assert_allclose(found.path["bic"].min(), found.fit.bic, rtol=1e-8)
