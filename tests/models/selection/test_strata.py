"""The extended BIC's price of terms that the groups inform, against closed forms and dense matrices."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import comb

import jglmm

ROWS = 160


def table(levels=20, spread=1.0):
    """x and the factor f vary within the groups, and u, v and the factor k between them."""
    rng, g = np.random.default_rng(0), np.arange(ROWS) % levels
    (u, v, a, b), (x, noise) = rng.normal(size=(4, levels))[:, g], rng.normal(size=(2, ROWS))
    f, k = np.array(["a", "b"])[np.arange(ROWS) // levels % 2], g % 3
    y = 3 * (x + u + v + k) + spread * (a + b * x) + noise
    columns = {"x": x, "u": u + 1e3, "v": v / 1e4, "f": f, "k": np.array(["a", "b", "c"])[k], "g": g, "y": y}
    return pd.DataFrame(columns)


def charged(formula, data, **options):
    """What the extended BIC adds to BIC for the model with every term, and that model's fit."""
    found = jglmm.select(formula, data, lambdas=1e-4, **options)
    row = found.path.iloc[0]
    return row["ebic"] - row["bic"], found.fit


def balanced_size(fit, levels):
    variance = fit.varcorr["g"].iloc[0, 0]
    return ROWS / (1 + (ROWS / levels - 1) * variance / (variance + fit.sigma**2))


def dense_size(fit, Z, g, direction):
    """The share of an effect's variance that is predictable, by dense matrices, mixes levels and rows."""
    G, levels = fit.varcorr["g"].to_numpy(), np.unique(g)
    own = [Z[g == level] for level in levels]
    seen = np.mean([z.T @ np.linalg.solve(z @ G @ z.T + fit.sigma**2 * np.eye(len(z)), z) for z in own], 0)
    share = direction @ G @ seen @ G @ direction / (direction @ G @ direction)
    return share * len(levels) + (1 - share) * len(g)


@pytest.mark.parametrize("levels", [5, 20])
def test_a_covariate_of_the_groups_pays_for_its_effective_size_and_its_few_degrees_of_freedom(levels):
    extra, fit = charged("y ~ x + u + (1 | g)", table(levels))
    factor = levels / (levels - 2.5)
    price = factor * np.log(balanced_size(fit, levels)) + (factor - 1) * 2 * np.log(2)
    assert_allclose(extra, price - np.log(ROWS), atol=1e-4)


def test_unpenalised_terms_and_each_column_of_a_factor_use_up_degrees_of_freedom():
    extra, fit = charged("y ~ v + x + k + (1 | g)", table(), unpenalised="v")
    factors = np.array([20 / 16.5, 20 / 15.5])
    price = factors.sum() * np.log(balanced_size(fit, 20)) + (factors - 1).sum() * np.log(2)
    assert_allclose(extra, price - 2 * np.log(ROWS), atol=1e-4)


def test_the_multiplicity_is_scaled_too():
    extra, fit = charged("y ~ x + u + v + (1 | g)", table())
    factors = np.array([20 / 17.5, 20 / 16.5])
    price = factors.sum() * np.log(balanced_size(fit, 20)) + (factors - 1).sum() * np.log(comb(3, 2))
    assert_allclose(extra, price - 2 * np.log(ROWS), atol=1e-4)


def test_without_a_variance_the_rows_count():
    data = table()
    data["y"] -= data.groupby("g")["y"].transform("mean") - data["u"]
    extra, fit = charged("y ~ u + (1 | g)", data)
    assert fit.singular
    assert_allclose(extra, (20 / 17.5 - 1) * np.log(ROWS), atol=1e-4)


@pytest.mark.parametrize("left", [4, 10, 87])
def test_the_factor_gives_the_exact_statistic_the_tail_of_a_chi_square(left):
    """With equal groups, the likelihood ratio is m log(1 + t²/ν)."""
    for price in (3.0, 6.0, 9.0):
        limit = left * np.expm1(price / (left - 0.5))
        assert 0.8 < stats.f.sf(limit, 1, left) / stats.chi2.sf(price, 1) <= 1


def test_as_many_covariates_as_groups_have_a_finite_price():
    with pytest.warns(jglmm.ConvergenceWarning, match="do not determine"):
        extra, _ = charged("y ~ x + u + v + k + (1 | g)", table(5))
    assert 10 * np.log(5) < extra < np.inf


def test_a_slope_that_varies_by_group_is_informed_by_the_groups():
    data = table().iloc[:-7]
    extra, fit = charged("y ~ x + u + v + k + (x | g)", data, unpenalised=["u", "v", "k"])
    size = dense_size(fit, np.c_[np.ones(len(data)), data["x"]], data["g"].to_numpy(), np.array([0, 1]))
    assert_allclose(extra, 20 / 18.5 * np.log(size) - np.log(len(data)), atol=1e-4)


def test_effects_by_level_of_a_factor_add_up_to_an_intercept():
    data = table()
    extra, fit = charged("y ~ x + u + (0 + f | g)", data, unpenalised="x")
    size = dense_size(fit, pd.get_dummies(data["f"]).to_numpy(float), data["g"].to_numpy(), np.ones(2))
    assert_allclose(extra, 20 / 17.5 * np.log(size) - np.log(ROWS), atol=1e-4)


@pytest.mark.exhaustive
def test_a_covariate_belongs_to_the_coarsest_factor_that_mimics_it():
    data = table().assign(h=np.arange(ROWS) % 40)
    data["y"] += np.random.default_rng(1).normal(size=40)[data["h"]]
    for random in ("(1 | h) + (1 | g)", "(1 | g) + (1 | h)"):
        extra, fit = charged(f"y ~ x + u + {random}", data, unpenalised="x")
        g, h = (fit.varcorr[name].iloc[0, 0] for name in "gh")
        share = g / (g + h / 2 + fit.sigma**2 / 8)
        assert_allclose(extra, 20 / 17.5 * np.log(ROWS - 140 * share) - np.log(ROWS), atol=1e-4)


@pytest.mark.exhaustive
def test_each_response_has_its_own_strata_in_its_own_units():
    data = table()
    data["z"] = 1e4 * (data["x"] + data["u"] + np.random.default_rng(1).normal(size=ROWS) + data["g"] % 4)
    extra, fit = charged(["y ~ x + (1 | g)", "z ~ x + u + (1 | g)"], data, unpenalised="z:x")
    share = (fit.ranef["g"].iloc[:, 1] ** 2).mean() / fit.varcorr["g"].iloc[1, 1]
    price = np.log(ROWS) + 20 / 17.5 * np.log(ROWS - 140 * share) + (20 / 17.5 - 1) * 2 * np.log(2)
    assert_allclose(extra, price - 2 * np.log(2 * ROWS), atol=1e-4)


@pytest.mark.exhaustive
def test_a_generalised_model_takes_the_share_from_its_modes():
    data = table()
    data["y"] = np.random.default_rng(1).poisson(np.exp(data["y"] / 8))
    extra, fit = charged("y ~ u + (1 | g)", data, family="poisson")
    share = (fit.ranef["g"].iloc[:, 0] ** 2).mean() / fit.varcorr["g"].iloc[0, 0]
    assert_allclose(extra, 20 / 17.5 * np.log(ROWS - 140 * share) - np.log(ROWS), atol=1e-4)
