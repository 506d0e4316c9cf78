"""Nonlinear means, against exact likelihoods, SciPy's least squares and nlme."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jglmm
from jglmm import core

ORANGE = jglmm.datasets.load("Orange")
LOGISTIC = "circumference ~ a / (1 + exp((middle - age) / spread))"
PARAMETERS = {"a": "~ 1 + (1 | Tree)", "middle": "~ 1", "spread": "~ 1"}
ROUGH = {"a": 100, "middle": 300, "spread": 100}
exhaustive = pytest.mark.exhaustive


def fit(start=ROUGH, data=ORANGE, formula=LOGISTIC, **options):
    return jglmm.fit(formula, data, **{"parameters": PARAMETERS, "start": start} | options)


@pytest.fixture(scope="module")
def orange():
    return fit()


def exact(a, middle, spread, sd, sigma):
    """The asymptote enters linearly, so each tree's rows are jointly normal."""
    shape = 1 / (1 + np.exp((middle - ORANGE["age"].to_numpy()[:7]) / spread))
    covariance = sd**2 * np.outer(shape, shape) + sigma**2 * np.eye(7)
    return (
        stats.multivariate_normal(a * shape, covariance)
        .logpdf(ORANGE["circumference"].to_numpy().reshape(5, 7))
        .sum()
    )


def estimates(fit):
    return np.array([*fit.coef, np.sqrt(fit.varcorr["Tree"].iloc[0, 0]), fit.sigma])


def test_the_maximum_and_its_curvature_are_the_exact_likelihood_s(orange):
    at = estimates(orange)
    assert orange.loglik == pytest.approx(exact(*at), abs=1e-8)
    assert at[:3] == pytest.approx([192.053151, 727.906326, 348.073046], rel=1e-6)
    steps = np.diag(1e-3 * at)
    hessian = [
        [sum(i * j * exact(*(at + i * u + j * v)) for i in (1, -1) for j in (1, -1)) for u in steps]
        for v in steps
    ] / np.outer(2e-3 * at, 2e-3 * at)
    assert orange.se.to_numpy() == pytest.approx(np.sqrt(np.diag(np.linalg.inv(-hessian)))[:3], rel=1e-3)
    assert str(orange.summary()).startswith("Nonlinear mixed model fitted by maximum likelihood")


@pytest.mark.parametrize(
    "start",
    [
        {"coef": {"a:Intercept": 1000, "middle:Intercept": 3000, "spread:Intercept": 1000}},
        {"coef": [0, 700, 350]},
        {"coef": {"a": 200, "middle": 700, "spread": 5}},
    ],
)
def test_rough_starts_reach_it(orange, start):
    assert fit(start).loglik == pytest.approx(orange.loglik, abs=1e-7)


def test_the_errors_of_predictions_do_not_depend_on_the_origin_of_time(orange):
    data = ORANGE.assign(age=ORANGE["age"] + 1.7e9)
    found = fit(ROUGH | {"middle": 1.7e9 + 300}, data)
    expected = orange.predict(ORANGE, interval="confidence")["se"].to_numpy()
    assert found.predict(data, interval="confidence")["se"].to_numpy() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("length", "time"), [(1e7, 1e-6), (1e-8, 1e8)])
def test_units_do_not_matter(orange, length, time):
    data = ORANGE.assign(circumference=length * ORANGE["circumference"], age=time * ORANGE["age"])
    found = fit({"coef": np.array([*ROUGH.values()]) * [length, time, time]}, data)
    assert estimates(found) / [length, time, time, length, length] == pytest.approx(estimates(orange), 1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": None}, "none for a, middle, spread"),
        ({"start": {"coef": {"a": 200, "middle": 700}}}, "none for spread"),
        ({"start": {"a": 200, "middle": 118, "spread": 0}}, "not finite.* row 0.* spread in start"),
        ({"start": {"a": 200, "middle": 5000, "spread": 10}}, "does not change with middle, spread"),
        ({"start": {"a": 1, "middle": 1, "spread": 1}}, "rank-deficient: middle, spread"),
        ({"formula": [LOGISTIC, "age ~ 1"]}, "parameters= applies to one response"),
        ({"offset": "age"}, "offset= has no meaning"),
        ({"reml": True}, "REML does not serve a model with parameters="),
        ({"family": "quasipoisson"}, "cannot go with the quasipoisson"),
        ({"parameters": PARAMETERS | {"a": 200}}, "A starting value goes into start="),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jglmm.InputError, match=message):
        fit(**options)


def test_a_saved_fit_needs_no_code(orange, tmp_path):
    orange.save(tmp_path / "fit")
    loaded, new = jglmm.load(tmp_path / "fit"), pd.DataFrame({"age": [500, 2000], "Tree": [1, 9]})
    a, middle, spread = orange.coef
    effects = np.array([orange.ranef["Tree"].loc[1, "a:Intercept"], 0])
    assert loaded.formula == LOGISTIC
    np.testing.assert_allclose(loaded.predict(new), (a + effects) / (1 + np.exp((middle - new.age) / spread)))


