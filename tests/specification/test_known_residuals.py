"""`correlation=matrix`, against the dense Gaussian likelihood and metafor."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

import jglmm
from jglmm import core
from jglmm.specification.correlations import known
from tests.specification.dense_residuals import check_maximum, gls, same, small_sample

# Berkey et al. (1998), as metadat has them: two outcomes in five trials, with their sampling covariances.
TRIALS = pd.DataFrame({"trial": np.repeat(range(5), 2), "outcome": ["PD", "AL"] * 5, "es": range(10)})
TRIALS["y"] = [0.47, -0.32, 0.2, -0.6, 0.4, -0.12, 0.26, -0.31, 0.56, -0.39]
_ENTRIES = [(75, 30, 77), (57, 9, 8), (21, 7, 14), (29, 9, 15), (148, 72, 304)]
SAMPLING = linalg.block_diag(*[[[a, b], [b, c]] for a, b, c in _ENTRIES]) / 1e4
MULTILEVEL = "y ~ 0 + outcome + (1 | trial/es)"
CROSSED = "y ~ x + (1 | g) + (1 | rater)"


def studies(sizes=(1, 2, 3, 4) * 8, seed=0):
    """Shuffled rows with the covariance of their errors. A block lies within one g, and has any raters."""
    rng, block = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    count = len(block)
    root = same(block) * rng.normal(size=(count, count)) / np.sqrt(np.array(sizes)[block])
    V = root @ root.T + np.diag(rng.uniform(0.2, 1, count))
    data = pd.DataFrame({"g": block // 3, "rater": rng.integers(0, 6, count), "x": rng.normal(size=count)})
    data["w"], noise = rng.uniform(0.5, 2, count), np.linalg.cholesky(V) @ rng.normal(size=count)
    data["y"] = data.x + 1.5 * rng.normal(size=count)[data.g] + rng.normal(size=6)[data.rater] + noise
    order = rng.permutation(count)
    return data.iloc[order].set_axis([f"r{i}" for i in order]), V[np.ix_(order, order)]


def dense(fit, data, V):
    """The covariance as a function of the SDs, their estimates, X and y."""
    at = np.sqrt([fit.dispersion, *(own.iloc[0, 0] for own in fit.varcorr.values())])
    parts = np.array([V, *(same(data[name]) for name in fit.varcorr)])
    return lambda sd: np.tensordot(sd**2, parts, 1), at, np.column_stack([data.x**0, data.x]), data.y


def test_a_multilevel_meta_analysis_is_metafors():
    """rma.mv(yi, V, mods = ~ 0 + outcome, random = ~ 1 | trial/es, control = list(REMLf = FALSE))."""
    fit = jglmm.fit(MULTILEVEL, TRIALS, correlation=SAMPLING, dispersion=1)
    assert_allclose(fit.loglik, 1.7011231973, 1e-8)
    assert_allclose([*fit.coef, *fit.se], [-0.337961156, 0.363594177, 0.078179435, 0.0787625], 1e-5)
    assert_allclose([own.iloc[0, 0] for own in fit.varcorr.values()], [0.013236824, 0.011783592], 1e-4)
    assert_allclose(fit.ranef["trial"].iloc[:2, 0], [0.03384125, -0.13957982], 1e-4)
    assert_allclose(fit.residuals("pearson"), (TRIALS.y - fit.fitted) / np.diag(SAMPLING) ** 0.5)


@pytest.mark.exhaustive
def test_multivariate_and_fixed_effect_meta_analyses_are_metafors():
    """With random = ~ outcome | trial and struct = "UN", and without random effects."""
    formula, options = "y ~ 0 + outcome + (0 + outcome | trial)", {"correlation": SAMPLING, "dispersion": 1}
    for reml, loglik, variances in [
        (True, 2.0823297819, [0.032651334, 0.011733028]),
        (False, 5.8406568848, [0.02614456, 0.007002038]),
    ]:
        fit = jglmm.fit(formula, TRIALS, reml=reml, **options)
        assert_allclose(fit.loglik, loglik, 1e-7)
        assert_allclose(np.diag(fit.varcorr["trial"]), variances, 1e-3)
    fixed = jglmm.fit("y ~ 0 + outcome", TRIALS, **options)
    assert_allclose([fixed.loglik, *fixed.se], [-51.222877606, 0.018649225036, 0.02857515244], 1e-8)
    assert "known matrix (5 blocks of up to 2 rows)" in str(fixed.summary())


def test_weights_and_dropped_rows_with_any_form_of_the_matrix():
    data, V = studies()
    data.loc["r4", "x"], data.loc["r8", "w"] = np.nan, 0.0
    keep = (data.x.notna() & (data.w > 0)).to_numpy()
    V[data.x.isna().to_numpy()] = np.nan
    fit, used, cut = jglmm.fit(CROSSED, data, weights="w", correlation=V), data[keep], V[np.ix_(keep, keep)]
    check_maximum(fit, *dense(fit, used, cut / np.sqrt(np.outer(used.w, used.w))))
    labelled = pd.DataFrame(V, data.index, data.index).iloc[::-1].sort_index(axis=1)
    for given in (labelled, sparse.coo_matrix(V), cut):
        assert_allclose(jglmm.fit(CROSSED, data, weights="w", correlation=given).loglik, fit.loglik, 1e-12)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("sizes", "options"),
    [
        ((60,), {"reml": False}),
        ((1, 2, 7, 45, 3, 3) * 2, {"solver": "sparse"}),
        ((1, 2, 3, 4) * 8, {"method": "henderson"}),
    ],
)
def test_full_matrices_solvers_and_fixed_points(sizes, options):
    data, V = studies(sizes)
    data["g"] = data.g if len(sizes) > 1 else np.arange(60) % 10
    data["y"] += np.sin(data.g) * 2
    fit = jglmm.fit(CROSSED, data, correlation=1e-6 * V, **options)
    check_maximum(fit, *dense(fit, data, 1e-6 * V))


@pytest.mark.exhaustive
def test_one_step_of_em_is_martinezs():
    """Section 1.2: each variance gains σ⁴ (r'Γ⁻¹VΓ⁻¹r - tr Γ⁻¹V) / q, where the residuals' V is V₀."""
    data, V = studies()
    start = {"varcorr": {"g": 1.0, "rater": 1.0}, "dispersion": 1.0}
    with pytest.warns(jglmm.ConvergenceWarning):
        fit = jglmm.fit(CROSSED, data, correlation=V, method="em", reml=False, start=start, max_iter=1)
    covariance, at, X, y = dense(fit, data, V)
    total = covariance(np.ones(3))
    score, counts = gls(total, X, y)[3], [len(data), *(data[name].nunique() for name in fit.varcorr)]
    gains = [
        score @ own @ score - np.trace(np.linalg.solve(total, own)) for own in map(covariance, np.eye(3))
    ]
    assert_allclose(at**2, 1 + np.divide(gains, counts), 1e-7)


@pytest.mark.exhaustive
def test_tests_and_predictions_are_the_dense_ones():
    data, V = studies()
    fit = jglmm.fit(CROSSED, data, correlation=V)
    covariance, at, X, y = dense(fit, data, V)
    df, adjusted = small_sample(covariance, at, X, y)
    assert_allclose(fit.coef_table()["df"], df, 1e-3)
    assert_allclose(fit.coef_table(ddf="kenward_roger")["se"], np.diag(adjusted) ** 0.5, 1e-4)
    _, beta, vcov, score = gls(covariance(at), X, y)
    G = covariance(at * [0, 1, 1])
    shrink = np.linalg.solve(covariance(at), G).T
    left = X - shrink @ X
    variance = np.diag(G - shrink @ G + left @ vcov @ left.T)
    found = fit.predict(data, interval="prediction", weights=1 / np.diag(V))
    assert_allclose(found["estimate"], X @ beta + G @ score, atol=1e-5)
    assert_allclose(found["se"] ** 2, variance + fit.dispersion * np.diag(V), 1e-5)
    assert_allclose(fit.predict(interval="prediction"), found, 1e-8)
    with pytest.raises(jglmm.InputError, match="inverses as weights="):
        fit.predict(data, interval="prediction")


@pytest.mark.exhaustive
def test_a_batch_and_the_core_cut_absent_rows_out_of_the_matrix():
    data, V = studies()
    responses = np.tile(data.y, (2, 1))
    responses[1, :9] = np.nan
    fits = jglmm.fit_many(CROSSED, data, responses, correlation=V)
    one = fits[1]
    check_maximum(one, *dense(one, data[9:], V[9:, 9:]))
    assert_allclose(fits.loglik[1], one.loglik, 1e-9)
    with jax.enable_x64():
        design = jglmm.design(CROSSED, data, correlation=V)
        params = core.make_params(design, one.coef, one.varcorr, one.dispersion)
        found = core.loglik(params, design.replace(weights=1.0 * (np.arange(len(data)) >= 9)))
    covariance, at, X, y = dense(one, data[9:], V[9:, 9:])
    assert_allclose(found, gls(covariance(at), X, y, reml=False)[0], 1e-9)
    with pytest.raises(jglmm.InputError, match="rows of one table"):
        jglmm.fit_many(CROSSED, [data, data], correlation=V)


@pytest.mark.exhaustive
def test_draws_have_the_covariance():
    truth = {"coef": [0, 0], "dispersion": 4.0, "correlation": SAMPLING}
    draws = jglmm.simulate("y ~ outcome", TRIALS, n=4000, **truth)
    white = np.linalg.solve(np.linalg.cholesky(4 * SAMPLING), draws.T)
    assert_allclose(np.cov(white), np.eye(10), atol=0.08)


@pytest.mark.exhaustive
def test_only_fits_with_the_same_matrix_are_nested():
    def fit(formula, V):
        return jglmm.fit(formula, TRIALS, correlation=V, dispersion=1)

    large, smaller = fit(MULTILEVEL, SAMPLING), "y ~ 0 + outcome + (1 | trial)"
    tested = jglmm.compare(fit(smaller, sparse.csr_array(SAMPLING)), large).iloc[1]
    assert (tested["df"], tested["p_value"] < 0.05) == (1, True)
    assert jglmm.compare(fit(smaller, np.diag(np.diag(SAMPLING))), large)["p_value"].isna().all()


def changed(*entries):
    V = SAMPLING.copy()
    for i, j, value in entries:
        V[i, j] = value
    return V


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (changed((2, 3, 0)), "not symmetric, first in row 2"),
        (changed((2, 3, 0.1), (3, 2, 0.1)), "not positive definite: among the 2 rows .* row 2.*shrink"),
        (np.ones((10, 10)), "not positive definite.*Drop rows"),
        (changed((4, 4, 0)), "0 on its diagonal in row 4"),
        (changed((4, 4, np.nan)), "missing or infinite entry in row 4"),
        (SAMPLING[1:, 1:], "has 9 rows, and the data have 10"),
        (SAMPLING[1:], "must be square"),
        (np.diag(SAMPLING), "weights=1 / v"),
        ([np.eye(4), np.eye(6)], "block_diag"),
        (SAMPLING + 1j, "real numbers"),
        (pd.DataFrame(SAMPLING, range(1, 11), range(1, 11)), "lacks 1 labels"),
        (pd.DataFrame(SAMPLING, TRIALS.trial, TRIALS.trial), "labels repeat"),
    ],
)
def test_a_bad_matrix_is_refused(matrix, message):
    with pytest.raises(jglmm.InputError, match=message):
        jglmm.fit(MULTILEVEL, TRIALS, correlation=matrix)


def test_what_is_too_large_or_has_no_step_is_refused(monkeypatch):
    data = pd.DataFrame({"y": np.arange(6000) % 7})
    with pytest.raises(jglmm.InputError, match="ties up to 6,000 rows together"):
        jglmm.fit("y ~ 1", data, correlation=sparse.diags([0.3, 1, 0.3], [-1, 0, 1], (6000, 6000)))
    with pytest.raises(jglmm.InputError, match="no step for a dispersion formula"):
        jglmm.fit(MULTILEVEL, TRIALS, correlation=SAMPLING, dispersion="~ outcome", method="em")
    monkeypatch.setattr(known, "_MOST_PRODUCTS", 40)
    with pytest.raises(jglmm.InputError, match="across the levels of trial:es"):
        jglmm.fit(MULTILEVEL, TRIALS, correlation=SAMPLING)
