"""An `ar1` term through its sparse precision, against the dense Gaussian likelihood and the dense block."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jglmm
from jglmm import core
from jglmm.formula.coding import wide
from jglmm.inference.testing import nesting
from jglmm.specification.building import build_model

TIMES, GAP, FORMULA = 16, 5, "y ~ x + ar1(0 + time | g)"


def among(correlation, times=TIMES):
    return correlation ** np.abs(np.arange(times) - np.arange(times)[:, None])


def table(correlation, groups=4, times=TIMES, seed=0):
    rng = np.random.default_rng(seed)
    effects = rng.multivariate_normal(np.zeros(times), among(correlation, times), groups).ravel()
    (g, time), x = np.divmod(np.arange(groups * times), times), rng.normal(size=groups * times)
    eta = 1 + 0.3 * x + 0.8 * effects
    responses = {"y": eta + 0.4 * rng.normal(size=len(x)), "count": rng.poisson(np.exp(eta))}
    return pd.DataFrame({"g": g, "time": pd.Categorical(time), "x": x, **responses})


def dense(fit, rows):
    """The covariance of all effects with the rows, that of the rows, and their residuals."""
    G = np.kron(np.eye(rows["g"].nunique()), fit.varcorr["g"])
    cells = (rows["g"] * TIMES + rows["time"].astype(int)).to_numpy()
    V = G[np.ix_(cells, cells)] + fit.dispersion * np.eye(len(rows))
    return G[:, cells], V, (rows["y"] - fit.coef["Intercept"] - fit.coef["x"] * rows["x"]).to_numpy()


@pytest.fixture(scope="module")
def gapped():
    whole = table(-0.7)
    rows = whole[whole["time"] != GAP].iloc[2:].sample(frac=1, random_state=0)
    return whole, rows, jglmm.fit(FORMULA, rows, reml=False)


def test_the_likelihood_and_the_modes_are_the_dense_ones(gapped):
    whole, rows, fit = gapped
    with_rows, V, residuals = dense(fit, rows)
    modes = with_rows @ np.linalg.solve(V, residuals)
    assert fit.converged
    assert fit.n_params == 5
    assert fit.varcorr["g"].iloc[0, 1] < 0
    assert fit.loglik == pytest.approx(stats.multivariate_normal.logpdf(residuals, cov=V), abs=1e-6)
    assert list(fit.ranef["g"].columns) == [f"time[{at}]" for at in range(TIMES)]
    assert fit.ranef["g"].to_numpy().ravel() == pytest.approx(modes, abs=1e-6)
    assert (fit.predict(whole, random="g") - fit.predict(whole, random=False)).to_numpy() == pytest.approx(
        modes, abs=1e-6
    )
    with pytest.raises(jglmm.InputError, match="never saw: 99"):
        fit.predict({"g": [0], "time": [99], "x": [0.0]})


def test_without_a_nugget_the_likelihood_keeps_its_digits(gapped):
    _, rows, _ = gapped
    rows = rows.assign(y=np.sin(rows["time"].astype(int) / 2 + rows["g"]))
    with pytest.warns(jglmm.ConvergenceWarning, match="residual variance runs to zero"):
        fit = jglmm.fit(FORMULA, rows, reml=False)
    _, V, residuals = dense(fit, rows)
    assert fit.loglik == pytest.approx(stats.multivariate_normal.logpdf(residuals, cov=V), abs=1e-5)


def test_a_saved_fit_has_the_same_effects(gapped, tmp_path):
    whole, _, fit = gapped
    fit.save(tmp_path / "fit")
    loaded = jglmm.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.varcorr["g"], fit.varcorr["g"])
    pd.testing.assert_frame_equal(loaded.ranef["g"], fit.ranef["g"])
    pd.testing.assert_series_equal(loaded.predict(whole), fit.predict(whole))


@pytest.mark.parametrize(
    ("small", "large", "lost", "irregular"),
    [
        ("(1 | g)", "ar1(0 + time | g)", [1], False),
        ("(1 | g:time)", "ar1(0 + time | g)", [], False),
        ("(1 | g)", "(1 | g) + ar1(0 + time | g)", [1], True),
        ("ar1(0 + time | g)", "(1 | g) + ar1(0 + time | g)", [1], False),
        ("ar1(0 + time | g)", "us(0 + time | g)", [], False),
        ("(1 | time)", "ar1(0 + time | g)", None, False),
    ],
)
def test_what_nests(small, large, lost, irregular):
    small, large = (build_model(f"count ~ {own}", table(0.5, times=13), "poisson") for own in (small, large))
    assert nesting.boundaries(small, large) == lost
    assert nesting.is_irregular(small, large) == irregular


def test_what_is_refused():
    rows = table(0.5)
    with pytest.raises(jglmm.InputError, match="method='em' does not serve"):
        jglmm.fit(FORMULA, rows, method="em")
    for call in (lambda: jglmm.select(FORMULA, rows), lambda: jglmm.mixture(FORMULA, rows, components=2)):
        with pytest.raises(jglmm.InputError, match="does not serve"):
            call()
    with pytest.raises(jglmm.InputError, match="structure of its ar1 term"):
        jglmm.simulate(FORMULA, rows, coef=[0, 0], varcorr={"g": 1 + np.eye(TIMES)}, dispersion=1)


def test_one_long_series_has_one_column():
    rows = pd.DataFrame({"y": np.arange(5000.0) % 7, "time": pd.Categorical(range(5000)), "g": 1})
    model = build_model("y ~ ar1(0 + time | g)", rows, "gaussian")
    assert [term.Z.shape for term in model.frame.terms] == [(5000, 1)]


@pytest.mark.exhaustive
def test_core_and_simulation(gapped):
    whole, _, fit = gapped
    key, truth = "ar1(time | g)", {"varcorr": {"g": 2 * among(-0.6)}, "dispersion": 0.5}
    variance, correlation = fit.varcorr["g"].iloc[0, 0], fit.varcorr_se().loc["cor(time | g)", "estimate"]
    with jax.enable_x64(True):
        given = fit.design, fit.coef, {key: variance}, fit.dispersion
        params = core.make_params(*given, level_parameters={key: correlation})
        value, slope = jax.jit(jax.value_and_grad(core.loglik))(params, fit.design)
    assert float(value) == pytest.approx(fit.loglik, abs=1e-7)
    assert np.hstack(slope) == pytest.approx(np.zeros(5), abs=1e-3)
    draws = jglmm.simulate(FORMULA, whole, coef=[0, 0], n=20_000, **truth)
    assert np.cov(draws.T) == pytest.approx(np.kron(np.eye(4), 2 * among(-0.6)) + 0.5 * np.eye(64), abs=0.1)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("correlation", "seed"), [(0.6, 0), (-1.0, 0)])
def test_both_codings_give_one_fit(correlation, seed, monkeypatch):
    rows, fits = table(correlation, 30, 4, seed).iloc[3:], []
    for most in (1, 4):
        monkeypatch.setattr(wide, "MOST_NARROW", most)
        fits.append(jglmm.fit("count ~ x + ar1(0 + time | g)", rows, "poisson"))
    assert fits[0].converged
    assert fits[0].singular == fits[1].singular == (correlation == -1)
    assert fits[0].loglik == pytest.approx(fits[1].loglik, abs=1e-5)
    for read in (lambda fit: fit.ranef["g"], lambda fit: fit.varcorr["g"], lambda fit: fit.varcorr_se()):
        pd.testing.assert_frame_equal(*map(read, fits), atol=1e-4)
    assert fits[0].se.to_numpy() == pytest.approx(fits[1].se.to_numpy(), abs=1e-5)
    sparse, block = (fit.criterion("aic", "conditional") for fit in fits)
    assert sparse == pytest.approx(block, abs=1e-2)


@pytest.mark.exhaustive
def test_errors_of_the_effects_beside_correlated_residuals_are_the_dense_ones():
    rows = table(0.8, seed=1).assign(batch=np.arange(64) % 16, step=np.arange(64) // 16)
    fit = jglmm.fit(FORMULA, rows, correlation="ar1(step | batch)")
    G, X = dense(fit, rows)[0], np.column_stack([np.ones(len(rows)), rows["x"]])
    within = np.kron(among(fit.correlation ** (1 / fit.correlation_lag), 4), np.eye(16))
    gain = G @ np.linalg.inv(G + fit.dispersion * within)
    given, left = np.diag(G - gain @ G), X - gain @ X
    assert fit.ranef_sd["g"].to_numpy().ravel() == pytest.approx(np.sqrt(given), rel=1e-6)
    errors = np.sqrt(given + np.diag(left @ fit.vcov.to_numpy() @ left.T))
    assert fit.predict(interval="confidence")["se"].to_numpy() == pytest.approx(errors, rel=1e-6)


@pytest.mark.exhaustive
def test_a_reduced_rank_term_may_stand_beside_it():
    rows = table(0.8).assign(block=np.arange(64) // 2 % 11, kind=np.tile(["a", "b"], 32))
    rows["y"] += np.random.default_rng(1).normal(size=11)[rows["block"]] * np.tile([1, -0.5], 32)
    fit = jglmm.fit(f"{FORMULA} + rr(0 + kind | block, d=1)", rows, reml=False)
    _, V, residuals = dense(fit, rows)
    V += np.tile(fit.varcorr["block"], (32, 32)) * np.equal.outer(*[rows["block"].to_numpy()] * 2)
    assert fit.converged
    assert fit.loglik == pytest.approx(stats.multivariate_normal.logpdf(residuals, cov=V), abs=1e-6)
