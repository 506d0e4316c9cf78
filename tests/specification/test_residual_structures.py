"""dispersion= and correlation=, against the dense Gaussian likelihood and against R."""

import dataclasses

import jax
import numpy as np
import oracles
import pandas as pd
import pytest
from dense_linear import Dense, indicators
from numpy.testing import assert_allclose
from scipy import stats

import jglmm
from jglmm import core

AR1 = "ar1(t | g)"


def series_data(seed=0):
    """Shuffled series with gaps, weights, and a variance that depends on `arm`."""
    generator = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.repeat(np.arange(14), 9), "t": np.tile(np.arange(9), 14)})
    data = data.assign(
        x=generator.normal(size=126),
        w=generator.uniform(0.5, 2, 126),
        item=generator.integers(0, 6, 126),
        arm=np.where(data.t % 3 == 0, "b", "a"),
    )
    noise = generator.multivariate_normal(np.zeros(126), correlations(data, 0.5)) / np.sqrt(data.w)
    effects = 2 * generator.normal(size=14)[data.g] + generator.normal(size=6)[data.item]
    return data.assign(y=3 + data.x + effects + noise * np.where(data.arm == "b", 2, 1)).sample(
        105, random_state=1
    )


def correlations(data, rho, kind="ar1"):
    g, t = data.g.to_numpy(), data.t.to_numpy()
    lag = np.abs(t[:, None] - t)
    return (g[:, None] == g) * rho ** (lag if kind == "ar1" else np.minimum(lag, 1))


DATA = series_data()


def dense_ar1(data, reml=True):
    """The parameters are the SD of g, the two coefficients of the log variance, and ρ."""

    def parts(values):
        sd = np.exp(0.5 * (values[1] + values[2] * (data.arm == "b").to_numpy())) / np.sqrt(data.w.to_numpy())
        return values[0] ** 2 * np.eye(14), np.outer(sd, sd) * correlations(data, values[3])

    return Dense(
        data.y.to_numpy(), np.column_stack([np.ones(len(data)), data.x]), indicators(data.g), parts, reml
    )


OPTIONS = {"weights": "w", "dispersion": "~ arm", "correlation": AR1}


def fit_ar1(data=DATA, **options):
    return jglmm.fit("y ~ x + (1 | g)", data, **OPTIONS | options)


@pytest.fixture(scope="module")
def fit():
    return fit_ar1()


def values_of(fit):
    sds = [np.sqrt(matrix.iloc[0, 0]) for matrix in fit.varcorr.values()]
    return np.array([*sds, *fit.dispersion_coef, *[fit.correlation] * (not np.isnan(fit.correlation))])


def test_ar1_with_gaps_weights_and_a_variance_formula(fit):
    values = dense_ar1(DATA).check_inference(fit)
    assert_allclose(values, values_of(fit))
    assert list(fit.varcorr_se().index[1:]) == [
        "log_dispersion(Intercept)",
        "log_dispersion(arm[T.b])",
        "correlation",
    ]
    assert fit.n_params == 6
    assert_allclose(fit.sigma, np.exp(0.5 * (values[1] + values[2] * (DATA.arm == "b"))))
    assert fit.sigma.index.equals(DATA.index)
    assert f"Residual correlation, {AR1}: {fit.correlation:.4g}" in str(fit.summary())


@pytest.mark.exhaustive
def test_kenward_and_roger(fit):
    dense_ar1(DATA).check_kenward_roger(fit, values_of(fit))


def test_maximum_likelihood():
    fit = fit_ar1(reml=False)
    dense_ar1(DATA, reml=False).check_maximum(fit, values_of(fit))


def test_modes_and_predictions(fit):
    dense, values = dense_ar1(DATA), values_of(fit)
    modes, conditional = dense.effects(values)
    assert_allclose(fit.ranef["g"]["Intercept"], modes, atol=1e-5)
    assert_allclose(fit.ranef_sd["g"]["Intercept"], np.sqrt(np.diag(conditional)), rtol=1e-6)
    new = pd.DataFrame({"x": [0.5, -1], "g": [3, 7], "arm": ["a", "b"]})
    mean, se = dense.prediction(values, np.array([[1, 0.5], [1, -1]]), np.eye(14)[[3, 7]])
    found = fit.predict(new, interval="prediction", weights=1)
    assert_allclose(found["estimate"], mean, rtol=1e-5)
    assert_allclose(found["se"] ** 2, se**2 + np.exp(values[1] + values[2] * np.arange(2)), rtol=1e-5)


def test_units_shifts_and_row_order_change_nothing(fit):
    other = fit_ar1(DATA.assign(y=1e6 * DATA.y + 1e9, t=DATA.t + 2020).iloc[::-1])
    assert_allclose(other.correlation, fit.correlation, rtol=1e-5)
    assert_allclose(other.se, 1e6 * fit.se, rtol=1e-5)


