"""Partial least squares against scikit-learn."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn.cross_decomposition import PLSRegression
from sklearn.linear_model import Lasso

import jglmm


def table(rows=40, columns=12, seed=0):
    """Two latent variables drive the first six columns and both responses."""
    rng = np.random.default_rng(seed)
    latent, X = rng.normal(size=(rows, 2)), rng.normal(size=(rows, columns))
    X[:, :6] = 0.3 * X[:, :6] + np.repeat(latent, 3, axis=1)
    X = X * rng.uniform(0.1, 30, columns) + rng.normal(0, 50, columns)
    Y = latent @ [[3.0, 10.0], [1.5, -40.0]] + 0.3 * rng.normal(size=(rows, 2)) + 7
    data = pd.DataFrame(X, columns=[f"x{j}" for j in range(columns)]).assign(a=Y[:, 0], b=Y[:, 1])
    return data, X, Y


@pytest.mark.parametrize("scale", [True, False])
@pytest.mark.parametrize("columns", [12, 90])
@pytest.mark.parametrize("formula", ["a ~ . - b", "cbind(a, b) ~ .", "a + b ~ ."])
def test_it_equals_scikit_learn(formula, columns, scale):
    data, X, Y = table(columns=columns)
    Y = Y[:, 0] if formula.startswith("a ~") else Y
    fit = jglmm.pls(formula, data, components=3, scale=scale)
    peer = PLSRegression(3, scale=scale, tol=1e-26, max_iter=20_000).fit(X, Y)
    assert_allclose(fit.coef.iloc[1:].to_numpy().T, peer.coef_.squeeze(), atol=1e-9)
    for ours, theirs in [("weights",) * 2, ("loadings",) * 2, ("scores",) * 2]:
        assert_allclose(getattr(fit, ours), getattr(peer, f"x_{theirs}_"), atol=1e-8)
    new, new_X, _ = table(columns=columns, seed=1)
    assert_allclose(fit.predict(new.drop(columns=["a", "b"])), peer.predict(new_X), atol=1e-7)
    assert_allclose(fit.predict(), peer.predict(X), atol=1e-8)


def test_the_rounding_of_a_large_mean_is_no_component():
    data = table()[0].assign(total=lambda d: d.x0 + d.x1 + 1e9)
    with pytest.raises(jglmm.InputError, match="rank 2"):
        jglmm.pls("a ~ x0 + x1 + total", data, components=3)


def test_all_components_give_least_squares():
    data, X, Y = table(rows=400, columns=60)
    expected = np.linalg.lstsq(np.c_[np.ones(400), X], Y[:, 0])[0]
    assert_allclose(jglmm.pls("a ~ . - b", data, components=60).coef, expected, atol=1e-8)


def test_cross_validation_equals_leaving_each_row_out():
    data, X, Y = table(rows=15)
    fit = jglmm.pls("a ~ . - b", data, components=range(1, 5), folds=15)

    def error(k, row):
        peer = PLSRegression(k).fit(np.delete(X, row, 0), np.delete(Y[:, 0], row))
        return (peer.predict(X[[row]])[0] - Y[row, 0]) ** 2

    expected = [np.mean([error(k, row) for row in range(15)]) for k in range(1, 5)]
    assert_allclose(fit.cv, expected, rtol=1e-8)
    assert fit.components == np.argmin(expected) + 1
    assert_allclose(fit.coef, jglmm.pls("a ~ . - b", data, components=fit.components).coef, atol=1e-12)


def test_a_sparse_weight_is_the_thresholded_correlation():
    data, X, Y = table(columns=90)
    correlations = np.corrcoef(Y[:, 0], X.T)[0, 1:]
    expected = np.maximum(np.abs(correlations) - np.sort(np.abs(correlations))[-5], 0) * np.sign(correlations)
    fit = jglmm.pls("a ~ . - b", data, components=1, keep=4)
    assert_allclose(fit.weights[1], expected / np.linalg.norm(expected), atol=1e-12)
    assert list(fit.coef.index[fit.coef != 0][1:]) == fit.selected


def test_sparse_components_find_the_columns_that_matter():
    data = table(rows=100, columns=300)[0]
    fit = jglmm.pls("cbind(a, b) ~ .", data, keep=[3, 3])
    assert fit.components == 2
    assert fit.selected == [f"x{j}" for j in range(6)]
    assert abs(fit.scores[1] @ fit.scores[2]) < 1e-9
    design = np.c_[np.ones(100), fit.scores]
    assert_allclose(fit.fitted, design @ np.linalg.lstsq(design, data[["a", "b"]])[0], atol=1e-8)


def penalised(X, y, penalty, components, new):
    """Predictions and weights. A weight is the lasso of the covariances on an identity matrix, and each
    step projects the scores so far out of the first X."""
    mean, sd, size = X.mean(0), X.std(0, ddof=1), X.shape[1]
    X, new, response = (X - mean) / sd, (new - mean) / sd, (y - y.mean()) / y.std(ddof=1)
    left, weights = X, np.zeros((size, 0))
    for _ in range(components):
        lasso = Lasso(penalty / size, fit_intercept=False, tol=1e-14)
        found = lasso.fit(np.eye(size), left.T @ response / (len(y) - 1)).coef_
        if found.any():
            weights = np.c_[weights, found / np.linalg.norm(found)]
            left = X - X @ weights @ np.linalg.lstsq(X @ weights, X)[0]
    return y.mean() + new @ weights @ np.linalg.lstsq(X @ weights, y - y.mean())[0], weights


@pytest.mark.parametrize("columns", [12, 90])
@pytest.mark.parametrize("penalty", [0.01, 0.1, 0.6])
def test_a_penalty_gives_the_lasso_of_the_covariances(columns, penalty):
    (data, X, Y), (new, new_X, _) = table(columns=columns), table(columns=columns, seed=1)
    fit = jglmm.pls("a ~ . - b", data, components=4, penalty=penalty)
    predictions, weights = penalised(X, Y[:, 0], penalty, 4, new_X)
    assert_allclose(fit.weights.abs(), np.abs(weights), atol=1e-9)
    assert_allclose(fit.predict(new), predictions, atol=1e-8)
    assert fit.selected == [f"x{j}" for j in np.flatnonzero(weights.any(axis=1))]
    assert (fit.components, fit.penalty, fit.cv) == (weights.shape[1], penalty, None)


def test_no_penalty_is_the_dense_fit():
    data = table()[0]
    assert_allclose(jglmm.pls("a + b ~ .", data, penalty=0).coef, jglmm.pls("a + b ~ .", data).coef)


@pytest.mark.parametrize("share", [0.3, 0.999])
def test_with_several_responses_the_weight_maximises_the_penalised_covariance(share):
    data, X, Y = table()
    correlations = np.corrcoef(X.T, Y.T)[:12, 12:]
    penalty = share * np.linalg.norm(correlations, axis=1).max()

    def loss(angle):
        """The best w for a direction of the responses attains the norm of what the penalty leaves."""
        return -np.linalg.norm((np.abs(correlations @ [np.cos(angle), np.sin(angle)]) - penalty).clip(0))

    angle = min(np.linspace(0, np.pi, 2000), key=loss)
    best = optimize.minimize_scalar(loss, bounds=(angle - 0.002, angle + 0.002), options={"xatol": 1e-10})
    weights = jglmm.pls("a + b ~ .", data, components=1, penalty=penalty).weights[1].to_numpy()
    reached = np.linalg.norm(weights @ correlations) - penalty * np.abs(weights).sum()
    assert reached == pytest.approx(-best.fun, abs=1e-9)


def test_cross_validation_chooses_the_penalty_with_the_components():
    data, X, Y = table(rows=15)
    fit = jglmm.pls("a ~ . - b", data, components=[1, 3], penalty=[0.3, 0.02, 2.0], folds=15)

    def error(penalty, k, row):
        return (
            penalised(np.delete(X, row, 0), np.delete(Y[:, 0], row), penalty, k, X[row])[0] - Y[row, 0]
        ) ** 2

    expected = {(p, k): np.mean([error(p, k, row) for row in range(15)]) for p in (0.02, 0.3) for k in (1, 3)}
    assert fit.cv.to_dict() == pytest.approx(expected, rel=1e-8)
    penalty, k = min(expected, key=expected.get)
    assert fit.penalty == penalty
    assert_allclose(fit.fitted, penalised(X, Y[:, 0], penalty, k, X)[0], atol=1e-8)


def test_factors_constants_and_missing_values():
    data = table()[0].assign(f=list("pqrs") * 10, c=0.1)
    data.loc[3, "b"], data.loc[5, "x1"] = np.nan, np.nan
    formula = "cbind(a, log(b + 200)) ~ x0 + x1 + f + c"
    fit = jglmm.pls(formula, data)
    assert list(fit.coef.columns) == ["a", "log(b + 200)"]
    assert list(fit.cv.index) == [1, 2, 3, 4, 5]
    assert_allclose(fit.coef, jglmm.pls(formula, data.drop([3, 5])).coef)
    assert_allclose(fit.coef.loc["c"], 0, atol=1e-14)
    assert list(np.flatnonzero(fit.predict(data)["a"].isna())) == [5]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("a ~ x0 + (1 | x1)", {}, "no random term"),
        ("a ~ 0 + x0", {}, "intercept"),
        ("~ x0", {}, "no response"),
        ("cbind(a, x0) ~ x0 + x1", {}, "none a predictor"),
        ("a ~ x0 + x1 + I(x0 + x1)", {"components": 3}, "rank 2"),
        ("a ~ x0 + x1", {"components": 0}, "components must be"),
        ("a ~ x0 + x1", {"components": []}, "empty"),
        ("a ~ x0 + x1", {"keep": 3}, "only 2 columns"),
        ("a ~ x0 + x1", {"keep": [1], "components": 2}, "one for each"),
        ("a ~ x0 + x1", {"components": 1, "folds": 3}, "folds applies"),
        ("a ~ x0 + x1", {"folds": 41}, "too few"),
        ("a ~ x0 + x1", {"keep": 1, "penalty": 0.1}, "Give one of them"),
        ("a ~ x0 + x1", {"penalty": 1}, "leaves no column. It must be below 0"),
        *(("a ~ x0 + x1", {"penalty": bad}, "penalty must be") for bad in (-1, np.nan, "lasso", [], True)),
        ("a ~ x0 + x1", {"scale": "no"}, "True or False"),
    ],
)
def test_bad_input(formula, options, message):
    with pytest.raises(jglmm.InputError, match=message):
        jglmm.pls(formula, table()[0], **options)
