"""EM's estimates against published values, flexmix, dense likelihoods and brute-force integrals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jglmm
from jglmm.core.runtime import programs
from tests.models.mixtures.reference import Reference, exponential_growth, growth, normal_growth, on_a_grid

LINES = "y ~ x + (x | g)"
TIMES = "time ~ x + (1 | g)"
DEATHS = "cbind(Deaths, Total - Deaths) ~ Treatment"


@pytest.fixture(scope="module")
def deaths():
    return jglmm.datasets.load("deaths")


@pytest.fixture(scope="module")
def notices(deaths):
    return jglmm.mixture("deaths ~ 1", deaths, "poisson")


@pytest.fixture(scope="module")
def times(curves):
    return jglmm.mixture(TIMES, curves, "exponential")


def test_deaths_give_the_known_maximum_without_crawling(notices, deaths):
    assert_allclose(notices.proportions[0], 0.35989, atol=5e-6)
    assert_allclose(np.exp(notices.coef.loc["Intercept"]), [1.25610, 2.66340], atol=5e-6)
    assert_allclose(notices.loglik, -1989.94586, atol=5e-6, rtol=0)
    # Plain EM takes thousands of steps here.
    assert notices.converged
    assert notices.starts["iterations"].max() < 40
    y = deaths["deaths"].to_numpy()
    reference = Reference(notices, lambda beta, *_: stats.poisson.logpmf(y, np.exp(beta[0])))
    reference.check_values(1e-5)
    reference.check_maximum(1e-3)


def test_a_weight_repeats_a_row(notices, deaths):
    weights = np.resize([1, 2, 3], len(deaths))
    weighted = jglmm.mixture("deaths ~ 1", deaths, "poisson", weights=weights)
    densities = stats.poisson.pmf(deaths[["deaths"]], np.exp(weighted.coef.to_numpy()))
    assert_allclose(weighted.loglik, weights @ np.log(densities @ weighted.proportions))
    assert_allclose(weights @ weighted.posterior / weights.sum(), weighted.proportions, atol=1e-6)
    doubled = jglmm.mixture("deaths ~ 1", deaths, "poisson", weights=2)
    assert_allclose(doubled.se * np.sqrt(2), notices.se, rtol=1e-3)
    assert_allclose(doubled.bic, 3 * np.log(2192) - 4 * notices.loglik)


def test_betablocker_agrees_with_flexmix(centres):
    """flexmix 2.3-18 with tolerance 1e-13; the standard errors are those of its `refit`."""
    assert centres.components == 3
    assert_allclose([centres.loglik, centres.bic, centres.icl], [-158.3094803, 346.8924776, 348.7540135])
    assert_allclose(centres.proportions, [0.2395025, 0.5111301, 0.2493674], atol=1e-6)
    coef = [[-2.9163489, -2.2476839, -1.5799372], [-0.0804762, -0.2629944, -0.3248511]]
    assert_allclose(centres.coef, coef, atol=1e-6)
    assert_allclose(centres.se, [[0.099210, 0.045181, 0.065995], [0.141037, 0.065598, 0.092882]], rtol=1e-4)


def test_a_shared_term_agrees_with_flexmix(trials):
    """flexmix 2.3-18, FLXMRglmfix with fixed = ~Treatment."""
    found = jglmm.mixture(DEATHS, trials, "binomial", components=3, group="Center", shared="Treatment")
    assert_allclose([found.loglik, found.bic, found.icl], [-159.3605197, 341.4261772, 343.3236365], atol=1e-5)
    assert_allclose(found.coef, [[-2.8336905, -2.2501627, -1.6097096], [-0.2581765] * 3], atol=1e-6)


def test_the_criterion_chooses_the_number_of_components(centres, deaths):
    assert list(centres.criteria.index) == [1, 2, 3]
    assert centres.bic == centres.criteria["bic"].min()
    assert centres.candidates[2].loglik == centres.criteria.loc[2, "loglik"]
    # Two components fit the deaths better, but leave most labels in doubt.
    by_bic, by_icl = (
        jglmm.mixture("deaths ~ 1", deaths, "poisson", components=[1, 2], criterion=name)
        for name in ("bic", "icl")
    )
    assert (by_bic.components, by_icl.components) == (2, 1)


@pytest.mark.parametrize("shared", [(), ("dispersion",), ("Intercept", "varcorr"), ("x",)])
def test_linear_components_maximise_the_dense_likelihood(curves, shared):
    found = jglmm.mixture(LINES, curves, shared=shared)
    reference = Reference(found, normal_growth(curves), shared)
    reference.check_values(1e-5)
    reference.check_maximum(1e-4)
    assert np.all(np.diff(found.coef.T @ [1, curves["x"].mean()]) > 0)


def test_one_component_is_the_plain_fit(linear, curves):
    one, fit = linear.candidates[1], jglmm.fit(LINES, curves, reml=False)
    assert_allclose([one.loglik, one.bic, one.icl], [fit.loglik, fit.bic, fit.bic], rtol=1e-10)
    assert_allclose(one.coef[0], fit.coef, rtol=1e-5)
    assert_allclose(one.varcorr[0]["g"], fit.varcorr["g"], rtol=1e-4)
    assert_allclose([one.dispersion[0], one.sigma[0]], [fit.dispersion, fit.sigma], rtol=1e-5)
    assert_allclose(one.ranef[0]["g"], fit.ranef["g"], atol=1e-4)
    assert_allclose(one.fitted, fit.fitted, atol=1e-4)


def test_generalised_components_maximise_the_integral(times, curves):
    reference = Reference(times, exponential_growth(curves))
    reference.check_values(1e-5)
    reference.check_maximum(1e-4)


@pytest.mark.exhaustive
def test_one_generalised_component_is_the_fit_by_quadrature(curves):
    one = jglmm.mixture(TIMES, curves, "exponential", components=1)
    fit = jglmm.fit(TIMES, curves, "exponential", method="agq")
    assert_allclose([one.loglik, one.bic], [fit.loglik, fit.bic], rtol=1e-9)
    assert_allclose([one.coef[0], one.se[0]], [fit.coef, fit.se], rtol=1e-4)
    assert_allclose(one.varcorr[0]["g"], fit.varcorr["g"], rtol=1e-4)
    assert_allclose(one.ranef[0]["g"], fit.ranef["g"], atol=1e-4)
    assert one.sigma.isna().all()


def test_em_never_lowers_the_likelihood(notices, curves):
    hard = growth(seed=1, gap=0.5)
    slow = jglmm.mixture(TIMES, hard, "exponential", nodes=3)
    for found in (notices, slow, jglmm.mixture(LINES, hard)):
        trace = found.diagnostics["trace"]
        assert len(trace) > 6
        assert np.diff(trace).min() > -1e-9
        assert_allclose(trace[-1], found.loglik, atol=1e-9, rtol=0)


def test_units_and_row_order_do_not_matter(linear, curves):
    moved = curves.assign(y=1e6 + 1e3 * curves["y"], x=2020 + curves["x"], g="s" + curves["g"].astype(str))
    found = jglmm.mixture(LINES, moved.iloc[::-1])
    assert_allclose(found.loglik, linear.loglik - len(curves) * np.log(1e3), atol=1e-6, rtol=0)
    assert_allclose(found.coef.loc["x"], 1e3 * linear.coef.loc["x"], rtol=1e-5)
    assert_allclose(found.se.loc["x"], 1e3 * linear.se.loc["x"], rtol=1e-4)
    assert_allclose(
        found.posterior.loc["s" + linear.posterior.index.astype(str)], linear.posterior, atol=1e-5
    )


def test_precisions_aliased_columns_and_dropped_rows(curves):
    data = curves.assign(w=np.resize([1.0, 2.0, 0.5], len(curves)), twice=2 * curves["x"])
    gone = data.index[data["g"] == 2][:2]
    data.loc[gone[0], "x"], data.loc[gone[1], "w"] = np.nan, 0
    found, used = jglmm.mixture("y ~ x + twice + (x | g)", data, weights="w"), data.drop(gone)
    Reference(found, normal_growth(used, weights=used["w"].to_numpy())).check_values(1e-5)
    assert found.coef.loc["twice"].isna().all()
    assert found.fitted.index.equals(used.index)
    assert_allclose(found.classify(used, weights="w").posterior, found.posterior, atol=1e-5)
    assert "1 dropped for missing values, 1 dropped for zero weight" in found.summary()


def test_a_variance_of_zero_is_exact(curves):
    """Each group's residuals are made orthogonal to its own line, so the groups of a kind do not vary."""
    data = curves.copy()
    for _, own in curves.groupby("g"):
        residual = own["y"] - np.polyval(np.polyfit(own["x"], own["y"], 1), own["x"])
        data.loc[own.index, "y"] = residual + 5 * own["upper"]
    found = jglmm.mixture(LINES, data)
    assert found.converged
    assert found.singular
    assert all((found.varcorr[k]["g"].to_numpy() == 0).all() for k in (0, 1))
    assert_allclose(found.coef, [[0, 5], [0, 0]], atol=1e-6)
    errors = found.parameters["se"]
    assert list(errors.isna()) == list(errors.index.get_level_values("kind") == "varcorr")


