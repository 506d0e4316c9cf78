"""Sandwich covariances, against dense formulas and numerical scores."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jglmm
from tests.oracles import Model, gradient, hessian
from tests.small_samples import FORMULAS, Dense, fitted, table


@pytest.mark.parametrize(("design", "cluster"), [("one factor", "a"), ("one factor", "c"), ("nested", "c")])
def test_a_linear_model_has_the_sandwich_of_gls(design, cluster):
    fit, data = fitted(design), table()
    dense, count = Dense(fit, data), data[cluster].nunique()
    residual = dense.y - dense.X @ dense.beta
    meat = np.outer(residual, residual) * np.equal.outer(*[data[cluster].to_numpy()] * 2)
    bread = dense.vcov @ dense.X.T @ dense.inverse
    assert_allclose(fit.robust_vcov(data[cluster], kind="CR0"), bread @ meat @ bread.T, rtol=1e-4)
    given = cluster if cluster in fit.varcorr else data[cluster].tolist()
    assert_allclose(fit.robust_vcov(given), bread @ meat @ bread.T * count / (count - 1), rtol=1e-4)


def test_a_generalised_model_has_the_sandwich_of_its_marginal_likelihood():
    rng, g = np.random.default_rng(1), np.repeat(np.arange(12), 8)
    x, effects = rng.normal(1, 1, 96), rng.normal(size=(2, 12))
    y = rng.gamma(4, np.exp(0.3 * x + 0.7 * effects[0, g] + 0.4 * x * effects[1, g]) / 4)
    fit = jglmm.fit("y ~ x + (x | g)", {"y": y, "x": x, "g": g}, "gamma")
    X = np.column_stack([np.ones(96), x])

    def loglik(rows):
        model = Model(y[rows], X[rows], {"g": g[rows] - g[rows].min()}, {"g": [X[rows]]}, "gamma", "log")

        def at(values):
            a, b, r, dispersion = values[2:]
            return model.loglik(values[:2], np.array([[a * a, r * a * b], [r * a * b, b * b]]), dispersion)

        return at

    variances = fit.varcorr_se()
    estimates = np.append(fit.coef, variances["estimate"])
    bread = np.linalg.inv(-hessian(loglik(g >= 0), estimates))
    assert_allclose(variances["se"], np.sqrt(np.diag(bread))[2:], rtol=1e-4)
    influence = np.array([gradient(loglik(g == level), estimates) for level in range(12)]) @ bread[:, :2]
    assert_allclose(fit.robust_vcov("g", kind="CR0"), influence.T @ influence, rtol=1e-4)


def test_labels_follow_dropped_rows_and_aliased_columns_are_nan():
    data = table().assign(z=lambda d: 2 * d["x"])
    data.loc[[3, 50], "y"] = np.nan
    fit = jglmm.fit("y ~ f + x + z + (x | a)", data, weights="w")
    expected = jglmm.fit(FORMULAS["one factor"], data.dropna(), weights="w").robust_vcov("a")
    for cluster in (data["a"], data["a"].to_numpy(), data.dropna()["a"]):
        found = fit.robust_vcov(cluster)
        assert_allclose(found.iloc[:4, :4], expected, rtol=1e-5)
        assert found["z"].isna().all()


@pytest.mark.parametrize(
    ("design", "cluster", "message"),
    [
        ("nested", "a", "of c lies in more than one cluster"),
        ("crossed", "a", "of b lies in more than one cluster"),
        ("one factor", "c", "pass its values"),
        ("one factor", np.zeros(130), "one cluster"),
        ("one factor", [1, 2], "each of the 130 rows"),
        ("one factor", table()["c"][::-1], "index differs"),
        ("one factor", table()["c"].replace(2, np.nan), "missing in row 6"),
    ],
)
def test_unsuitable_clusters_are_refused(design, cluster, message):
    with pytest.raises(jglmm.InputError, match=message):
        fitted(design).robust_vcov(cluster)