def test_a_saved_fit_and_a_start(fit, tmp_path):
    fit.save(tmp_path / "fit")
    again = jglmm.load(tmp_path / "fit")
    assert str(again.summary()) == str(fit.summary())
    pd.testing.assert_series_equal(again.dispersion, fit.dispersion)


@pytest.mark.exhaustive
def test_a_start_at_the_maximum_needs_no_step(fit):
    for start in (fit, fit.params):
        again = fit_ar1(start=start)
        assert again.diagnostics["iterations"] <= 1
        assert_allclose(again.loglik, fit.loglik, rtol=1e-11)


def test_draws_have_the_fitted_covariance(fit):
    assert dense_ar1(DATA).draws_error(fit, values_of(fit)) < 0.09


@pytest.mark.exhaustive
def test_a_missing_response_in_a_batch_leaves_a_gap(fit):
    gaps = DATA.y.mask(DATA.t.isin([0, 3, 4]) & (DATA.g < 6))
    fits = jglmm.fit_many("y ~ x + (1 | g)", DATA, np.array([DATA.y, gaps]), **OPTIONS)
    for row, single in enumerate([fit, fit_ar1(DATA.assign(y=gaps))]):
        assert_allclose(fits.loglik[row], single.loglik, rtol=1e-10)
        assert_allclose(fits.correlation[row], single.correlation, rtol=1e-4)
        assert_allclose(fits.dispersion_coef.loc[row], single.dispersion_coef, atol=1e-4)


@pytest.mark.exhaustive
def test_a_batch_has_no_dispersion_for_a_level_that_is_missing():
    responses = np.stack([DATA.y, DATA.y.where(DATA.arm == "a"), DATA.y.where(DATA.arm == "b")])
    found = jglmm.fit_many("y ~ x + (1 | g)", DATA, responses, **OPTIONS | {"correlation": None})
    assert found.converged.all()
    assert found.dispersion_coef.isna().to_numpy().tolist() == [[False, False], [False, True], [True, True]]
    alone = fit_ar1(DATA[DATA.arm == "a"], dispersion=None, correlation=None)
    assert_allclose(found.dispersion_coef.iloc[1, 0], np.log(alone.dispersion), rtol=1e-4)


@pytest.mark.exhaustive
def test_an_offset_alone_gives_known_variances():
    found = jglmm.fit("y ~ x", DATA, dispersion="~ 0 + offset(log(w))")
    assert_allclose(found.dispersion, DATA.w)
    assert "Dispersion: known for each row" in found.summary()


@pytest.mark.exhaustive
def test_profile_limits_are_where_the_dense_deviance_has_risen():
    fit, dense = fit_ar1(reml=False), dense_ar1(DATA, reml=False)
    limits, best = fit.confint("profile"), np.append(fit.coef, values_of(fit))
    for place in (1, 4, 5):
        for limit in limits.iloc[place]:

            def held(rest, place=place, limit=limit):
                x = np.insert(rest, place, limit)
                return dense.loglik(x[2:], x[:2])

            rise = 2 * (fit.loglik - held(oracles.maximise(held, np.delete(best, place))))
            assert_allclose(rise, stats.chi2.ppf(0.95, 1), atol=2e-3)
    assert (np.sign(fit.confint().sub(best, axis=0)) == [-1, 1]).all(axis=None)


@pytest.mark.exhaustive
def test_the_sandwich_and_the_conditional_aic(fit):
    dense, values = dense_ar1(DATA), values_of(fit)
    (beta, vcov), (G, R), V = dense.gls(values), dense.parts(values), dense.V(values)
    scores = dense.Z.T @ (dense.X * np.linalg.solve(V, dense.y - dense.X @ beta)[:, None])
    assert_allclose(fit.robust_vcov("g", kind="CR0"), vcov @ scores.T @ scores @ vcov, rtol=1e-4)
    fixed = dense.X @ vcov @ np.linalg.solve(V, dense.X).T
    hat = fixed + dense.Z @ G @ dense.Z.T @ np.linalg.solve(V, np.eye(len(V)) - fixed)
    given = stats.multivariate_normal.logpdf(dense.y, hat @ dense.y, R)
    assert_allclose(fit.criterion(scale="conditional"), 2 * (np.trace(hat) + 3 - given), rtol=1e-6)