def test_a_collapsing_component_never_wins(curves):
    """Some groups lie exactly on lines, so a component that takes them has no residual variance."""
    exact = curves["upper"]
    data = curves.assign(y=curves["y"].where(~exact, 20 + 0.1 * curves["g"] + curves["x"]))
    with pytest.warns(jglmm.ConvergenceWarning, match="collapsed"):
        failed = jglmm.mixture(LINES, data)
    assert not failed.converged
    assert np.isnan([failed.loglik, failed.bic, failed.icl]).all()
    assert "WARNING" in failed.summary()
    with pytest.raises(jglmm.InputError, match="did not converge"):
        failed.simulate()
    chosen = jglmm.mixture(LINES, data, components=[1, 2])
    assert list(chosen.criteria["status"]) == ["converged", "collapsed"]
    assert chosen.components == 1
    assert jglmm.mixture(LINES, data, shared="dispersion").converged


def test_components_that_the_data_do_not_hold_are_reported(deaths):
    narrow = pd.DataFrame({"deaths": np.resize([2, 3, 4], len(deaths))})
    with pytest.warns(jglmm.ConvergenceWarning, match="fewer components"):
        found = jglmm.mixture("deaths ~ 1", narrow, "poisson")
    assert set(found.starts["status"]) <= {"duplicate", "empty"}
    assert found.se.isna().all(axis=None)
    assert_allclose(found.loglik, stats.poisson.logpmf(narrow, narrow.mean()).sum(), atol=1e-3, rtol=0)


