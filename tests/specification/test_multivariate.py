"""Lists of formulas, against the dense Gaussian likelihood, numerical integration and nlme."""

import pickle

import numpy as np
import oracles
import pandas as pd
import pytest
from dense_linear import Dense, covariance_of, indicators
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.linalg import block_diag

import jglmm

FORMULAS = ["a ~ x + arm + (x | g)", "b ~ arm + (1 | g)"]


def responses(seed=2):
    """`a` is missing in a few rows, and `b` in others and in all of group 0."""
    generator = np.random.default_rng(seed)
    g, x = np.repeat(np.arange(20), 6), generator.normal(size=120)
    effects = generator.multivariate_normal(np.zeros(3), covariance_of([1, 0.7, 1], [0.2, 0.7, 0.1]), 20)[g]
    data = pd.DataFrame({"g": g, "x": x, "arm": np.where(g % 2, "p", "q")}, np.arange(120) + 100)
    a, b = 1 + x + effects[:, 0] + x * effects[:, 1], 5 + 3 * effects[:, 2]
    return data.assign(
        a=np.where(generator.random(120) < 0.1, np.nan, a + 0.6 * generator.normal(size=120)),
        b=np.where((generator.random(120) < 0.1) | (g == 0), np.nan, b + 2 * generator.normal(size=120)),
        hit=1.0 * (generator.random(120) < special.expit(1.5 * effects[:, 2])),
    )


DATA = responses()


def matrices(first, second):
    """X and Z of some rows of `a` above some of `b`."""
    X = [np.column_stack([np.ones(len(first)), first.x, first.arm == "q"])]
    X.append(np.column_stack([np.ones(len(second)), second.arm == "q"]))
    own, other = (indicators(rows.g, range(20)) for rows in (first, second))
    return block_diag(*X), block_diag(np.hstack([own, own * first.x.to_numpy()[:, None]]), other)


def dense_for(data, reml=True):
    first, second = data.dropna(subset="a"), data.dropna(subset="b")

    def parts(values):
        G = np.kron(covariance_of(values[:3], values[3:6]), np.eye(20))
        return G, np.diag(np.repeat(values[6:] ** 2, [len(first), len(second)]))

    return Dense(np.concatenate([first.a, second.b]), *matrices(first, second), parts, reml)


def values_of(fit):
    matrix = fit.varcorr["g"].to_numpy()
    sd = np.sqrt(np.diag(matrix))
    return np.concatenate([sd, (matrix / np.outer(sd, sd))[np.triu_indices(3, 1)], fit.sigma])


@pytest.fixture(scope="module")
def fit():
    return jglmm.fit(FORMULAS, DATA)


def test_the_restricted_likelihood_and_its_inference_are_the_dense_ones(fit):
    assert_allclose(dense_for(DATA).check_inference(fit), values_of(fit))
    assert list(fit.coef.index) == ["a:Intercept", "a:x", "a:arm[T.q]", "b:Intercept", "b:arm[T.q]"]
    assert list(fit.varcorr["g"].index) == ["a:Intercept", "a:x", "b:Intercept"]
    assert list(fit.varcorr_se().index[-2:]) == ["a:sigma", "b:sigma"]
    assert (fit.nobs, fit.n_params, fit.formula) == (DATA[["a", "b"]].count().sum(), 13, FORMULAS)


def test_kenward_and_roger(fit):
    dense_for(DATA).check_kenward_roger(fit, values_of(fit))


def test_maximum_likelihood_in_any_units():
    fit = jglmm.fit(FORMULAS, DATA, reml=False)
    dense_for(DATA, reml=False).check_maximum(fit, values_of(fit))
    scaled = jglmm.fit(FORMULAS, DATA.assign(a=1e-5 * DATA.a, b=1e7 * DATA.b + 1e10), reml=False)
    assert_allclose(values_of(scaled), values_of(fit) * [1e-5, 1e-5, 1e7, 1, 1, 1, 1e-5, 1e7], rtol=1e-4)
    assert_allclose(scaled.coef_table()["df"], fit.coef_table()["df"], rtol=1e-3)


