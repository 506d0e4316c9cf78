"""A user's family with named parameters, against SciPy and against the built-in models."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats as densities
from scipy import optimize, stats

import jglmm

SLEEP = jglmm.datasets.load("sleepstudy")
NORMAL = jglmm.Family(
    densities.norm.logpdf,
    parameters={"mean": "identity", "sd": "log"},
    sample=lambda key, mean, sd: mean + sd * jax.random.normal(key, mean.shape),
    variance_function=lambda mean, sd: sd**2,
    cumulative_function=stats.norm.cdf,
)


def skew_normal(y, xi, omega, alpha):
    z = (y - xi) / omega
    return jnp.log(2 / omega) + densities.norm.logpdf(z) + densities.norm.logcdf(alpha * z)


LINKS = {"xi": "identity", "omega": "log", "alpha": "identity"}
SKEW = jglmm.Family(skew_normal, parameters=LINKS)


@pytest.mark.exhaustive
def test_a_location_and_a_scale_are_the_gaussian_with_a_dispersion_formula(tmp_path):
    formula = "Reaction ~ Days + (1 | Subject)"
    own = jglmm.fit(formula, SLEEP, NORMAL, parameters={"sd": "~ Days"})
    built_in = jglmm.fit(formula, SLEEP, dispersion="~ Days", reml=False)
    assert own.loglik == pytest.approx(built_in.loglik, abs=1e-6)
    assert own.coef.index.tolist() == ["mean:Intercept", "mean:Days", "sd:Intercept", "sd:Days"]
    np.testing.assert_allclose(own.fitted, built_in.fitted, rtol=1e-5)
    sd = own.predict(parameter="sd")
    np.testing.assert_allclose(sd**2, built_in.dispersion, rtol=1e-4)
    for kind in ("pearson", "quantile"):
        np.testing.assert_allclose(own.residuals(kind), (SLEEP["Reaction"] - own.fitted) / sd, atol=1e-6)
    variance = sd**2 + own.varcorr["Subject"].iloc[0, 0]
    assert (own.simulate(400).var(0) / variance).mean() == pytest.approx(1, abs=0.04)
    assert "log(sd) ~ Days" in own.summary()
    own.save(tmp_path / "fit")
    np.testing.assert_allclose(jglmm.load(tmp_path / "fit", family=NORMAL).predict(SLEEP), own.fitted)
    other = jglmm.Family(densities.laplace.logpdf, parameters={"mean": "identity", "sd": "log"})
    with pytest.raises(jglmm.InputError, match="not the one of the saved fit"):
        jglmm.load(tmp_path / "fit", family=other)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("alpha", "unit", "shift"), [(3, 1, 0), (-3, 1e6, 1e9), (-3, 1e-6, 0)])
def test_a_skewness_of_either_sign_is_found_in_any_units(alpha, unit, shift):
    x = np.linspace(-1, 1, 400)
    y = stats.skewnorm.rvs(alpha, 1 + x, np.exp(0.4 * x), random_state=2)
    fit = jglmm.fit("y ~ x", pd.DataFrame({"x": x, "y": shift + unit * y}), SKEW, parameters={"omega": "~ x"})

    def loss(p):
        return -stats.skewnorm.logpdf(y, p[4], p[0] + p[1] * x, np.exp(p[2] + p[3] * x)).sum()

    best = optimize.minimize(loss, [1, 1, 0, 0.4, alpha])
    assert fit.loglik + 400 * np.log(unit) == pytest.approx(-best.fun, abs=1e-5)
    assert fit.coef["alpha:Intercept"] == pytest.approx(best.x[4], rel=1e-3)
    assert "alpha ~ 1" in fit.summary()
    with pytest.raises(jglmm.InputError, match="mean_function="):
        fit.predict()


@pytest.mark.exhaustive
def test_a_nonlinear_first_parameter():
    parameters = {"a": "~ 1 + (1 | Tree)", "middle": "~ 1", "spread": "~ 1"}
    formula, start = (
        "circumference ~ a * plogis((age - middle) / spread)",
        {"a": 100, "middle": 500, "spread": 200},
    )
    fit = jglmm.fit(formula, jglmm.datasets.load("Orange"), NORMAL, parameters=parameters, start=start)
    assert [fit.loglik, np.exp(fit.coef["sd:Intercept"])] == pytest.approx([-131.571885, 7.843012], rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give their links"),
        ({"parameters": ["xi", "omega", "alpha"]}, "dict from each name to its link"),
        ({"parameters": LINKS | {"omega": "exp"}}, "Unknown link 'exp'"),
        ({"parameters": {"xi": "identity", "omega": "log"}}, r"function of \(y, xi, omega\)"),
        ({"parameters": dict(reversed(LINKS.items()))}, "in that order"),
        ({"parameters": LINKS, "sample": lambda xi, omega, alpha: xi}, r"sample must be a function of \(key"),
        ({"parameters": LINKS | {"zero": "logit"}}, "'zero' is taken"),
    ],
)
def test_families_that_are_refused(options, message):
    with pytest.raises(jglmm.InputError, match=message):
        jglmm.Family(skew_normal, **options)


def test_the_right_side_is_the_first_parameter_s_predictor():
    def columns(formula, **parameters):
        return jglmm.design(formula, SLEEP, SKEW, parameters=parameters or None).X.shape[1]

    assert columns("Reaction ~ Days") == columns("Reaction ~ xi", xi="~ Days") == 4
    with pytest.raises(jglmm.InputError, match="parameters= has one too"):
        columns("Reaction ~ Days", xi="~ 1")
    with pytest.raises(jglmm.InputError, match=r"no parameter 'omga'.*'omega'"):
        columns("Reaction ~ Days", omga="~ 1")