@pytest.mark.exhaustive
def test_the_core_is_differentiable_in_the_data(fit):
    dense, values = dense_ar1(DATA, reml=False), values_of(fit)
    with jax.enable_x64(True):
        design = fit.design
        params = core.make_params(design, fit.coef, {"g": values[0] ** 2}, fit.dispersion, fit.correlation)
        jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-9), params, fit.params)
        assert_allclose(core.loglik(params, design), dense.loglik(values, fit.coef), rtol=1e-10)
        assert_allclose(core.henderson(params, design).vcov, dense.gls(values)[1], rtol=1e-8)
        slope = jax.grad(lambda y: core.estimate(design.replace(y=y), reml=True).params.theta[-1])(design.y)
    change = np.random.default_rng(0).normal(size=len(DATA))
    moved = oracles.derivative(lambda t: fit_ar1(DATA.assign(y=DATA.y + t * change)).params.theta[-1], 1e-2)
    assert_allclose(np.asarray(slope) @ change, moved, rtol=1e-3)


def test_ar1_with_a_factor_that_changes_within_a_series():
    fit = jglmm.fit("y ~ x + (1 | g) + (1 | item)", DATA, correlation=AR1)

    def parts(values):
        return np.diag(np.repeat(values[:2] ** 2, [14, 6])), np.exp(values[2]) * correlations(DATA, values[3])

    dense = dense_ar1(DATA)
    dense = dataclasses.replace(dense, Z=np.hstack([dense.Z, indicators(DATA.item)]), parts=parts)
    dense.check_maximum(fit, values_of(fit))


@pytest.mark.exhaustive
def test_times_that_are_not_whole_numbers():
    data = DATA.assign(t=3600 * (DATA.t + np.random.default_rng(0).uniform(0, 0.9, len(DATA))))
    fit = fit_ar1(data)
    values = values_of(fit) ** [1, 1, 1, 3600 / fit.correlation_lag]
    dense_ar1(data.assign(t=data.t / 3600)).check_maximum(fit, values)

    # Such a correlation cannot be negative, so it stops at zero, and the fit is that of independent rows.
    data = DATA.assign(t=DATA.t + DATA.w / 100, y=np.where(DATA.t % 2, 3, -3) + DATA.y)
    with pytest.warns(jglmm.ConvergenceWarning, match="held at 0"):
        fit = fit_ar1(data)
    assert fit.converged
    assert fit.correlation < 1e-8
    assert_allclose(fit.loglik, fit_ar1(data, correlation=None).loglik, atol=1e-7)


@pytest.mark.exhaustive
def test_a_start_where_the_likelihood_is_flat_is_not_taken_for_the_maximum():
    data = DATA.assign(t=100 * DATA.t)
    started = fit_ar1(data, start={"correlation": 0.5})
    assert_allclose(started.correlation**100, fit_ar1().correlation, rtol=1e-4)


@pytest.mark.exhaustive
def test_the_hessian_exists_at_a_correlation_of_zero():
    X, y = np.column_stack([np.ones(len(DATA)), DATA.x]), DATA.y.to_numpy()

    def dense(kappa):
        return stats.multivariate_normal.logpdf(y, X @ [3, 1], correlations(DATA, np.tanh(kappa[0])))

    with jax.enable_x64(True):
        design = jglmm.design("y ~ x", DATA, correlation=AR1)
        params = core.make_params(design, [3.0, 1.0])
        found = jax.hessian(lambda theta: core.loglik(params._replace(theta=theta), design))(params.theta)
    assert_allclose(found, oracles.hessian(dense, np.zeros(1)), rtol=1e-4)


@pytest.mark.exhaustive
def test_a_negative_ar1():
    data = DATA.assign(y=np.where(DATA.t % 2, 1, -1) * (DATA.g % 3) + DATA.y)
    fit = fit_ar1(data)
    assert fit.correlation < -0.1
    dense_ar1(data).check_maximum(fit, values_of(fit))


def test_compound_symmetry_is_a_random_intercept_that_may_be_negative():
    data = DATA.assign(y=DATA.y - 0.95 * DATA.groupby("g").y.transform("mean"))
    fit = jglmm.fit("y ~ x", data, correlation="cs(g)")
    dense = dataclasses.replace(
        dense_ar1(data),
        Z=np.zeros((len(data), 0)),
        parts=lambda values: (np.zeros((0, 0)), np.exp(values[0]) * correlations(data, values[1], "cs")),
    )
    assert fit.correlation < 0
    assert_allclose(fit.loglik, dense.loglik(values_of(fit)), rtol=1e-10)
    fit, mixed = jglmm.fit("y ~ x", DATA, correlation="cs(g)"), jglmm.fit("y ~ x + (1 | g)", DATA)
    assert_allclose([fit.loglik, fit.correlation], [mixed.loglik, mixed.icc()], rtol=1e-6)


def test_known_variances_give_a_random_effects_meta_analysis():
    generator = np.random.default_rng(0)
    v = generator.uniform(0.05, 0.5, 20)
    y = generator.normal(1, np.sqrt(v + 0.3))
    fit = jglmm.fit("y ~ 1 + (1 | study)", {"y": y, "study": np.arange(20)}, weights=1 / v, dispersion=1)
    dense = Dense(
        y, np.ones((20, 1)), np.eye(20), lambda values: (values[0] ** 2 * np.eye(20), np.diag(v)), True
    )
    dense.check_maximum(fit, values_of(fit))
    assert (fit.dispersion, fit.n_params) == (1, 2)