def test_a_component_of_zeros_is_called_separation(deaths):
    inflated = pd.DataFrame({"deaths": np.resize([0, 0, 4, 5, 6], len(deaths))})
    with pytest.warns(jglmm.ConvergenceWarning, match="Separation in component 0"):
        found = jglmm.mixture("deaths ~ 1", inflated, "poisson")
    assert np.exp(found.coef.iloc[0, 0]) < 1e-6


def test_running_out_of_steps_is_not_convergence(deaths):
    with pytest.warns(jglmm.ConvergenceWarning, match="max_iter=3"):
        assert not jglmm.mixture("deaths ~ 1", deaths, "poisson", max_iter=3).converged


def test_gumbel_fits_its_working_model_and_reports_the_real_likelihood(curves):
    found = jglmm.mixture("time ~ x + (x | g)", curves, "exponential", method="gumbel", nodes=15)
    Reference(found, exponential_growth(curves, 2, 61)).check_values(1e-4)
    working = normal_growth(curves.assign(y=np.log(curves["time"]) + 0.5772156649))
    reference = Reference(found, lambda beta, covariance, _: working(beta, covariance, np.pi**2 / 6))
    assert_allclose(found.starts["loglik"].max(), reference.loglik(), atol=1e-6, rtol=0)
    reference.check_maximum(1e-4)


@pytest.mark.parametrize("method", ["sem", "saem"])
def test_drawn_labels_end_near_the_maximum(trials, method):
    def fit(**options):
        return jglmm.mixture(DEATHS, trials, "binomial", components=3, group="Center", max_iter=60, **options)

    exact, found = fit(), fit(method=method, starts=5)
    y, size = trials["Deaths"].to_numpy(), trials["Total"].to_numpy()
    X = np.column_stack([np.ones(44), trials["Treatment"] == "Treated"])
    rows = on_a_grid(
        lambda eta, _: stats.binom.logpmf(y, size, stats.logistic.cdf(eta)),
        X,
        X[:, :0],
        trials["Center"].to_numpy(),
    )
    Reference(found, rows).check_values(1e-8)
    assert found.converged
    assert_allclose(found.diagnostics["shortfall"], exact.loglik - found.loglik, atol=1e-7)
    assert ((found.coef - exact.coef).abs() < (0.2 if method == "sem" else 0.01) * exact.se).all(axis=None)
    assert np.diff(found.diagnostics["trace"]).min() < -0.01
    assert fit(method=method, starts=5).loglik == found.loglik
    assert not np.array_equal(
        fit(method=method, starts=5, seed=1).diagnostics["trace"], found.diagnostics["trace"]
    )


def test_mcem_ends_near_the_maximum_of_the_integral(times, curves):
    found = jglmm.mixture(TIMES, curves, "exponential", method="mcem")
    Reference(found, exponential_growth(curves)).check_values(1e-4)
    assert found.converged
    gaps = (found.parameters["estimate"] - times.parameters["estimate"]).abs() / times.parameters["se"]
    assert 1e-4 < gaps.max() < 0.1
    assert 0.7 < found.diagnostics["acceptance"] < 0.95
    compiled = programs._program.cache_info().misses
    assert jglmm.mixture(TIMES, curves, "exponential", method="mcem", starts=5, seed=1).loglik != found.loglik
    assert programs._program.cache_info().misses == compiled
