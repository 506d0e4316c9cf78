"""`jglmm.select` against scikit-learn, dense likelihoods and ordinary fits."""

import pickle

import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import comb, expit
from sklearn.linear_model import Lasso, LogisticRegression, lasso_path

import jglmm

NAMES = [f"x{j}" for j in range(6)]
FIXED = "y ~ " + " + ".join(NAMES)
MIXED = FIXED + " + (1 | g)"


def table(family="gaussian", rows=160, columns=6, spread=1.0, seed=0):
    """x0, x1 and x2 matter. The columns have all manner of units and means."""
    rng, g = np.random.default_rng(seed), np.arange(rows) % 20
    X = rng.normal(size=(rows, columns)) + 0.4 * rng.normal(size=(rows, 1))
    eta = 0.3 + X[:, :3] @ [1.2, -1.0, 0.8] + spread * rng.normal(size=20)[g]
    draws = {
        "gaussian": lambda: eta + rng.normal(size=rows),
        "binomial": lambda: rng.binomial(1, expit(eta)),
        "gamma": lambda: np.exp(eta / 2) * rng.gamma(4, 1 / 4, rows),
    }
    y, X = draws[family](), (X + rng.normal(0, 3, columns)) * 10.0 ** rng.integers(-2, 3, columns)
    return pd.DataFrame(X, columns=[f"x{j}" for j in range(columns)]).assign(y=y, g=g)


def standardised(X, weights=None):
    mean = np.average(X, axis=0, weights=weights)
    spread = np.sqrt(np.average((X - mean) ** 2, axis=0, weights=weights))
    return (X - mean) / spread, mean, spread


def test_the_lasso_equals_scikit_learn_with_weights_and_an_offset():
    data, rng = table(), np.random.default_rng(1)
    weights, offset = rng.uniform(0.2, 5, len(data)), rng.normal(size=len(data))
    found = jglmm.select(FIXED, data, penalty="lasso", weights=weights, offset=offset).coef_path
    X, mean, spread = standardised(data[NAMES].to_numpy(), weights)
    assert len(found) == 100
    assert list((found.iloc[:2, 1:] != 0).sum(axis=1) > 0) == [False, True]
    for amount, coef in found.iloc[::9].iterrows():
        peer = Lasso(amount, tol=1e-14).fit(X, data["y"] - offset, sample_weight=weights)
        assert_allclose(coef[NAMES] * spread, peer.coef_, atol=1e-8)
        assert_allclose(coef["Intercept"] + coef[NAMES] @ mean, peer.intercept_, atol=1e-8)


def test_the_lasso_equals_scikit_learn_with_more_columns_than_rows():
    data, lambdas = table(rows=40, columns=150).drop(columns="g"), [0.02, 0.8, 0.2]
    found = jglmm.select("y ~ .", data, penalty="lasso", lambdas=lambdas, max_columns=7)
    X, _, spread = standardised(data.drop(columns="y").to_numpy())
    y = data["y"] - data["y"].mean()
    expected = lasso_path(X, y, alphas=[0.8, 0.2, 0.02], tol=1e-14, max_iter=100_000)[1]
    assert_allclose(found.coef_path.iloc[:, 1:] * spread, expected.T, atol=1e-7)
    assert list(found.path["status"]) == ["ok", "too large", "too large"]


def test_the_logistic_lasso_equals_scikit_learn():
    data = table("binomial")
    found = jglmm.select(FIXED, data, "binomial", penalty="lasso", lambdas=[0.1, 0.03, 0.002]).coef_path
    X, mean, spread = standardised(data[NAMES].to_numpy())
    for amount, coef in found.iterrows():
        options = {"l1_ratio": 1, "solver": "saga", "tol": 1e-12, "max_iter": 10_000, "random_state": 0}
        peer = LogisticRegression(C=1 / (len(data) * amount), **options).fit(X, data["y"])
        assert_allclose(coef[NAMES] * spread, peer.coef_[0], atol=1e-6)
        assert_allclose(coef["Intercept"] + coef[NAMES] @ mean, peer.intercept_[0], atol=1e-6)