def test_one_response_informs_the_prediction_of_another(fit):
    new = DATA.loc[[100, 130], ["g", "x", "arm"]]
    found = fit.predict(new, interval="confidence")
    expected = dense_for(DATA).prediction(values_of(fit), *matrices(new, new))
    assert list(found.index) == [("a", 100), ("a", 130), ("b", 100), ("b", 130)]
    assert_allclose(found[["estimate", "se"]].T, expected, rtol=1e-4)
    assert abs(fit.predict(new)["b"][100] - fit.predict(new, random=False)["b"][100]) > 0.1
    wider = fit.predict(new, interval="prediction")["se"] ** 2 - found["se"] ** 2
    assert_allclose(wider, fit.dispersion.repeat(2))
    assert_allclose(
        fit.ranef["g"].T.to_numpy().ravel(), dense_for(DATA).effects(values_of(fit))[0], atol=1e-4
    )


def test_rows_are_indexed_by_response(fit):
    pd.testing.assert_series_equal((fit.fitted + fit.residuals())["b"], DATA.b.dropna(), check_names=False)
    assert_allclose(fit.predict(), fit.fitted)
    assert list(fit.r2().index) == list(fit.icc().index) == ["a", "b"]
    assert_allclose(fit.icc()["b"], 1 / (1 + fit.dispersion["b"] / fit.varcorr["g"].iloc[2, 2]))


def test_terms_and_means_are_tested_with_the_joint_fit(fit):
    table, terms = fit.coef_table(), fit.anova()
    assert list(terms.index) == ["a:x", "a:arm", "b:arm"]
    single = table.loc[["a:x", "a:arm[T.q]", "b:arm[T.q]"]]
    assert_allclose(terms[["den_df", "p_value"]], single[["df", "p_value"]], rtol=1e-6)
    assert_allclose(fit.emmeans("arm", pairwise=True)["se"], single["se"].iloc[1:], rtol=1e-8)
    difference = np.array([0, 0, 1, 0, -1])
    expected = (difference @ fit.coef) ** 2 / (difference @ fit.vcov @ difference)
    assert_allclose(fit.test({"a:arm[T.q]": 1, "b:arm[T.q]": -1})["statistic"], expected, rtol=1e-4)
    assert_allclose(fit.robust_vcov("g"), fit.robust_vcov(DATA.g))


