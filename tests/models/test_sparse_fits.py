"""The sparse solver serves all that the dense one does, with the same results."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from dense_linear import indicators
from numpy.testing import assert_allclose

import jglmm

FORMULA = "y ~ x + (1 | worker) + (x | firm)"
COUNTS = "count ~ x + (1 | worker) + (1 | firm)"


@functools.cache
def table(seed=0):
    rng, worker = np.random.default_rng(seed), np.repeat(np.arange(100), 4)
    firm, x = (worker // 3 + (rng.random(400) < 0.15)) % 33, rng.normal(size=400)
    eta = (
        0.3 * x
        + 0.6 * rng.normal(size=100)[worker]
        + (0.6 * rng.normal(size=(33, 2))[firm] * np.c_[x**0, x]).sum(1)
    )
    columns = {"y": eta + 0.7 * rng.normal(size=400), "count": rng.poisson(np.exp(eta))}
    return pd.DataFrame(columns | {"worker": worker, "firm": firm, "x": x})


def both(formula, *arguments, data=None, **options):
    data = table() if data is None else data
    fits = [jglmm.fit(formula, data, *arguments, solver=name, **options) for name in ("sparse", "direct")]
    assert [fit.diagnostics["solver"] for fit in fits] == ["sparse", "crossed"]
    return fits


def agree(fits, member, tolerance=1e-6):
    for own, expected in zip(*(jax.tree.leaves(member(fit)) for fit in fits), strict=True):
        assert_allclose(np.asarray(own, float), np.asarray(expected, float), rtol=tolerance, atol=tolerance)


def estimates(fit):
    return fit.loglik, fit.coef, fit.vcov, fit.varcorr, fit.ranef


def test_a_linear_fit_and_its_inference():
    fits, new = both(FORMULA), table(1).assign(firm=lambda data: data["firm"].to_numpy()[::-1])
    agree(fits, estimates)
    agree(fits, lambda fit: (fit.coef_table(), fit.coef_table(ddf="kenward_roger"), fit.varcorr_se()), 1e-5)
    agree(fits, lambda fit: (fit.ranef_sd, fit.predict(new, interval="prediction")), 1e-5)
    assert "Satterthwaite" in str(fits[0].summary())


def test_a_generalised_fit():
    agree(both(COUNTS, "poisson"), estimates)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "member",
    [
        lambda fit: fit.influence(refit=False).deleted,
        lambda fit: fit.bootstrap(6).coef,
        lambda fit: fit.confint(method="profile", parameters="x"),
    ],
)
def test_what_follows_a_fit(member):
    agree(both(FORMULA), member, 1e-4)


@pytest.mark.exhaustive
def test_the_sandwich_over_regions_that_share_no_level():
    parts = [table(seed).assign(region=seed) for seed in range(4)]
    data = pd.concat(parts, ignore_index=True)
    data = data.assign(worker=data.worker + 100 * data.region, firm=data.firm + 33 * data.region)
    agree(both(FORMULA, data=data), lambda fit: fit.robust_vcov(data["region"]), 1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {"dispersion": "~ x"}),
        (FORMULA, {"method": "em"}),
        (COUNTS, {"family": "poisson", "method": "pql"}),
        (COUNTS, {"family": "poisson", "method": "saem", "tol": 0.1}),
    ],
)
def test_other_models_and_methods(formula, options):
    agree(both(formula, **options), lambda fit: (fit.coef, fit.se, fit.varcorr), 1e-4)


@pytest.mark.exhaustive
def test_second_derivatives_of_an_estimate():
    data = table()

    def derivatives(solver):
        design = jglmm.design("y ~ x + (1 | worker) + (1 | firm)", data, solver=solver)

        def variance(change):
            y = design.y + change @ np.stack([data["x"] ** 2, np.cos(data["firm"])])
            return (jglmm.core.estimate(design.replace(y=y)).params.theta ** 2).sum()

        with jax.enable_x64(True):
            return jax.jit(jax.hessian(variance))(np.zeros(2))

    assert_allclose(derivatives("sparse"), derivatives("direct"), rtol=1e-6)


def diary():
    rng, (s, t) = np.random.default_rng(2), (index.ravel() for index in np.indices((8, 36)))
    data = pd.DataFrame({"s": s, "t": t, "day": s * 12 + t // 3, "x": rng.normal(size=len(s))})
    return data.assign(
        y=np.linalg.cholesky(diary_covariance(data, 0.5, 0.5, 1.0, 0.5)) @ rng.normal(size=len(s))
    )


def diary_covariance(data, subject, day, residual, rho):
    same = {name: indicators(data[name]) @ indicators(data[name]).T for name in ("s", "day")}
    lags = np.abs(data["t"].to_numpy()[:, None] - data["t"].to_numpy())
    return same["s"] * (subject + residual * rho**lags) + day * same["day"]


def dense_loglik(data, beta, *variances):
    matrix, residual = diary_covariance(data, *variances), data["y"] - beta[0] - beta[1] * data["x"]
    return -0.5 * (np.linalg.slogdet(2 * np.pi * matrix)[1] + residual @ np.linalg.solve(matrix, residual))


@pytest.mark.parametrize(
    "random", ["(1 | s) + (1 | day)", pytest.param("(1 | day)", marks=pytest.mark.exhaustive)]
)
def test_days_within_a_series_give_the_dense_likelihood(random):
    """A replicate that lacks a whole day makes the days around it adjacent."""
    data, options = diary(), {"correlation": "ar1(t | s)", "reml": False, "solver": "sparse"}
    fit = jglmm.fit(f"y ~ x + {random}", data, **options)
    variances = [fit.varcorr[name].iloc[0, 0] if name in fit.varcorr else 0.0 for name in ("s", "day")]
    assert fit.diagnostics["solver"] == "sparse"
    assert fit.loglik == pytest.approx(
        dense_loglik(data, fit.coef.to_numpy(), *variances, fit.dispersion, fit.correlation), abs=1e-8
    )
    assert fit.loglik == pytest.approx(
        jglmm.fit(f"y ~ x + {random}", data, **options | {"solver": "direct"}).loglik, abs=1e-7
    )

    kept = ~data["day"].isin([3, 4, 17])
    fits = jglmm.fit_many(f"y ~ x + {random}", data, data[["y"]].where(kept), **options)
    variances = [fits.varcorr[name][0, 0, 0] if name in fits.varcorr else 0.0 for name in ("s", "day")]
    found = fits.coef.to_numpy()[0], *variances, fits.dispersion.iloc[0], fits.correlation.iloc[0]
    assert fits.loglik.iloc[0] == pytest.approx(dense_loglik(data[kept], *found), abs=1e-8)
