"""AR(1) in any unit of time and of either sign, against the dense Gaussian likelihood and nlme."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jglmm
from jglmm import core
from jglmm.specification.correlations.time_grid import parametrisation, read_times

FORMULA, AR1 = "y ~ 1 + (1 | g)", "ar1(t | g)"
REGULAR, MOSTLY_EVEN, NEVER_ONE = np.arange(6), np.array([0, 1, 3, 5, 7, 9]), np.array([0, 2, 5, 7, 10, 12])


def draws(times, rho, count=1, seed=0):
    """(count, 20 series, times)."""
    root = np.linalg.cholesky(rho ** np.abs(times[:, None] - times) + 0.5)
    return np.random.default_rng(seed).normal(size=(count, 20, len(times))) @ root.T


def table(times, y):
    return pd.DataFrame(
        {"g": np.repeat(np.arange(len(y)), len(times)), "t": np.tile(times, len(y)), "y": y.ravel()}
    )


def fit(times, y, **options):
    return jglmm.fit(FORMULA, table(times, y), correlation=AR1, reml=False, **options)


def dense_maximum(times, y):
    """The log-likelihood and ρ: the best of a grid, polished."""

    def minus_loglik(x):
        V = np.tanh(x[0]) ** np.abs(times[:, None] - times) + x[1] ** 2
        inverse = np.linalg.inv(V)
        left = y - (y @ inverse).sum() / (len(y) * inverse.sum())
        variance = (left @ inverse * left).mean()
        return 0.5 * (y.size * (1 + np.log(2 * np.pi * variance)) + len(y) * np.linalg.slogdet(V)[1])

    grids = [
        [(side * k, sd) for k in np.arange(0.05, 2, 0.1) for sd in (0.1, 0.4, 0.7, 1)] for side in (1, -1)
    ]
    options = {"method": "Nelder-Mead", "options": {"xatol": 1e-7, "fatol": 1e-10}}
    ends = [optimize.minimize(minus_loglik, min(grid, key=minus_loglik), **options) for grid in grids]
    best = min(ends, key=lambda end: end.fun)
    return -best.fun, np.tanh(best.x[0])


@pytest.mark.parametrize("unit", [1, 7, 0.5, 0.1, 1 / 12, 365, 86400e9, 1e-6])
@pytest.mark.parametrize(
    ("lags", "kind", "step"),
    [
        ([1, 1, 1], "ar1", 1),
        ([2, 4, 2, 6], "ar1", 2),
        ([2, 2, 3, 3], "ar1", 1),
        ([7, 7, 6, 8, 7], "ar1", 1),
        ([1, 30, 30, 60], "ar1", 1),
        ([365, 358, 371, 366], "continuous", 365.5),
        ([1, 2**0.5, np.pi], "continuous", 2**0.5),
    ],
)
def test_the_grid_in_any_unit(lags, kind, step, unit):
    times = unit * (2020 + np.cumsum([0, *lags]))
    assert parametrisation(np.diff(times)) == (kind, pytest.approx(unit * step, rel=1e-9))


def test_rounded_times_keep_their_grid():
    for times in (np.round(np.arange(40) / 12, 5), (0.1 * np.arange(400)).astype(np.float32).astype(float)):
        assert parametrisation(np.diff(times)) == ("ar1", pytest.approx(times[1], rel=1e-4))


def test_dates_and_durations_count_in_days():
    dates = pd.Series(pd.date_range("2021-03-14", periods=4, freq="7D"))
    for column in (dates, dates.dt.date, dates - dates[0], dates.dt.tz_localize("Europe/Paris")):
        assert read_times(column, "t", np.zeros(4)).tolist() == [0, 7, 14, 21]
    hours = pd.Series(pd.date_range("2021-03-28", periods=5, freq="h", tz="Europe/Paris"))
    assert_allclose(24 * read_times(hours, "t", np.zeros(5)), np.arange(5))


def test_calendar_months_are_of_one_length():
    months = pd.Series(pd.period_range("2020-01", periods=4, freq="M"))
    starts, ends = months.dt.to_timestamp(), pd.Series(pd.date_range("2020-01-31", periods=4, freq="ME"))
    for column in (months, starts, ends):
        assert_allclose(read_times(column, "t", np.zeros(4)), 30.4375 * np.arange(4))
    staggered = pd.concat([starts, starts + pd.Timedelta(days=11)])
    assert_allclose(read_times(staggered, "t", np.repeat([0, 1], 4)), 30.4375 * np.tile(np.arange(4), 2))
    assert read_times(staggered, "t", np.zeros(8))[:3].tolist() == [0, 31, 60]


def test_noise_in_the_times_makes_neither_a_step_nor_a_lag():
    noisy = 7 * np.arange(30) + 1e-5 * np.random.default_rng(0).normal(size=30)
    assert parametrisation(np.diff(noisy)) == ("ar1", 7)
    with pytest.raises(jglmm.InputError, match="repeats within a series"):
        fit(np.array([0, 0.1, 0.2, 0.3, 0.1 + 0.2, 0.5]), draws(REGULAR, 0.5)[0])


def test_a_negative_correlation_that_leap_years_hide_is_named():
    days, y = np.floor(365.25 * REGULAR), draws(REGULAR, -0.6)[0]
    loglik, rho = dense_maximum(REGULAR, y)
    with pytest.warns(jglmm.ConvergenceWarning, match=f"correlate at {rho:.2f}") as caught:
        held = jglmm.fit(FORMULA, table(days, y).sample(frac=1, random_state=0), correlation=AR1, reml=False)
    assert f"by {loglik - held.loglik:.1f}." in str(caught[0].message)


@pytest.mark.filterwarnings("error::jglmm.ConvergenceWarning")
def test_independent_rows_off_a_grid_do_not_warn():
    assert min(fit(np.floor(365.25 * REGULAR), y).correlation for y in draws(REGULAR, 0.0, 8)) < 1e-3


def test_the_summary_says_when_the_lack_of_a_grid_holds_the_correlation_at_zero():
    times = REGULAR + np.sqrt(REGULAR) / 10
    with pytest.warns(jglmm.ConvergenceWarning, match="held at 0"):
        assert "cannot be negative" in str(fit(times, draws(REGULAR, -0.6)[0]).summary())
    assert "cannot be negative" not in str(fit(times, draws(REGULAR, 0.7)[0]).summary())


@pytest.mark.parametrize("rho", [-0.6, 0.0, 0.7])
@pytest.mark.parametrize("unit", [1, 7, 0.1, 365])
def test_the_unit_of_time_changes_only_the_lag(rho, unit):
    y = draws(REGULAR, rho, seed=1)[0]
    (loglik, best), found = dense_maximum(REGULAR, y), fit(unit * (REGULAR + 3), y)
    assert_allclose(found.loglik, loglik, atol=1e-7)
    assert_allclose(found.correlation ** round(unit / found.correlation_lag, 8), best, atol=1e-4)
    assert rho or abs(found.correlation) < 0.2
    assert found.correlation_lag == (1 if rho > 0 or (unit < 1 and best > 0) else unit)


def test_each_series_may_have_a_grid_of_its_own():
    data = table(REGULAR, draws(REGULAR, -0.6)[0])
    whole = data.assign(t=data.t * (1 + data.g % 2))
    dated = whole.assign(t=pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * whole.t + data.g / 3, unit="D"))
    first, second = (jglmm.fit(FORMULA, own, correlation=AR1, reml=False) for own in (whole, dated))
    assert_allclose(
        [second.loglik, second.correlation, second.correlation_lag], [first.loglik, first.correlation, 7]
    )


@pytest.mark.parametrize("times", [MOSTLY_EVEN, NEVER_ONE])
@pytest.mark.parametrize("rho", [-0.6, 0.0, 0.6])
def test_the_higher_of_the_two_signs_is_found(times, rho):
    for y in draws(times, rho, 4):
        found = fit(7 * times, y)
        assert found.converged
        assert_allclose(found.loglik, dense_maximum(times, y)[0], atol=1e-5)


def test_a_negative_correlation_equals_nlme():
    # nlme 3.1-162: lme(y ~ 1, data, ~ 1 | g, correlation = corAR1(form = ~ t), method = "ML"), in steps of 1.
    found = fit(0.5 * MOSTLY_EVEN, draws(MOSTLY_EVEN, -0.8)[0])
    assert_allclose([found.loglik, found.correlation], [-151.2980378, -0.7852157], atol=1e-5)


def test_a_start_of_the_wrong_sign_does_not_decide():
    y = draws(MOSTLY_EVEN, -0.8)[0]
    loglik, best = dense_maximum(MOSTLY_EVEN, y)
    for start in (0.8, 0.0, -0.1):
        found = fit(MOSTLY_EVEN, y, start={"correlation": start})
        assert_allclose([found.loglik, found.correlation], [loglik, best], atol=1e-4)
    assert fit(MOSTLY_EVEN, y, start=found).diagnostics["iterations"] <= 1


def test_intervals_the_summary_and_a_saved_fit_keep_the_lag(tmp_path):
    for rho, lag in ((-0.6, 7), (0.7, 1)):
        y = draws(REGULAR, rho, seed=1)[0]
        weeks, days = fit(REGULAR, y), fit(7 * REGULAR, y)
        limits = [own.confint().loc["correlation"] for own in (weeks, days)]
        assert_allclose(limits[1] ** (7 // lag), limits[0], rtol=1e-6)
        days.save(tmp_path / "fit")
        again = jglmm.load(tmp_path / "fit")
        assert (again.correlation, again.correlation_lag) == (days.correlation, lag)
        assert f"{days.correlation:.4g} at a lag of {lag}" in str(again.summary())


@pytest.mark.exhaustive
def test_given_values_are_at_a_lag_of_1_unless_negative():
    def simulated(unit, rho):
        data, truth = table(unit * REGULAR, np.zeros((20, 6))), {"coef": [0], "dispersion": 1}
        return jglmm.simulate("y ~ 1", data, correlation={AR1: rho}, **truth)

    assert_allclose(simulated(7, 0.9), simulated(1, 0.9**7))
    assert_allclose(simulated(7, -0.5), simulated(1, -0.5))
    for rho in (-0.6, 0.0, 0.7):
        found = fit(7 * REGULAR, draws(REGULAR, rho, seed=1)[0])
        with jax.enable_x64(True):
            params = core.make_params(found.design, found.coef, correlation=found.correlation)
        assert_allclose(params.theta[-1], found.params.theta[-1])


@pytest.mark.exhaustive
def test_a_batch_and_the_core_search_both_signs():
    ys = draws(MOSTLY_EVEN, -0.6, 40)
    data, best = table(0.5 * MOSTLY_EVEN, ys[0]), np.array([dense_maximum(MOSTLY_EVEN, y) for y in ys])
    fits = jglmm.fit_many(FORMULA, data, ys.reshape(40, -1), correlation=AR1, reml=False)
    assert_allclose(np.column_stack([fits.loglik, fits.correlation]), best, atol=1e-4)
    assert (fits.correlation_lag == 0.5).all()
    with jax.enable_x64(True):
        design = jglmm.design(FORMULA, data, correlation=AR1)
        found = jax.vmap(lambda y: core.estimate(design.replace(y=y)).loglik)(ys.reshape(40, -1))
    assert_allclose(found, best[:, 0], atol=1e-6)


@pytest.mark.exhaustive
def test_pql_searches_both_signs():
    """With large counts the working model is close to the linear model of their logarithms."""
    for y in draws(MOSTLY_EVEN, -0.7, 6):
        data = table(7 * MOSTLY_EVEN, np.rint(1e6 * np.exp(0.01 * y)))
        found = jglmm.fit(FORMULA, data, "quasipoisson", correlation=AR1, reml=False)
        assert_allclose(found.correlation, dense_maximum(MOSTLY_EVEN, y)[1], atol=0.01)