def test_saving_and_pickling(fit, tmp_path):
    fit.save(tmp_path / "fit")
    for again in (jglmm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert str(again.summary()) == str(fit.summary())
        pd.testing.assert_series_equal(again.predict(DATA), fit.predict(DATA))


@pytest.mark.exhaustive
def test_draws_and_batches(fit):
    assert dense_for(DATA).draws_error(fit, values_of(fit)) < 0.1
    truth = {"coef": fit.coef, "varcorr": fit.varcorr, "dispersion": fit.dispersion}
    a, b = np.hsplit(jglmm.simulate(FORMULAS, DATA[["g", "x", "arm"]], **truth, n=2), 2)
    fits = jglmm.fit_many(FORMULAS, DATA, {"a": [DATA.a, a[1]], "b": [DATA.b, b[1]]})
    for row, single in enumerate([fit, jglmm.fit(FORMULAS, DATA.assign(a=a[1], b=b[1]))]):
        assert_allclose(fits.loglik[row], single.loglik, rtol=1e-10)
        assert_allclose(fits.dispersion.loc[row], single.dispersion, rtol=1e-4)
        assert_allclose(fits.se.loc[row], single.se, rtol=1e-4)
    power = jglmm.power(FORMULAS, DATA, **truth, n=20)["power"]
    assert list(power.index) == ["a:x", "a:arm", "b:arm"]
    assert power["a:x"] > 0.9


def test_a_gaussian_and_a_binary_response_by_laplace():
    data = DATA.assign(a=1e4 * DATA.a)
    fit = jglmm.fit(["a ~ x + (1 | g)", "hit ~ 1 + (1 | g)"], data, ["gaussian", "binomial"])
    first = DATA.dropna(subset="a")
    X = block_diag(np.column_stack([np.ones(len(first)), first.x]), np.ones((120, 1)))
    Z, y = block_diag(indicators(first.g), indicators(DATA.g)), np.concatenate([first.a, DATA.hit])
    binary = np.arange(len(y)) >= len(first)

    def laplace(p):
        """In the units of DATA."""
        loads, u = Z @ np.kron(np.array([[p[3], 0], [p[4], p[5]]]), np.eye(20)), np.zeros(40)
        for _ in range(12):
            eta = X @ p[:3] + loads @ u
            mean = np.where(binary, special.expit(eta), eta)
            scale = np.where(binary, 1, p[6] ** -2)
            curvature = loads.T * np.where(binary, mean * (1 - mean), scale) @ loads + np.eye(40)
            u += np.linalg.solve(curvature, loads.T @ (scale * (y - mean)) - u)
        density = np.where(binary, y * eta - np.logaddexp(0, eta), stats.norm.logpdf(y, eta, p[6]))
        return density.sum() - 0.5 * (u @ u + np.linalg.slogdet(curvature)[1])

    units = np.array([1e4, 1e4, 1, 1e4, 1, 1, 1e4])
    found = np.concatenate([fit.coef, fit.params.theta, fit.sigma[:1]]) / units
    curvature = oracles.hessian(laplace, found)
    assert fit.converged
    assert_allclose(fit.loglik + len(first) * np.log(1e4), laplace(found), rtol=1e-10)
    assert_allclose(found, oracles.polish(laplace, found, curvature, steps=1), atol=1e-5)
    assert_allclose(fit.se / units[:3], np.sqrt(np.diag(np.linalg.inv(-curvature)))[:3], rtol=1e-4)
    assert_allclose(fit.predict(data)["hit"], fit.fitted["hit"])
    assert "Family: binomial (logit link)" in str(fit.summary())


@pytest.mark.exhaustive
def test_independent_effects_are_correlated_by_name_and_factors_may_differ():
    data = DATA.assign(site=DATA.g // 4, b=DATA.b + DATA.x * np.sin(DATA.g))
    fit = jglmm.fit(["a ~ x + (x || g)", "b ~ x + (x || g) + (1 | site)"], data)
    matrix = fit.varcorr["g"]
    assert list(matrix.index) == ["a:Intercept", "b:Intercept", "a:x", "b:x"]
    assert (fit.diagnostics["solver"], fit.n_params) == ("nested", 13)
    assert not matrix.iloc[:2, 2:].any(axis=None)
    rows = [data.dropna(subset=name) for name in "ab"]
    X = block_diag(*(np.column_stack([np.ones(len(own)), own.x]) for own in rows))
    intercepts = block_diag(*(indicators(own.g, range(20)) for own in rows))
    sites = np.vstack([np.zeros((len(rows[0]), 5)), indicators(rows[1].site)])
    G = block_diag(np.kron(matrix, np.eye(20)), fit.varcorr["site"].iloc[0, 0] * np.eye(5))
    R = np.diag(fit.dispersion.repeat([len(own) for own in rows]))
    Z = np.hstack([intercepts, intercepts * X[:, [1, 3]].sum(axis=1, keepdims=True), sites])
    dense = Dense(np.concatenate([rows[0].a, rows[1].b]), X, Z, lambda _: (G, R), True)
    assert_allclose(fit.loglik, dense.loglik(None), rtol=1e-9)


@pytest.mark.exhaustive
def test_school_scores_equal_nlme():
    # nlme 3.1-162 on the stacked responses, with varIdent; table 2.7 of Adjakossa (2017).
    rest = "ses + IQ_perf + sex + Minority + (1 | schoolNR)"
    formulas = [f"langPOST ~ langPRET + {rest}", f"aritPOST ~ aritPRET + {rest}"]
    fit = jglmm.fit(formulas, jglmm.datasets.load("bdf"), reml=False)
    assert_allclose(fit.loglik, -13734.658369681, atol=1e-5)
    assert_allclose(fit.sigma, [5.384335412, 4.091050234], rtol=1e-5)


@pytest.mark.exhaustive
def test_influence_does_not_depend_on_units(fit):
    plain = fit.influence("g", refit=False).deleted
    scaled = jglmm.fit(FORMULAS, DATA.assign(a=1e6 * DATA.a, b=1e6 * DATA.b))
    units = [1.0 if name.startswith("cor(") else 1e6 for name in plain]
    assert_allclose(scaled.influence(DATA.g, refit=False).deleted / units, plain, atol=1e-5)


@pytest.mark.exhaustive
def test_a_response_without_the_factor_is_clustered_by_its_rows():
    formulas = ["a ~ x + (1 | g)", "b ~ x"]
    joint, alone = jglmm.fit(formulas, DATA), jglmm.fit(formulas[0], DATA)
    found, expected = (each.influence(DATA.g, refit=False).deleted for each in (joint, alone))
    assert_allclose(found[["a:Intercept", "a:x"]], expected[["Intercept", "x"]], atol=1e-5)
    assert_allclose(joint.robust_vcov(DATA.g).iloc[:2, :2], alone.robust_vcov("g"), rtol=1e-4)


@pytest.mark.exhaustive
def test_a_fit_with_one_dispersion_formula_is_a_start():
    first = jglmm.fit(FORMULAS, DATA, dispersion={"b": "~ arm"})
    again = jglmm.fit(FORMULAS, DATA, dispersion={"b": "~ arm"}, start=first)
    assert again.diagnostics["iterations"] <= 1
    assert_allclose(again.loglik, first.loglik, rtol=1e-10)


@pytest.mark.exhaustive
def test_a_batch_takes_the_rows_used_beside_a_cbind_response():
    arguments = ["a ~ 1", "cbind(hit, 1 - hit) ~ 1"], DATA
    fits = jglmm.fit_many(*arguments, [[*DATA.a.dropna(), *DATA.hit]], ["gaussian", "binomial"])
    assert_allclose(fits.coef.iloc[0], [DATA.a.mean(), special.logit(DATA.hit.mean())], rtol=1e-5)


@pytest.mark.exhaustive
def test_ties_are_broken_apart_for_each_response():
    generator = np.random.default_rng(0)
    data = {name: generator.random(120) < 0.1 for name in "ab"}
    residuals = jglmm.fit(["a ~ 1", "b ~ 1"], data, "binomial").residuals("quantile")
    assert abs(residuals["a"].corr(residuals["b"])) < 3 / np.sqrt(120)


@pytest.mark.exhaustive
def test_a_quasi_family_among_others_is_linearised():
    data = DATA.assign(count=np.random.default_rng(0).poisson(3 + 4 * DATA.hit))
    fit = jglmm.fit(["a ~ x", "count ~ x"], data, ["gaussian", "quasipoisson"])
    assert fit.method == "pql"
    assert np.isnan(fit.loglik)
    pearson = fit.residuals("pearson")["count"]
    assert_allclose(fit.dispersion["count"], pearson @ pearson / (120 - 2), rtol=1e-5)


@pytest.mark.parametrize(
    ("formulas", "options", "message"),
    [
        (FORMULAS[:1], {}, "two or more formulas"),
        ([FORMULAS[0], FORMULAS[0]], {}, "its own response"),
        (FORMULAS, {"family": ["gaussian"]}, "1 entries for the 2 responses"),
        (FORMULAS, {"weights": {"c": "x"}}, "no response"),
        (["a ~ x", "hit ~ x"], {"family": ["gaussian", "quasipoisson"], "method": "laplace"}, "no likeli"),
        (FORMULAS, {"correlation": "cs(g)"}, "can only be .responses."),
        (["a ~ (x | g)", "b ~ (x || g)"], {}, r"Use \| in both"),
        (["a ~ (1 | g:arm)", "b ~ (1 | arm:g)"], {}, "one spelling"),
    ],
)
def test_bad_lists(formulas, options, message):
    with pytest.raises(jglmm.InputError, match=message):
        jglmm.fit(formulas, DATA, **options)