@exhaustive
def test_profile_limits_and_the_delta_method(orange):
    at, limit = estimates(orange), orange.confint(method="profile").loc["middle:Intercept", "upper"]
    best = optimize.minimize(lambda p: -exact(p[0], limit, *p[1:]), np.delete(at, 1))
    assert 2 * (orange.loglik + best.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.01)
    a, middle, spread = orange.coef
    share = 1 / (1 + np.exp((middle - 900) / spread))
    slope = share * np.array([1, -a * (1 - share) / spread, a * (1 - share) * (middle - 900) / spread**2])
    expected = [a * share, np.sqrt(slope @ orange.vcov @ slope)]
    found = orange.predict({"age": [900]}, random=False, interval="confidence")
    assert found.iloc[0, :2].tolist() == pytest.approx(expected, rel=1e-5)
    means = orange.emmeans("age", at={"age": [900]})
    assert means[["estimate", "se"]].iloc[0].tolist() == pytest.approx(expected, rel=1e-5)


@exhaustive
def test_a_function_from_env(orange, tmp_path):
    env = {"growth": lambda t, top, half, width: top * jax.nn.sigmoid((t - half) / width)}
    found = fit(formula="circumference ~ growth(age, a, middle, width=spread)", env=env)
    assert found.loglik == pytest.approx(orange.loglik, abs=1e-7)
    found.save(tmp_path / "fit")
    np.testing.assert_allclose(jglmm.load(tmp_path / "fit", env=env).predict(ORANGE), orange.fitted, 1e-5)
    with pytest.raises(jglmm.InputError, match="Pass env="):
        jglmm.load(tmp_path / "fit").predict(ORANGE)
    with pytest.raises(jglmm.InputError, match="same functions"):
        jglmm.load(tmp_path / "fit", env={"growth": lambda t, top, half, width: top + 0 * t})
    with pytest.raises(jglmm.InputError, match=r"write it with jax\.numpy"):
        fit(formula="circumference ~ a * own(middle - age / spread)", env={"own": np.tanh})


@exhaustive
def test_terms_on_a_factor_are_correlated_unless_they_have_two_bars():
    found = fit(parameters=PARAMETERS | {"middle": "~ (1 || Tree)", "spread": "~ (1 | Tree)"})
    matrix = found.varcorr["Tree"]
    assert found.n_params == 8
    assert matrix.loc["a:Intercept", "spread:Intercept"] != 0
    assert not matrix["middle:Intercept"].drop("middle:Intercept").any()


@exhaustive
def test_counts_with_a_dose_of_zero_and_a_plateau():
    generator, dose = np.random.default_rng(1), np.tile([0, 0.5, 1, 2, 4, 8, 16], 8)
    data = pd.DataFrame({"dose": dose, "y": generator.poisson(40 * dose**0.8 / (2**0.8 + dose**0.8))})
    options = {
        "parameters": dict.fromkeys(["top", "half", "h"], "~ 1"),
        "start": {"top": 9, "half": 1, "h": 1},
    }
    emax = "y ~ top / (1 + (half / dose)^h)"
    found, used = jglmm.fit(emax, data, "poisson", **options), data[dose > 0]

    def loss(p):
        return -stats.poisson.logpmf(used["y"], p[0] / (1 + (p[1] / used["dose"]) ** p[2])).sum()

    best = optimize.minimize(
        loss, [40, 2, 0.8], method="Nelder-Mead", options={"fatol": 1e-10, "xatol": 1e-7}
    )
    assert [found.loglik, *found.coef] == pytest.approx([-best.fun, *best.x], rel=1e-5)
    with pytest.warns(jglmm.ConvergenceWarning) as caught:
        endless = jglmm.fit(emax, data.assign(y=np.round(3 * dose + 0.02 * dose**3)), "poisson", **options)
    assert not endless.converged
    assert any("half" in str(w.message) and "starting values" in str(w.message) for w in caught)


@exhaustive
def test_batches_give_each_replicate_the_verdict_of_a_single_fit(orange):
    responses = orange.simulate(4)
    responses[0], responses[2] = np.nan, 1000 * responses[2]
    responses[3] = np.exp(ORANGE["age"] / 500) + (ORANGE["age"] > 1500) + 0.01 * np.sin(np.arange(35))
    with pytest.warns(jglmm.ConvergenceWarning):
        fits = jglmm.fit_many(LOGISTIC, ORANGE, responses, parameters=PARAMETERS, start=ROUGH)
    assert fits.converged.tolist() == [False, True, True, False]
    for at in (1, 2):
        alone = fit(data=ORANGE.assign(circumference=responses[at]))
        np.testing.assert_allclose(fits.coef.iloc[at], alone.coef, rtol=1e-5)


@exhaustive
def test_the_likelihood_is_differentiable(orange):
    with jax.enable_x64(True):
        params = orange.params._replace(beta=jnp.array([180.0, 700.0, 330.0]))
        value, slope = jax.jit(jax.value_and_grad(core.loglik))(params, orange.design)
    at, steps = np.append(params.beta, estimates(orange)[3:]), 1e-3 * np.eye(5)[:3]
    assert value == pytest.approx(exact(*at))
    expected = [(exact(*(at + step)) - exact(*(at - step))) / 2e-3 for step in steps]
    np.testing.assert_allclose(slope.beta, expected, rtol=1e-6)