def assert_stationary(data, family, penalty, amount, random="(1 | g)", groups=("g",), slope=None):
    """At the penalised coefficients, and the best of all else, the dense likelihood's slope balances the
    penalty's, to a hundredth of a standard error."""
    found = jglmm.select(f"{FIXED} + {random}", data, family, penalty=penalty, lambdas=[amount])
    X, mean, spread = standardised(data[NAMES].to_numpy())
    coef, ones = found.coef_path.iloc[0], np.ones((len(data), 1))
    b = coef[NAMES].to_numpy() * spread
    Z = ones if slope is None else np.c_[ones, standardised(data[slope].to_numpy())[0]]
    dense = oracles.Model(
        data["y"].to_numpy(float),
        np.c_[X, ones],
        {name: data[name].to_numpy() for name in groups},
        {name: [Z] for name in groups},
        family,
        found.fit.link,
    )
    dispersed = family != "binomial"
    roots = [0.5] * len(groups) if slope is None else [1.0, 0.0, 0.5]
    start = np.r_[coef["Intercept"] + coef[NAMES] @ mean, roots, [np.log(found.fit.dispersion)] * dispersed]
    rest = oracles.maximise(lambda rest: dense.at(np.r_[b, rest]), start)
    assert_allclose(rest[0], start[0], atol=1e-4)
    pull, inside = oracles.gradient(lambda b: dense.at(np.r_[b, rest]), b), b != 0
    limit = len(data) * amount / (np.exp(rest[-1]) if family in ("gaussian", "gamma") else 1.0)
    expected = limit * np.sign(b[inside]) if penalty == "lasso" else amount / b[inside]
    assert 0 < inside.sum() < len(b)
    assert_allclose(pull[inside], expected, atol=1e-3 * np.sqrt(len(data)))
    assert penalty != "lasso" or (np.abs(pull[~inside]) < limit).all()


@pytest.mark.parametrize(
    ("family", "penalty", "amount"),
    [("gaussian", "lasso", 0.15), ("gaussian", "adaptive_ridge", 1.5), ("binomial", "lasso", 0.04)],
)
def test_a_mixed_solution_is_stationary(family, penalty, amount):
    assert_stationary(table(family, rows=120), family, penalty, amount)


@pytest.mark.exhaustive
def test_a_family_with_a_dispersion_is_stationary():
    assert_stationary(table("gamma", rows=120), "gamma", "lasso", 0.15)


@pytest.mark.exhaustive
def test_crossed_factors_and_slopes_are_stationary():
    data = table(rows=120).assign(h=np.arange(120) % 7)
    data["y"] += np.random.default_rng(2).normal(size=7)[data["h"]]
    assert_stationary(data, "gaussian", "lasso", 0.15, "(1 | g) + (1 | h)", ("g", "h"))
    data["y"] += np.random.default_rng(3).normal(size=20)[data["g"]] * standardised(data["x0"].to_numpy())[0]
    assert_stationary(data, "gaussian", "adaptive_ridge", 1.5, "(x0 | g)", slope="x0")


@pytest.mark.parametrize("penalty", ["adaptive_ridge", "lasso"])
def test_the_path_holds_the_criteria_of_ordinary_fits(penalty):
    data = table()
    found = jglmm.select(MIXED, data, penalty=penalty)
    assert (found.selected, found.criterion) == (["x0", "x1", "x2"], "bic")
    assert found.fit.formula == "y ~ x0 + x1 + x2 + (1 | g)"
    assert found.lambda_ == found.path["bic"].idxmin()
    assert_allclose(found.fit.bic, found.path["bic"].min(), rtol=1e-10)
    for amount, row in found.path.drop_duplicates("terms").iterrows():
        inside = [name for name in NAMES if found.coef_path.loc[amount, name] != 0]
        fit = jglmm.fit(f"y ~ {' + '.join(['1', *inside])} + (1 | g)", data, reml=False)
        expected = [fit.loglik, fit.aic, fit.bic, fit.bic + 2 * np.log(comb(6, len(inside)))]
        assert_allclose(row[["loglik", "aic", "bic", "ebic"]].to_numpy(float), expected, rtol=1e-9)


