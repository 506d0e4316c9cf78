"""A family's parameter that runs to an end of its range gives the simpler model's fit, and says so."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jglmm

ONE = {"zero_inflation": "~ 1"}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.exhaustive)


@pytest.fixture(scope="module")
def data():
    rng, g, f = np.random.default_rng(0), np.repeat(np.arange(20), 12), np.tile(list("abc"), 80)
    x = rng.normal(size=240)
    eta = 1 + 0.4 * x + 0.5 * rng.normal(size=20)[g]
    even = rng.binomial(np.ceil(2 * np.exp(eta)).astype(int) + 1, 0.5)
    inflated = rng.poisson(np.exp(eta)) * (rng.random(240) > 0.3)
    columns = {
        "even": even,
        "positive": even + 1,
        "none_in_c": np.where(f == "c", even + 1, inflated),
        "zeros_in_c": np.where(f == "c", 0, inflated),
        "ones_in_c": np.where(f == "c", 1, even + 1),
        "flat": eta + rng.uniform(-1, 1, 240),
        "amount": np.exp(eta + 0.6 * rng.normal(size=240)),
        "count": rng.poisson(np.exp(eta)),
        "s": np.rint(10 / (1 + np.exp(1 - eta)) + rng.uniform(-1, 1, 240)).clip(0, 10),
        "binary": rng.binomial(1, 0.5, 240),
        "long": stats.zipf.rvs(1.9, size=240, random_state=1).clip(1, 500),
    }
    return pd.DataFrame({"g": g, "x": x, "f": f, **columns})


@pytest.mark.parametrize(
    ("response", "family", "options", "simpler", "note"),
    [
        ("even", "poisson", ONE, "poisson", "no excess zeros"),
        slow("even", "nbinom1", {}, "poisson", "this is the Poisson fit"),
        slow("positive", "truncated_negbin", {}, "truncated_poisson", "this is the truncated_poisson fit"),
        slow("cbind(s, 10 - s)", "betabinomial", {}, "binomial", "this is the binomial fit"),
        slow("flat", "student", {}, "gaussian", "this is the gaussian fit"),
        slow("amount", "tweedie", {}, "gamma", "this is the gamma fit"),
    ],
)
def test_a_limit_is_the_simpler_model_with_a_note(data, response, family, options, simpler, note):
    formula = f"{response} ~ x + (1 | g)"
    fit = jglmm.fit(formula, data, family, **options)
    limit = jglmm.fit(formula, data, simpler, **({"reml": False} if simpler == "gaussian" else {}))
    assert fit.converged
    assert note in " ".join(str(fit.summary()).split())
    assert_allclose(fit.loglik, limit.loglik, atol=1e-7)
    # A linear model's standard errors take the variances as known.
    assert_allclose(fit.se, limit.se, 2e-3 if simpler == "gaussian" else 1e-5)


@pytest.mark.parametrize(
    ("formula", "family", "options", "simpler", "warning"),
    [
        ("positive ~ x", "poisson", ONE, "poisson", "has no zeros.*Leave zero_inflation out"),
        slow("binary ~ x", "betabinomial", {}, "binomial", "one trial a row"),
        slow(
            "ones_in_c ~ x + f", "truncated_poisson", {}, "truncated_poisson", "in f: the mean before trunc"
        ),
    ],
)
def test_data_that_say_nothing_of_a_parameter_leave_the_others(
    data, formula, family, options, simpler, warning
):
    with pytest.warns(jglmm.ConvergenceWarning, match=warning):
        fit = jglmm.fit(f"{formula} + (1 | g)", data, family, **options)
    limit = jglmm.fit(f"{formula} + (1 | g)", data[data.f != "c"] if "f" in formula else data, simpler)
    assert fit.converged
    assert_allclose(fit.loglik, limit.loglik, atol=1e-7)
    assert_allclose(fit.se[limit.se.index], limit.se, 1e-4)


@pytest.mark.exhaustive
def test_a_level_of_only_zeros_is_as_if_left_out(data):
    formula, family = "zeros_in_c ~ x + f + (1 | g)", "poisson"
    with pytest.warns(jglmm.ConvergenceWarning) as caught:
        fit = jglmm.fit(formula, data, family, zero_inflation="~ f")
    assert sum("only zeros" in str(warning.message) for warning in caught) == 2
    limit = jglmm.fit(formula, data[data.f != "c"], family, zero_inflation="~ f")
    assert fit.converged
    assert_allclose(fit.loglik, limit.loglik, atol=1e-7)
    assert_allclose(fit.se[limit.se.index], limit.se, 1e-3)


@pytest.mark.exhaustive
def test_an_inflation_that_vanishes_in_one_level_is_named(data):
    with pytest.warns(jglmm.ConvergenceWarning, match="zero:f: 80 rows have no excess zeros"):
        fit = jglmm.fit("none_in_c ~ x + (1 | g)", data, "poisson", zero_inflation="~ f")
    held = data.assign(b=1.0 * (data.f == "b"), never=-40.0 * (data.f == "c"))
    limit = jglmm.fit("none_in_c ~ x + (1 | g)", held, "poisson", zero_inflation="~ b + offset(never)")
    assert_allclose(fit.loglik, limit.loglik, atol=1e-7)
    assert_allclose(fit.se, limit.se, 1e-4)


@pytest.mark.exhaustive
def test_counts_take_a_tweedie_power_to_its_lower_bound(data):
    with pytest.warns(jglmm.ConvergenceWarning, match="lower bound of 1.001.*poisson"):
        fit = jglmm.fit("count ~ x + (1 | g)", data, "tweedie")
    limit = jglmm.fit("count ~ x + (1 | g)", data, "poisson")
    assert_allclose([*fit.coef, *fit.se], [*limit.coef, *limit.se], 5e-3)


@pytest.mark.exhaustive
def test_a_truncated_negbin_becomes_the_logarithmic_series(data):
    with pytest.warns(jglmm.ConvergenceWarning, match="logarithmic series") as caught:
        fit = jglmm.fit("long ~ 1", data, "truncated_negbin")
    best = optimize.minimize_scalar(lambda p: -stats.logser.logpmf(data["long"], p).sum(), bounds=(0.5, 1))
    assert len(caught) == 1
    assert_allclose(fit.loglik, -best.fun, atol=1e-4)
    assert_allclose(fit.fitted, data["long"].mean(), 1e-5)


@pytest.mark.parametrize(
    ("response", "family", "options", "message"),
    [
        ("even", "truncated_poisson", {}, "is 0 in .*zero_inflation='~ 1' for a hurdle"),
        ("even", "lognormal", {}, "above zero. For exact zeros, add zero_inflation='~ 1' or use tweedie"),
        ("I(even / 100)", "beta", {}, "For exact zeros, add zero_inflation"),
        ("flat", "inverse_gaussian", {}, "above zero; choose another"),
        ("flat", "tweedie", {}, "from zero up"),
        ("binary", "beta", ONE, "from zero up, and below 1"),
        ("positive", "truncated_poisson", {"method": "pql"}, "truncated_poisson"),
    ],
)
def test_responses_outside_the_support_name_the_cure(data, response, family, options, message):
    with pytest.raises(jglmm.InputError, match=message):
        jglmm.fit(f"{response} ~ x + (1 | g)", data, family, **options)
