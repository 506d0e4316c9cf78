"""`spatial(x, y)` against the dense likelihood and the kriging equations."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from scipy.spatial.distance import cdist

import jglmm
from jglmm.specification import places

TERM, RANGE = "spatial(x, y)", "range(spatial(x, y))"


def correlation(kernel, u):
    """Matérn's by the Bessel function, as glmmTMB's `mat` has it."""
    if kernel == "gaussian":
        return np.exp(-(u**2))
    order, safe = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5}[kernel], np.maximum(u, 1e-30)
    return 2 ** (1 - order) / special.gamma(order) * safe**order * special.kv(order, safe)


@functools.cache
def table():
    """Two rows at each of 30 places, of which two all but coincide."""
    generator = np.random.default_rng(5)
    at = generator.uniform(0, 10, (30, 2)).round(2)
    at[1] = at[0] + 1e-7
    field = np.linalg.cholesky(np.exp(-((cdist(at, at) / 3) ** 1.8)) + 1e-9 * np.eye(30))
    data = pd.DataFrame(np.tile(at, (2, 1)), columns=["x", "y"])
    data["w"], data["g"] = generator.normal(size=60), generator.integers(6, size=60)
    eta = (
        0.3 * data.w + np.tile(field @ generator.normal(size=30), 2) + 0.6 * generator.normal(size=6)[data.g]
    )
    return data.assign(z=eta + 0.4 * generator.normal(size=60), k=generator.poisson(np.exp(1 + eta)))


def new_rows():
    """A fitted place, one beside it, two between, and one far away; the last two in a new group."""
    x, y = table().loc[4, ["x", "y"]]
    return pd.DataFrame({"x": [x, x + 1e-9, 5, 2, 900], "y": [y, y, 5, 7, 0], "w": 1.0, "g": [0, 0, 1, 9, 9]})


def between(left, right, kernel, of_groups, sd, length, axes=("x", "y")):
    """The covariance of the random parts of two tables."""
    same = left.g.to_numpy()[:, None] == right.g.to_numpy()
    return of_groups**2 * same + sd**2 * correlation(kernel, cdist(left[[*axes]], right[[*axes]]) / length)


def fixed(data):
    return np.column_stack([np.ones(len(data)), data.w])


def gaussian_loglik(data, kernel, values, reml=True, axes=("x", "y")):
    V = between(data, data, kernel, *values[:3], axes) + values[3] ** 2 * np.eye(len(data))
    X, inverse = fixed(data), np.linalg.inv(V)
    left = data.z - X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse @ data.z)
    volume = np.linalg.slogdet(V)[1] + reml * np.linalg.slogdet(X.T @ inverse @ X)[1]
    return -0.5 * (volume + left @ inverse @ left + (len(data) - 2 * reml) * np.log(2 * np.pi))


def poisson_laplace(data, kernel, beta, values):
    """Laplace's value, the rows' weights, and the scores at the modes."""
    G, offset, u = between(data, data, kernel, *values), fixed(data) @ beta, np.zeros(len(data))
    for _ in range(40):
        mean = np.exp(offset + u)
        scores = np.linalg.solve(G + np.diag(1 / mean), u + data.k / mean - 1)
        u = u + np.clip(G @ scores - u, -1, 1)
    density = data.k @ np.log(mean) - mean.sum() - special.gammaln(data.k + 1).sum()
    return density - 0.5 * (scores @ u + np.linalg.slogdet(np.eye(len(u)) + G * mean)[1]), mean, scores


def derivatives(function, at, step=1e-3):
    """The gradient and the Hessian, by central differences."""
    moves = step * np.eye(len(at))
    gradient = [function(at + a / 10) - function(at - a / 10) for a in moves]
    second = [
        [sum(s * t * function(at + s * a + t * b) for s in (1, -1) for t in (1, -1)) for b in moves]
        for a in moves
    ]
    return np.array(gradient) / (0.2 * step), np.array(second) / (4 * step**2)


def kriging(fit, kernel, values, noise, scores):
    """The predictor of `new_rows`, and the variance of its error."""
    data, new = table(), new_rows()
    cross = between(new, data, kernel, *values)
    weights = np.linalg.solve(between(data, data, kernel, *values) + np.diag(noise), cross.T).T
    left = fixed(new) - weights @ fixed(data)
    variance = values[0] ** 2 + values[1] ** 2 - (weights * cross).sum(axis=1)
    return fixed(new) @ fit.coef + cross @ scores, variance + (left @ fit.vcov.to_numpy() * left).sum(axis=1)


@functools.cache
def linear(kernel="gaussian"):
    # A start spares the further searches.
    formula = f"z ~ w + (1 | g) + spatial(x, y, kernel='{kernel}')"
    return jglmm.fit(formula, table(), reml=kernel != "exponential", start={"ranges": 2.0})


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.exhaustive) for value in values]


@pytest.mark.parametrize("kernel", ["gaussian", *slow("exponential", "matern32")])
def test_a_linear_fit_is_the_dense_maximum_and_kriges(kernel):
    fit, data = linear(kernel), table()
    found = fit.varcorr_se()
    assert list(found.index) == ["sd(Intercept | g)", f"sd(Intercept | {TERM})", RANGE, "sigma"]
    values = found.estimate.to_numpy()
    assert (fit.converged, fit.singular, fit.n_params, fit.ranges[TERM]) == (True, False, 6, values[2])
    assert_allclose(fit.loglik, gaussian_loglik(data, kernel, values, fit.reml), atol=1e-7)
    gradient, hessian = derivatives(
        lambda logs: gaussian_loglik(data, kernel, np.exp(logs), fit.reml), np.log(values)
    )
    assert_allclose(gradient, 0, atol=1e-3)
    assert_allclose(found.se / values, np.sqrt(np.diag(np.linalg.inv(-hessian))), 1e-3)

    noise = np.full(60, values[3] ** 2)
    V = between(data, data, kernel, *values[:3]) + np.diag(noise)
    scores = np.linalg.solve(V, data.z - fixed(data) @ fit.coef)
    effects = fit.ranef[TERM].reset_index().assign(g=-1)
    assert_allclose(effects.Intercept, between(effects, data, kernel, *values[:3]) @ scores, atol=1e-4)
    mean, variance = kriging(fit, kernel, values[:3], noise, scores)
    predicted = fit.predict(new_rows(), interval="prediction")
    assert_allclose(predicted.estimate, mean, atol=1e-4)
    assert_allclose(predicted.se**2, variance + values[3] ** 2, 1e-4)


def test_the_summary_and_a_saved_fit_have_the_range(tmp_path):
    fit = linear()
    (lower, upper), (estimate, se) = fit.confint(parameters=RANGE).iloc[0], fit.varcorr_se().loc[RANGE]
    assert_allclose([lower, upper], estimate * np.exp(np.array([-1, 1]) * 1.959964 * se / estimate), 1e-6)
    assert f"{upper:.4g}" in next(line for line in str(fit.summary()).splitlines() if RANGE in line)
    fit.save(tmp_path / "fit")
    again = jglmm.load(tmp_path / "fit")
    assert again.ranges.equals(fit.ranges)
    assert_allclose(again.predict(new_rows()), fit.predict(new_rows()), 1e-12)
    assert np.isnan(fit.predict(new_rows().assign(x=[np.nan, 1, 2, 3, 4]))).tolist() == [True, *[False] * 4]


def test_what_cannot_be_fitted_is_refused():
    data, count = table(), places.MOST_PLACES + 1
    many = pd.DataFrame({"x": np.arange(count), "z": np.arange(count) % 7})
    with pytest.raises(jglmm.InputError, match=r"10,001 distinct places.*Round the coordinates"):
        jglmm.fit("z ~ spatial(x)", many)
    with pytest.raises(jglmm.InputError, match="at least three"):
        jglmm.fit("z ~ spatial(x)", data.assign(x=data.g % 2))
    with pytest.raises(jglmm.InputError, match="finite number above zero"):
        jglmm.fit("z ~ spatial(x, y)", data, start={"ranges": -1})
    with pytest.raises(jglmm.InputError, match="needs its range"):
        jglmm.simulate("z ~ spatial(x, y)", data, coef=[0], varcorr={TERM: 1}, dispersion=1)
    with pytest.raises(jglmm.InputError, match="belongs to a term such as spatial"):
        jglmm.simulate("z ~ w", data, coef=[0, 1], dispersion=1, ranges=2)


@pytest.mark.exhaustive
def test_a_poisson_fit_is_laplaces_maximum_and_kriges():
    data, kernel = table(), "matern52"
    fit = jglmm.fit(f"k ~ w + (1 | g) + spatial(x, y, kernel='{kernel}')", data, "poisson")
    values = fit.varcorr_se().estimate.to_numpy()
    value, weights, scores = poisson_laplace(data, kernel, fit.coef, values)
    assert_allclose(fit.loglik, value, atol=1e-7)
    at = np.append(fit.coef, np.log(values))
    gradient, hessian = derivatives(lambda x: poisson_laplace(data, kernel, x[:2], np.exp(x[2:]))[0], at)
    assert_allclose(gradient, 0, atol=1e-3)
    assert_allclose([*fit.se, *fit.varcorr_se().se / values], np.sqrt(np.diag(np.linalg.inv(-hessian))), 1e-3)
    mean, variance = kriging(fit, kernel, values, 1 / weights, scores)
    predicted = fit.predict(new_rows(), scale="link", interval="confidence")
    assert_allclose(predicted.estimate, mean, atol=1e-4)
    assert_allclose(predicted.se**2, variance, 1e-4)


@pytest.mark.exhaustive
def test_units_and_origins_of_the_coordinates_do_not_matter():
    fit, data = linear(), table()
    moved = jglmm.fit(fit.formula, data.assign(x=5e5 + 1e3 * data.x, y=-4e6 - 1e3 * data.y))
    assert_allclose(moved.loglik, fit.loglik, atol=1e-6)
    assert_allclose(moved.ranges, 1e3 * fit.ranges, 1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("axes", [("x",), ("x", "y", "h")])
def test_one_or_three_coordinates(axes):
    data = table().assign(h=lambda d: d.x * d.y / 20, x=lambda d: d.x + d.y * (len(axes) == 1) / 9)
    data["z"] += np.sin(data.x)
    fit = jglmm.fit(f"z ~ w + (1 | g) + spatial({', '.join(axes)})", data, reml=False, start={"ranges": 1})
    values = fit.varcorr_se().estimate.to_numpy()
    assert_allclose(fit.loglik, gaussian_loglik(data, "exponential", values, False, axes), atol=1e-7)


@pytest.mark.exhaustive
def test_the_profile_limits_of_the_range_are_where_the_deviance_has_risen():
    fit, data = linear(), table()
    logs = np.log(fit.varcorr_se().estimate.to_numpy())
    best = optimize.minimize(lambda x: -gaussian_loglik(data, "gaussian", np.exp(x), False), logs)
    limits = fit.confint(parameters=RANGE, method="profile").iloc[0]
    assert limits.lower < np.exp(best.x[2]) < limits.upper
    for limit in limits:
        held = optimize.minimize(
            lambda x, limit=limit: -gaussian_loglik(data, "gaussian", np.insert(np.exp(x), 2, limit), False),
            np.delete(best.x, 2),
        )
        assert_allclose(2 * (held.fun - best.fun), 3.841459, atol=5e-3)


def grid(values):
    """Two rows at each place of a square of 6 by 5."""
    x, y = np.tile(np.divmod(np.arange(30), 5), 2)
    noise = np.random.default_rng(1).normal(size=30)
    return table().assign(x=x, y=y, z=values(x, y) + 0.3 * np.append(noise, -noise))


@pytest.mark.exhaustive
def test_a_range_at_an_end_is_flagged():
    with pytest.warns(jglmm.ConvergenceWarning, match="runs to infinity"):
        trend = jglmm.fit("z ~ w + spatial(x, y)", grid(lambda x, y: x + y))
    with pytest.warns(jglmm.ConvergenceWarning, match="runs to zero"):
        chequered = jglmm.fit("z ~ w + spatial(x, y)", grid(lambda x, y: (x + y) % 2 * 2.0))
    flat = jglmm.fit("z ~ w + spatial(x, y)", grid(lambda x, y: 0.0))
    for fit, limits in ((trend, [np.nan, np.inf]), (chequered, [0, np.nan]), (flat, [np.nan, np.nan])):
        assert fit.converged
        assert fit.singular
        assert np.isnan(fit.varcorr_se().se[RANGE])
        assert_allclose(fit.confint(parameters=RANGE).iloc[0], limits)
    assert np.isnan(flat.ranges[TERM])
    sd, length, sigma = trend.varcorr_se().estimate
    dense = gaussian_loglik(grid(lambda x, y: x + y), "exponential", [0, sd, length, sigma])
    assert_allclose(trend.loglik, dense, atol=1e-4)


@pytest.mark.exhaustive
def test_a_nugget_of_zero_leaves_the_likelihood_exact():
    data = grid(lambda x, y: 0.0).head(30).assign(z=lambda d: np.sin(d.x) + np.cos(d.y))
    with pytest.warns(jglmm.ConvergenceWarning, match="residual variance runs to zero"):
        fit = jglmm.fit("z ~ w + spatial(x, y)", data, reml=False)
    values = [0, fit.varcorr[TERM].iloc[0, 0] ** 0.5, fit.ranges[TERM], 0]
    assert_allclose(fit.loglik, gaussian_loglik(data, "exponential", values, False), atol=1e-5)


@pytest.mark.exhaustive
def test_draws_have_the_kernels_covariance():
    data, formula = table(), linear().formula
    truth = {"coef": [0, 0], "varcorr": {"g": 0.25, TERM: 1.0}, "dispersion": 0.16, "ranges": 3.0}
    draws = jglmm.simulate(formula, data, **truth, n=20_000)
    wanted = between(data, data, "gaussian", 0.5, 1.0, 3.0) + 0.16 * np.eye(60)
    assert_allclose(np.cov(draws.T), wanted, atol=0.07)


@pytest.mark.exhaustive
def test_each_table_of_a_batch_has_its_own_places():
    data, single = table(), linear()
    fits = jglmm.fit_many(single.formula, [data, data.assign(x=100 * data.x, y=100 * data.y)])
    assert_allclose(fits.loglik, single.loglik, atol=1e-6)
    assert_allclose(fits.ranges[TERM], np.array([1, 100]) * single.ranges[TERM], 1e-3)
    assert_allclose(fits.coef_table().loc[1, "df"], single.coef_table()["df"], 1e-3)


@pytest.mark.exhaustive
def test_the_test_of_a_spatial_term_has_no_chi_square():
    """The range is not identified without the term."""
    found = jglmm.compare(jglmm.fit("z ~ w + (1 | g)", table()), linear())
    assert (found.df.iloc[1], found.reference.iloc[1]) == (2, "bootstrap only")
    assert np.isnan(found.p_value.iloc[1])


@pytest.mark.exhaustive
def test_the_core_likelihood_is_differentiable_in_the_range():
    fit, data = linear(), table()
    values = fit.varcorr_se().estimate.to_numpy()

    def dense(logs):
        V = between(data, data, "gaussian", *values[:2], np.exp(-logs[0])) + values[3] ** 2 * np.eye(60)
        left = data.z - fixed(data) @ fit.coef
        return -0.5 * (np.linalg.slogdet(2 * np.pi * V)[1] + left @ np.linalg.solve(V, left))

    params = fit.params._replace(theta=np.append(fit.params.theta[:-1], -1.5))
    with jax.enable_x64():
        value, gradient = jax.value_and_grad(jglmm.core.loglik)(params, fit.design)
    assert_allclose(value, dense([-1.5]), atol=1e-6)
    assert_allclose(gradient.theta[-1], derivatives(dense, np.array([-1.5]))[0][0], 1e-5)