def test_cross_validation_scores_whole_groups():
    data = table(rows=100).query("g < 6")
    found = jglmm.select(MIXED, data, criterion="cv", folds=6, lambdas=[0.7, 50.0], unpenalised="x0")
    expected = np.zeros(2)
    for level in range(6):
        rest, own = data[data["g"] != level], data[data["g"] == level]
        for position, amount in enumerate([50.0, 0.7]):
            fit = jglmm.select(MIXED, rest, lambdas=amount, unpenalised="x0").fit
            residual = (own["y"] - fit.predict(own, random=False)).to_numpy()
            V = fit.varcorr["g"].iloc[0, 0] + fit.dispersion * np.eye(len(own))
            expected[position] += np.linalg.slogdet(2 * np.pi * V)[1] + residual @ np.linalg.solve(
                V, residual
            )
    assert_allclose(found.path["cv"], expected, rtol=1e-5)
    assert found.lambda_ == found.path["cv"].idxmin()


@pytest.mark.exhaustive
def test_a_response_without_the_factor_is_held_out_with_its_rows():
    data = table(rows=100).query("g < 6").assign(z=lambda d: np.cos(d.index))
    options = {"criterion": "cv", "folds": 6, "lambdas": 1e3}
    expected = jglmm.select("y ~ x0 + (1 | g)", data, **options).path["cv"]
    for level in range(6):
        rest, own = data.z[data.g != level], data.z[data.g == level]
        expected += (np.log(2 * np.pi * rest.var(ddof=0)) + (own - rest.mean()) ** 2 / rest.var(ddof=0)).sum()
    found = jglmm.select(["y ~ x0 + (1 | g)", "z ~ x1"], data, **options)
    assert_allclose(found.path["cv"], expected, rtol=1e-5)


@pytest.mark.parametrize("penalty", ["adaptive_ridge", "lasso"])
def test_terms_enter_whole_whatever_their_coding(penalty):
    data = table().assign(f=np.random.default_rng(4).choice(list("abc"), 160))
    data["y"] += 2 * (data["f"] == "b") * standardised(data["x3"].to_numpy())[0]
    formula = "y ~ x0 + f * x3 + x4 + (1 | g)"
    found = jglmm.select(formula, data, penalty=penalty)
    other = data.assign(f=data["f"].map({"a": "z", "b": "b", "c": "c"}), x3=1e3 * data["x3"] + 1e5)
    recoded = jglmm.select(formula, other, penalty=penalty)
    assert found.terms == ["x0", "f", "x3", "f:x3"]
    assert found.selected == ["x0", "f[T.b]", "f[T.c]", "x3", "f[T.b]:x3", "f[T.c]:x3"]
    assert_allclose(found.path.index, recoded.path.index, rtol=1e-6)
    assert_allclose(found.path["bic"], recoded.path["bic"], rtol=1e-8)
    X, recoded_X = (jglmm.design(formula, rows).X for rows in (data, other))
    assert_allclose(found.coef_path @ X.T, recoded.coef_path @ recoded_X.T, atol=1e-4)


