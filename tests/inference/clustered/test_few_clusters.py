"""CR2 and its tests, against clubSandwich 0.5.8 and the definitions with dense n × n matrices."""

import copy
import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import jglmm
from jglmm.inference.clustered import adjustment
from tests.small_samples import Dense, cbpp, fitted, table

DATA = table().assign(t=lambda d: d.groupby("a").cumcount(), k=lambda d: d["y"].abs().round())
DATA = DATA.assign(s=DATA["k"].clip(upper=5), visit=DATA["t"] % 3, id=DATA["a"] * 100 + DATA["t"] // 3)
X = np.column_stack([np.ones(130), DATA["f"] == "q", DATA["f"] == "r", DATA["x"]])
Y = DATA["y"].to_numpy()
SAME = {name: np.equal.outer(*[DATA[name].to_numpy()] * 2) for name in ("a", "c", "id")}
SAMPLING = (SAME["a"] + np.eye(130)) / 2 / np.sqrt(np.outer(DATA["w"], DATA["w"]))
BOTH = "f[T.q] = 0, f[T.r] = 0"
slow = functools.partial(pytest.param, marks=pytest.mark.exhaustive)

# The errors and df of coef_test, and F, df and p of Wald_test for f; after lmer, lm, glm, gls and rma.mv.
CLUB_SANDWICH = {
    "slopes": (
        [0.5060986, 0.7761465, 0.7569202, 0.1646039],
        [8.758704, 15.29342, 9.076333, 11.28215],
        [6.195129, 8.904223, 0.02061172],
    ),
    "nested": (
        [0.875705, 1.077735, 1.071534, 0.1801344],
        [3.446907, 3.62552, 2.410366, 3.340547],
        [0.6751361, 1.832141, 0.6030154],
    ),
    "poisson": (
        [0.1012324, 0.2402059, 0.2023755, 0.06645977],
        [8.444232, 11.51465, 8.122063, 8.805228],
        [2.334904, 10.08884, 0.1467693],
    ),
    "probit": (
        [0.1310935, 0.2431498, 0.2303133, 0.08080885],
        [7.500233, 11.42174, 9.55459, 9.080295],
        [2.402468, 10.36507, 0.1389117],
    ),
    "ar1": (
        [0.4264462, 0.8635267, 0.7698413, 0.2457298],
        [8.694894, 15.12115, 13.19825, 8.446725],
        [7.420133, 10.62998, 0.009615181],
    ),
    "meta": (
        [0.5757843, 0.7151061, 0.745191, 0.1380331],
        [8.429177, 4.855797, 3.065381, 6.238852],
        [1.796258, 3.83903, 0.2814313],
    ),
}
MODELS = {
    "slopes": ("y ~ f + x + (x | a)", {}),
    "nested": ("y ~ f + x + (1 | c) + (1 | a)", {}),
    "poisson": ("k ~ f + x", {"family": "poisson"}),
    "probit": ("cbind(s, 5 - s) ~ f + x", {"family": "binomial", "link": "probit"}),
    "ar1": ("y ~ f + x", {"correlation": "ar1(t | a)"}),
    "meta": ("y ~ f + x + (1 | a)", {"correlation": SAMPLING, "dispersion": 1}),
}


@pytest.fixture(params=["dense", "sparse"])
def route(request, monkeypatch):
    """Small clusters, and then the same as if they were large. It gives a fit that remembers nothing."""
    if request.param == "sparse":
        monkeypatch.setattr(adjustment, "MOST_DENSE", 12)
    return copy.deepcopy


@functools.cache
def model(formula, **options):
    return jglmm.fit(formula, DATA, tol=1e-16, **options)


def power(matrix, exponent):
    values, vectors = linalg.eigh(matrix)
    kept = values > 1e-11 * values[-1]
    return vectors[:, kept] * values[kept] ** exponent @ vectors[:, kept].T


def by_definition(X, y, V, clusters, L):
    """The CR2 covariance, and the HTZ statistic and df for Lβ = 0 (Pustejovsky and Tipton 2018)."""
    W = linalg.inv(V)
    M = linalg.inv(X.T @ W @ X)
    to_residuals, maps = np.eye(len(y)) - X @ M @ X.T @ W, []
    for at in (np.asarray(clusters) == label for label in np.unique(clusters)):
        D = linalg.cholesky(V[at][:, at])
        A = D.T @ power(D @ to_residuals[at] @ V @ to_residuals[at].T @ D.T, -0.5) @ D
        maps.append(M @ X[at].T @ W[at][:, at] @ A @ to_residuals[at])
    maps, estimate, q = np.array(maps), L @ M @ X.T @ W @ y, len(L)
    vcov, tested = (maps @ y).T @ (maps @ y), L @ maps
    tested = power((tested @ V @ tested.mT).sum(axis=0), -0.5) @ tested
    P = np.einsum("jsn,ktn->jkst", tested @ V, tested)
    df = q * (q + 1) / (np.einsum("jkst,jkts", P, P) + np.einsum("jkss,jktt", P, P))
    return vcov, estimate @ linalg.solve(L @ vcov @ L.T, estimate) * (df - q + 1) / (df * q), df - q + 1


def check(fit, V, clusters, X=X, y=Y, tested=(1, 2)):
    L = np.eye(X.shape[1])[list(tested)]
    vcov, *expected = by_definition(X, y, V, clusters, L)
    assert_allclose(fit.robust_vcov(clusters, kind="CR2"), vcov, rtol=1e-6, atol=1e-9)
    assert_allclose(fit.test(L, cluster=clusters)[["statistic", "den_df"]].iloc[0], expected, rtol=1e-6)
    each = [by_definition(X, y, V, clusters, row[None])[2] for row in L]
    assert_allclose(fit.test(L, cluster=clusters, joint=False)["df"], each, rtol=1e-6)


@pytest.mark.parametrize("name", ["slopes", *map(slow, list(MODELS)[1:])])
def test_errors_and_tests_are_those_of_clubsandwich(name):
    (formula, options), (se, df, joint) = MODELS[name], CLUB_SANDWICH[name]
    fit, cluster = jglmm.fit(formula, DATA, **options), DATA["c" if name == "nested" else "a"]
    assert_allclose(fit.coef_table(cluster=cluster)[["se", "df"]].T, [se, df], rtol=1e-4)
    assert_allclose(fit.anova(cluster=cluster).loc["f", ["statistic", "den_df", "p_value"]], joint, rtol=1e-4)


@pytest.mark.parametrize(("design", "cluster"), [("one factor", "a"), ("one factor", "c"), ("nested", "c")])
def test_weighted_mixed_models_follow_the_definition(design, cluster, route):
    dense = Dense(fit := fitted(design), DATA)
    check(route(fit), dense.V(dense.phi), DATA[cluster])


def test_dummies_of_the_clusters_leave_the_other_tests_intact(route):
    fit = route(model("y ~ x + factor(c) + (1 | a)", weights="w"))
    V = fit.varcorr["a"].iloc[0, 0] * SAME["a"] + np.diag(fit.dispersion / DATA["w"])
    check(fit, V, DATA["c"], np.column_stack([X[:, [0, 3]], np.eye(8)[DATA["c"], 1:]]), tested=[1])
    with pytest.warns(jglmm.DataWarning, match="single cluster"):
        assert fit.coef_table(cluster="c")["p_value"].dropna().index.tolist() == ["x"]
    with pytest.warns(jglmm.DataWarning, match="single cluster"):
        assert fit.anova(cluster="c")["p_value"].isna().tolist() == [False, True]


def test_a_leverage_near_one_keeps_the_df_accurate(route):
    z = np.where(DATA["c"] == 3, 1, 1e-3) * np.cos(np.arange(130))
    fit = jglmm.fit("y ~ f + x + z", DATA.assign(z=z))
    check(route(fit), np.eye(130), DATA["c"], np.column_stack([X, z]), tested=[3, 4])


@pytest.mark.exhaustive
@pytest.mark.parametrize("correlation", ["ar1(t | a, nugget=True)", "cs(a)", "us(visit | id)"])
def test_correlated_residuals_follow_the_definition(correlation, route):
    fit = model("y ~ f + x + (1 | c)", correlation=correlation, dispersion="~ x", weights="w")
    if correlation.startswith("us"):
        R = SAME["id"] * fit.correlation.to_numpy()[np.ix_(*[DATA["visit"]] * 2)]
    else:
        rho, nugget = fit.varcorr_se()["estimate"].reindex(["correlation", "nugget"], fill_value=0)
        lags = 1 if correlation == "cs(a)" else abs(np.subtract.outer(*[DATA["t"].to_numpy()] * 2))
        R = np.where(np.eye(130), 1, SAME["a"] * (1 - nugget) * rho**lags)
    sd = np.sqrt(fit.dispersion / DATA["w"])
    check(route(fit), R * np.outer(sd, sd) + fit.varcorr["c"].iloc[0, 0] * SAME["c"], DATA["c"])


@pytest.mark.exhaustive
def test_a_nugget_beside_an_inner_correlation_follows_the_definition(route):
    lags = abs(np.subtract.outer(*[DATA["t"].to_numpy()] * 2))
    root = np.linalg.cholesky(SAME["a"] * 0.7**lags + 0.4 * np.eye(130))
    y = root @ np.random.default_rng(0).normal(size=130)
    fit = jglmm.fit("y ~ f + x", DATA.assign(y=y), correlation="ar1(t | a, nugget=True)")
    rho, nugget = fit.correlation
    assert not fit.singular
    check(route(fit), np.where(np.eye(130), 1, SAME["a"] * (1 - nugget) * rho**lags), DATA["c"], y=y)


@pytest.mark.exhaustive
@pytest.mark.parametrize("as_precision", [False, True])
def test_related_levels_follow_the_definition(as_precision, route):
    A = pd.DataFrame(np.kron(np.eye(8), [[1, 0.5, 0.2], [0.5, 1.2, 0.4], [0.2, 0.4, 1]]))
    given = jglmm.precision(linalg.inv(A), range(24)) if as_precision else A
    fit, Z = jglmm.fit("y ~ f + x + (x | a)", DATA, covariance={"a": given}), X[:, [0, 3]]
    V = Z @ fit.varcorr["a"].to_numpy() @ Z.T * A.to_numpy()[np.ix_(*[DATA["a"]] * 2)]
    check(route(fit), V + fit.dispersion * np.eye(130), DATA["c"])


@pytest.mark.exhaustive
def test_several_responses_follow_the_definition_in_units_of_their_own_sds(route):
    fit = jglmm.fit(["y ~ f + x", "k ~ f + x"], DATA.assign(k=1e6 * DATA["k"]), correlation="responses")
    sd, V = fit.sigma.to_numpy(), np.kron(fit.correlation, np.eye(130))
    y = np.append(DATA["y"] / sd[0], 1e6 * DATA["k"] / sd[1])
    vcov, *joint = by_definition(np.kron(np.diag(1 / sd), X), y, V, np.tile(DATA["c"], 2), np.eye(8)[5:7])
    assert_allclose((fit := route(fit)).robust_vcov(DATA["c"], kind="CR2"), vcov, rtol=1e-5)
    assert_allclose(fit.anova(cluster=DATA["c"]).loc["k:f", ["statistic", "den_df"]], joint, rtol=1e-5)
    assert_allclose(fit.coef_table(cluster=DATA["c"])["se"], np.diag(vcov) ** 0.5, rtol=1e-5)
    found = fit.test(np.eye(8)[5:7], cluster=DATA["c"])
    assert_allclose(found[["statistic", "den_df"]].iloc[0], joint, rtol=1e-5)


@pytest.mark.exhaustive
def test_a_linearised_fit_has_the_tests_of_its_working_model():
    fit = jglmm.fit("k ~ f + x + (1 | a)", DATA, "poisson", method="pql", tol=1e-16)
    mean = fit.fitted.to_numpy()
    V = np.diag(1 / mean) + fit.varcorr["a"].iloc[0, 0] * SAME["a"]
    check(fit, V, DATA["a"], y=np.log(mean) + DATA["k"].to_numpy() / mean - 1)


def test_options_and_a_loaded_fit(tmp_path):
    fit = fitted("nested")
    fit.save(tmp_path / "fit")
    expected = fit.test(BOTH, cluster="c").iloc[0]
    assert_allclose(jglmm.load(tmp_path / "fit").test(BOTH, cluster=True).iloc[0], expected)
    b, vcov = fit.coef.iloc[1:3] - 1, fit.robust_vcov(kind="CR2").iloc[1:3, 1:3]
    found = fit.test(np.eye(4)[1:3], rhs=1, ddf="normal", cluster="c").iloc[0]
    assert_allclose(found.iloc[:3], [b @ linalg.solve(vcov, b), 2, np.inf])


def test_what_has_no_such_test_says_why():
    with pytest.raises(jglmm.InputError, match="method='pql'"):
        cbpp().coef_table(cluster="herd")
    with pytest.raises(jglmm.InputError, match="Leave one of them out"):
        fitted("nested").anova(ddf="kenward_roger", cluster="c")
    with pytest.warns(jglmm.DataWarning, match="3 clusters tell too little"):
        assert np.isnan(fitted("nested").test(np.eye(4), cluster=DATA["c"] % 3)["p_value"].iloc[0])