@pytest.mark.exhaustive
def test_ar1_equals_nlme():
    # nlme 3.1-162: lme(Reaction ~ Days, sleepstudy, ~ 1 | Subject, correlation = corAR1(form = ~ Days)).
    sleep = jglmm.datasets.load("sleepstudy")
    fit = jglmm.fit("Reaction ~ Days + (1 | Subject)", sleep, correlation="ar1(Days | Subject)")
    assert_allclose(fit.loglik, -868.09553178, atol=1e-6)
    assert_allclose(fit.se, [10.940928755, 1.344080155], rtol=1e-4)
    table = jglmm.compare(jglmm.fit("Reaction ~ Days + (1 | Subject)", sleep), fit)
    assert table["df"].iloc[1] == 1


def test_a_dispersion_formula_for_counts_equals_glmmTMB():
    # glmmTMB 1.1.5, family nbinom2 with dispformula = ~ mined.
    data = jglmm.datasets.load("Salamanders")
    fit = jglmm.fit("count ~ spp + mined + (1 | site)", data, "negbin", dispersion="~ mined")
    assert_allclose(fit.loglik, -821.966332157, atol=1e-6)
    assert_allclose([fit.coef["mined[T.no]"], fit.se["mined[T.no]"]], [2.187594249, 0.269479765], rtol=1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("dispersion", ["~ x", 0.3])
def test_a_gamma_model_maximises_its_plain_likelihood(dispersion):
    generator = np.random.default_rng(0)
    x = generator.normal(size=80)
    phi = np.exp(-1 + 0.5 * x)
    y = generator.gamma(1 / phi, phi * np.exp(1 + x))
    fit = jglmm.fit("y ~ x", {"y": y, "x": x}, "gamma", dispersion=dispersion)

    def loglik(p):
        phi = np.exp(p[2] + p[3] * x) if len(p) > 2 else dispersion
        return oracles.log_density("gamma", y, np.exp(p[0] + p[1] * x), phi).sum()

    best = oracles.polish(loglik, np.append(fit.coef, fit.dispersion_coef))
    assert_allclose(np.append(fit.coef, fit.dispersion_coef), best, atol=1e-6)
    se = np.sqrt(np.diag(np.linalg.inv(-oracles.hessian(loglik, best))))
    assert_allclose(np.append(fit.se, fit.varcorr_se()["se"]), se, rtol=1e-5)
    limits = fit.predict({"x": [-1.0, 1.0]}, interval="prediction")
    phi = np.exp(best[2] + best[3] * np.array([-1, 1])) if len(best) > 2 else dispersion
    assert_allclose(
        limits["upper"], stats.gamma.ppf(0.975, 1 / phi, scale=phi * limits["estimate"]), rtol=0.06
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dispersion": 0}, "positive number"),
        ({"dispersion": [1, 2]}, "inverses as weights"),
        ({"dispersion": "arm"}, "must be '~'"),
        ({"dispersion": "~ amr"}, "Did you mean 'arm'"),
        ({"correlation": "ar2(t | g)"}, "not known"),
        ({"correlation": 0.5}, "must be text"),
        ({"correlation": "ar1(log(t) | g)"}, "not a column"),
        ({"correlation": "ar1(arm | g)"}, "finite numbers"),
        ({"correlation": "ar1(t | arm)"}, "repeats within a series"),
        ({"correlation": "ar1(t | g:t)"}, "single row"),
        ({"correlation": "cs(g)"}, "cannot tell them apart"),
        ({"correlation": "cs(item)"}, "within one level of g"),
        ({"correlation": AR1, "link": "log"}, "method='pql'"),
        ({"correlation": AR1, "start": {"correlation": 1.5}}, "must lie between"),
    ],
)
def test_bad_structures(options, message):
    with pytest.raises(jglmm.InputError, match=message):
        jglmm.fit("y ~ x + (1 | g)", DATA, **options)


def test_a_family_without_a_dispersion_names_the_way_out():
    with pytest.raises(jglmm.InputError, match=r"method='pql', or use negbin"):
        jglmm.fit("t ~ x + (1 | g)", DATA, "poisson", dispersion="~ 1")


def test_missing_values_in_the_structures_drop_rows():
    data = DATA.assign(
        arm=DATA.arm.mask(DATA.index == DATA.index[0]), t=DATA.t.mask(DATA.index == DATA.index[1])
    )
    assert_allclose(fit_ar1(data).loglik, fit_ar1(DATA.iloc[2:]).loglik, rtol=1e-12)