def test_the_fit_is_an_ordinary_one_on_the_same_rows(tmp_path):
    data = table().rename(columns={"x1": "x 1"}).assign(w=np.r_[0, np.ones(159)], copy=lambda d: -2 * d["x0"])
    data.loc[7, "x5"], data["constant"] = np.nan, 3.3
    found = jglmm.select("y ~ . + (1 | g)", data, weights="w", unpenalised=["x4"], reml=True)
    assert found.selected == ["x0", "x 1", "x2", "x4"]
    assert (found.coef_path["x4"] != 0).all()
    assert (found.coef_path[["copy", "constant"]] == 0).all(axis=None)
    expected = jglmm.fit("y ~ x0 + `x 1` + x2 + x4 + (1 | g)", data.drop([0, 7]))
    assert_allclose(found.fit.loglik, expected.loglik, rtol=1e-10)
    found.fit.save(tmp_path / "fit.jglmm")
    new = data[["x0", "x 1", "x2", "x4", "g"]]
    assert_allclose(jglmm.load(tmp_path / "fit.jglmm").predict(new), expected.predict(new), atol=1e-6)
    assert pickle.loads(pickle.dumps(found)).selected == found.selected


@pytest.mark.parametrize("penalty", ["adaptive_ridge", "lasso"])
def test_wide_data_do_not_saturate(penalty):
    data = table(rows=140, columns=400, seed=3)
    found = jglmm.select("y ~ . + (1 | g)", data, penalty=penalty)
    assert (found.selected, found.criterion) == (["x0", "x1", "x2"], "ebic")
    assert "'x0', 'x1', 'x2'" in repr(found)
    noise = data.assign(y=np.random.default_rng(0).normal(size=140))
    assert jglmm.select("y ~ . + (1 | g)", noise, penalty=penalty).selected == []


def test_a_choice_at_the_limit_of_size_is_flagged():
    with pytest.warns(jglmm.DataWarning, match="Raise max_columns"):
        assert len(jglmm.select(MIXED, table(), max_columns=2, penalty="lasso").selected) == 2


@pytest.mark.parametrize("penalty", ["adaptive_ridge", "lasso"])
@pytest.mark.exhaustive
def test_a_separated_model_does_not_win(penalty):
    data = table("binomial")
    data["y"] = (data["x0"] > data["x0"].median()).astype(int)
    with pytest.warns(jglmm.ConvergenceWarning, match="'x0'.* perfectly"):
        found = jglmm.select(FIXED, data, "binomial", penalty=penalty)
    assert "x0" not in found.selected
    assert found.fit.converged
    assert found.path.query("status == 'separated'")["bic"].isna().all()


def test_the_plot_shows_the_path_and_the_choice():
    pytest.importorskip("matplotlib").use("Agg")
    import matplotlib.pyplot as plt

    found = jglmm.select(MIXED, table())
    left, right = found.plot()
    assert [text.get_text() for text in left.get_legend().get_texts()] == found.selected
    assert_allclose(right.lines[0].get_ydata(), found.path["bic"])
    assert right.lines[-1].get_xdata()[0] == found.lambda_
    plt.close(left.figure)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (MIXED, {"penalty": "ridge"}, "Unknown penalty"),
        (MIXED, {"criterion": "dic"}, "Unknown criterion"),
        (MIXED, {"folds": 3}, "folds applies"),
        (MIXED, {"criterion": "cv", "folds": 21}, "as many groups"),
        (MIXED, {"lambdas": [1.0, 0.0]}, "positive"),
        (MIXED, {"lambdas": "auto"}, "positive"),
        (MIXED, {"max_columns": 0}, "max_columns"),
        (MIXED, {"unpenalised": "x00"}, "Did you mean 'x0'"),
        (MIXED, {"unpenalised": [1]}, "a term's name"),
        ("y ~ x0 * x1", {"unpenalised": "x1:x0"}, "no penalised term"),
        ("I(y > 0) ~ x0", {"family": "quasibinomial"}, "likelihood"),
        ("I(y > 0) ~ x0", {"family": "binomial", "reml": True}, "REML applies"),
    ],
)
def test_bad_input(formula, options, message):
    with pytest.raises(jglmm.InputError, match=message):
        jglmm.select(formula, table(), **options)
