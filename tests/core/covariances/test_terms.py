"""Structured terms against the dense likelihood, maximised and differentiated numerically."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

import jglmm
from jglmm.core.covariances import covariance
from jglmm.core.covariances.terms.registry import STRUCTURES
from jglmm.core.runtime.programs import run
from tests import oracles
from tests.dense_terms import Dense, Term, autocorrelations, differences

exhaustive = pytest.mark.exhaustive
pytestmark = pytest.mark.filterwarnings("ignore::jglmm.errors.JglmmWarning")
TRUTHS = {"ar1": [1.5, -0.6], "cs": [1.0, 2.0, 1.5, 0.4], "toep": [1.0, 2.0, 1.5, 0.5, -0.1]}


def table(kind, truth, seed=0, groups=14):
    """Three times f in each of the groups g, mostly twice, crossed with five levels of h."""
    rng = np.random.default_rng(seed)
    g, t, _ = np.indices((groups, 3, 2)).reshape(3, -1)[:, rng.random(6 * groups) > 0.1]
    x, h = rng.normal(size=len(g)), rng.integers(5, size=len(g))
    root = linalg.sqrtm(Term(kind, np.eye(3), g).matrix(np.array(truth)) + 1e-9 * np.eye(3)).real
    y = 1 + x + (rng.normal(size=(groups, 3)) @ root)[g, t] + rng.normal(size=len(g))
    return pd.DataFrame({"y": y, "x": x, "g": g, "h": h, "t": t, "f": pd.Categorical(t)})


def dense(data, kind, reml, *others, **residuals):
    terms = [Term(kind, np.eye(3)[data["t"]], data["g"].to_numpy()), *others]
    return Dense(data["y"].to_numpy(), np.column_stack([data["x"] ** 0, data["x"]]), terms, reml, **residuals)


def check_curvature(fit, model, values, free=slice(None), order=slice(None)):
    """Standard errors and Satterthwaite's df, with the oracle's parameters held unless they are `free`."""

    def at(own):
        whole = values.copy()
        whole[free] = own
        return model.at(model.covariance(whole))

    spread = np.linalg.inv(-oracles.hessian(lambda own: at(own)[0], values[free]))
    errors = np.full(len(values), np.nan)
    errors[free] = np.sqrt(np.diag(spread))
    assert_allclose(fit.varcorr_se()["se"], errors[order], rtol=1e-3)
    slopes = differences(lambda own: np.diag(at(own)[2]), values[free], 1e-5)
    df = 2 * np.diag(at(values[free])[2]) ** 2 / np.diag(slopes.T @ spread @ slopes)
    assert_allclose(fit.coef_table()["df"], df, rtol=1e-3)


def estimates(fit):
    return fit.varcorr_se()["estimate"].to_numpy().copy()


@functools.cache
def fitted(kind, reml):
    data = table(kind, TRUTHS[kind])
    return jglmm.fit(f"y ~ x + {kind}(0 + f | g)", data, reml=reml), dense(data, kind, reml)


@pytest.mark.parametrize(
    ("kind", "reml"),
    [
        ("cs", True),
        pytest.param("ar1", False, marks=exhaustive),
        pytest.param("toep", False, marks=exhaustive),
    ],
)
def test_a_fit_is_the_dense_maximum_and_has_its_curvature(kind, reml):
    fit, model = fitted(kind, reml)
    assert (fit.converged, fit.singular) == (True, False)
    assert_allclose(fit.loglik, model.maximum(2)[0], rtol=0, atol=1e-6)
    assert_allclose(fit.varcorr["g"], model.terms[0].matrix(estimates(fit)[:-1]), rtol=1e-9)
    check_curvature(fit, model, estimates(fit))


def there_and_back(terms, matrix):
    return covariance.from_theta(terms, covariance.to_theta(terms, matrix))


def test_any_toeplitz_matrix_is_found_again_from_its_entries():
    """Also on the boundary, and where zeros for the lags that no two SDs show would give an invalid one."""
    for sd, partial in [
        ([1, 2, 3, 4, 5, 6], [0.5, -0.3, 0.8, 0.1, -0.9]),
        ([1, 2, 3, 4, 5, 6], [0.5, -1, 0, 0, 0]),
        ([1, 0, 0, 4, 0, 6], [0.9, 0.5, 0.2, 0.1, 0.3]),
        ([1, 0, 0, 4, 0, 6], [1, 0, 0, 0, 0]),
        ([0, 0, 0, 0, 0, 0], [0, 0, 0, 0, 0]),
    ]:
        matrix = np.outer(sd, sd) * linalg.toeplitz(autocorrelations(partial))
        assert_allclose(run(there_and_back, matrix, fixed=((STRUCTURES["toep"](6),),)), matrix, atol=1e-6)


@exhaustive
@pytest.mark.parametrize(
    ("kind", "truth", "seed", "held"),
    [
        ("cs", [1.0, 2.0, 1.5, -0.5], 0, {3: -0.5}),
        ("cs", [1.0, 2.0, 1.5, 1.0], 1, {3: 1.0}),
        ("cs", [1.5, 0.0, 1.5, 0.5], 0, {1: 0.0}),
        ("ar1", [1.5, -1.0], 0, {1: -1.0}),
    ],
)
def test_a_boundary_is_reached_exactly_and_held(kind, truth, seed, held):
    data = table(kind, truth, seed)
    fit, model = jglmm.fit(f"y ~ x + {kind}(0 + f | g)", data), dense(data, kind, True)
    values = estimates(fit)
    assert (fit.converged, fit.singular) == (True, True)
    assert_allclose(values[list(held)], list(held.values()), rtol=1e-9)
    assert_allclose(fit.loglik, model.maximum(2)[0], rtol=0, atol=1e-6)
    check_curvature(fit, model, values, np.setdiff1d(range(len(values)), list(held)))


@exhaustive
def test_a_singular_toeplitz_matrix_is_reached():
    data = table("toep", [1.0, 2.0, 1.5, 0.5, -0.5], 2)
    fit = jglmm.fit("y ~ x + toep(0 + f | g)", data, reml=False)
    assert (fit.converged, fit.singular) == (True, True)
    assert np.linalg.matrix_rank(fit.varcorr["g"], tol=1e-12) == 2
    assert_allclose(fit.loglik, dense(data, "toep", False).maximum(2)[0], rtol=0, atol=1e-6)


@exhaustive
def test_a_start_without_variance_is_left():
    fit, data = fitted("cs", True)[0], table("cs", TRUTHS["cs"])
    again = jglmm.fit("y ~ x + cs(0 + f | g)", data, start={"varcorr": {"g": np.zeros((3, 3))}})
    assert_allclose(again.loglik, fit.loglik, rtol=0, atol=1e-7)


@exhaustive
def test_the_highest_of_several_maxima_is_found():
    data = table("cs", [0.0, 0.0, 0.0, 0.0], 6)
    fit, first = (
        jglmm.fit("y ~ x + cs(0 + f | g)", data, start=start) for start in (None, {"dispersion": 1})
    )
    assert first.converged
    assert first.loglik < fit.loglik - 0.01
    assert_allclose(fit.loglik, dense(data, "cs", True).maximum(8)[0], rtol=0, atol=1e-6)


@exhaustive
def test_several_terms_on_crossed_factors_in_any_units():
    data = table("ar1", TRUTHS["ar1"], groups=20)
    rng, g, h = np.random.default_rng(1), data["g"].to_numpy(), data["h"].to_numpy()
    data["u"], data["v"] = rng.normal(1, 1, (2, len(data)))
    data["y"] += rng.normal(size=20)[g] * data["x"]
    data["y"] += (rng.normal(size=(5, 2))[h] * data[["u", "v"]]).sum(axis=1)
    others = Term("diag", data[["x"]].to_numpy(), g), Term("cs", data[["u", "v"]].to_numpy(), h)
    model, formula = (
        dense(data, "ar1", True, *others),
        "y ~ x + cs(0 + u + v | h) + ar1(0 + f | g) + (0 + x | g)",
    )
    fit, (highest, values) = jglmm.fit(formula, data), model.maximum(1)
    assert_allclose(fit.loglik, highest, rtol=0, atol=1e-6)
    check_curvature(fit, model, values, order=[3, 4, 0, 2, 5, 1, 6])
    scaled = jglmm.fit(formula, data.assign(u=1e8 * data["u"], v=1e-6 * data["v"]))
    assert_allclose(scaled.varcorr_se() * np.c_[[1e8, 1e-6, 1, 1, 1, 1, 1]], fit.varcorr_se(), rtol=1e-5)


@exhaustive
def test_with_a_dispersion_formula_and_correlated_residuals():
    data = table("cs", TRUTHS["cs"])
    data["visit"] = data.groupby("g").cumcount()
    x, lag = data["x"].to_numpy(), np.abs(np.subtract.outer(*[data["visit"].to_numpy()] * 2))

    def residual(own):
        sd = np.exp((own[0] + own[1] * x) / 2)
        return np.outer(sd, sd) * own[2] ** lag * np.equal.outer(*[data["g"].to_numpy()] * 2)

    model = dense(data, "cs", True, residual=residual, extra=((-1, 1), (-1, 1), (-0.9, 0.9)))
    fit = jglmm.fit("y ~ x + cs(0 + f | g)", data, dispersion="~ x", correlation="ar1(visit | g)")
    assert_allclose(fit.loglik, model.maximum(2)[0], rtol=0, atol=1e-6)
    check_curvature(fit, model, estimates(fit))


@exhaustive
def test_counts_have_the_maximum_and_curvature_of_laplaces_approximation():
    data = table("ar1", [0.8, 0.5])
    data["y"] = np.random.default_rng(0).poisson(np.exp(0.5 * data["y"]))
    fit, (y, X, (term,), *_) = jglmm.fit("y ~ x + ar1(0 + f | g)", data, "poisson"), dense(data, "ar1", False)
    model = oracles.Model(y, X, {"g": term.codes}, {"g": [term.Z]}, "poisson", "log")

    def loglik(point):
        return model.loglik(point[:2], term.matrix(point[2:]), 1.0)

    point = np.append(fit.coef, estimates(fit))
    assert_allclose(fit.loglik, loglik(point), rtol=0, atol=1e-7)
    assert_allclose(oracles.gradient(loglik, point), 0, atol=1e-4)
    errors = np.sqrt(np.diag(np.linalg.inv(-oracles.hessian(loglik, point))))
    assert_allclose(np.append(fit.se, fit.varcorr_se()["se"]), errors, rtol=1e-3)


@exhaustive
def test_profile_limits_are_where_the_dense_deviance_has_risen_enough():
    fit, model = fitted("toep", False)
    places, values = [0, 3, 4], estimates(fit)
    limits = fit.confint(method="profile", parameters=list(fit.varcorr_se().index[places]))
    sd, first, second = np.diag(limits[["lower", "upper", "lower"]])
    found = [model.maximum(1, {0: sd})[0], model.maximum(1, {3: first})[0]]
    # The second lag bounds the first.
    most = np.sqrt((1 + second) / 2)
    found.append(
        -optimize.minimize(
            lambda rest: -model.at(model.covariance(np.insert(rest, 4, second)))[0],
            np.delete(values, 4),
            bounds=[(0, None)] * 3 + [(-most, most), (0.1, None)],
        ).fun
    )
    assert_allclose(2 * (fit.loglik - np.array(found)), stats.chi2.ppf(0.95, 1), atol=2e-3)


@exhaustive
def test_standard_errors_stay_right_when_one_eigenvalue_dwarfs_the_others():
    """The common effect is then seen without error, so its SD has the error of that of a normal sample."""
    data = table("cs", TRUTHS["cs"])
    data["y"] += 1e5 * np.random.default_rng(0).normal(size=14)[data["g"]]
    sds = jglmm.fit("y ~ x + cs(0 + f | g)", data).varcorr_se().iloc[:3]
    assert_allclose(sds["se"], sds["estimate"] / np.sqrt(2 * 13), rtol=1e-2)


@exhaustive
@pytest.mark.parametrize("kind", ["cs", "ar1"])
def test_a_batch_whose_columns_vary_has_the_single_fits(kind):
    data, rng = table(kind, TRUTHS[kind]), np.random.default_rng(2)
    data[["u", "v", "w"]] = np.eye(3)[data["t"]]
    formula, values = f"y ~ x + {kind}(0 + u + v + w | g)", data["u"].to_numpy() + rng.random((2, len(data)))
    fits = jglmm.fit_many(formula, data, columns={"u": values})
    single = jglmm.fit(formula, data.assign(u=values[1]))
    assert_allclose(fits.loglik[1], single.loglik, rtol=0, atol=1e-6)
    assert_allclose(fits.coef_table("kenward_roger").loc[1], single.coef_table("kenward_roger"), rtol=1e-3)
    assert_allclose(fits.coef_table().loc[1]["df"], single.coef_table()["df"], rtol=1e-3)
