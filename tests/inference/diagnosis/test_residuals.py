"""Residuals, against lme4 and against exact distribution functions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jglmm
from jglmm.inference.prediction import host_families

SLEEP, CBPP = jglmm.datasets.load("sleepstudy"), jglmm.datasets.load("cbpp")


@pytest.fixture(scope="module")
def cbpp():
    return jglmm.fit("cbind(incidence, size - incidence) ~ period + (1 | herd)", CBPP, "binomial")


@pytest.fixture(scope="module")
def weighted():
    data = SLEEP.assign(w=SLEEP.Days % 4, Reaction=SLEEP.Reaction.mask(SLEEP.index == 5))
    return jglmm.fit("Reaction ~ Days + (Days | Subject)", data, weights="w"), data[data.w > 0].dropna()


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("response", [-0.16535050, -0.08402875, -0.02904814]),
        ("pearson", [-1.33986163, -0.67726405, -0.66989379]),
        ("deviance", [-1.43803187, -0.93685803, -0.94039977]),
    ],
)
def test_binomial_residuals_match_lme4(cbpp, kind, expected):
    # lme4 1.1-31, with tolPwrss=1e-13.
    assert_allclose(cbpp.residuals(kind).iloc[[0, 3, 55]], expected, rtol=1e-4)


def test_gaussian_residuals_with_weights_and_dropped_rows(weighted):
    fit, used = weighted
    assert fit.residuals().index.equals(used.index)
    assert_allclose(fit.residuals(), used.Reaction - fit.fitted)
    for kind, unit in (("pearson", 1), ("deviance", 1), ("quantile", fit.sigma)):
        assert_allclose(fit.residuals(kind) * unit, fit.residuals() * np.sqrt(used.w), rtol=1e-6)


def test_exact_quantile_residuals_are_spread_over_each_step(cbpp):
    low, high = (stats.binom.cdf(CBPP.incidence - shift, CBPP["size"], cbpp.fitted) for shift in (1, 0))
    places = (special.ndtr([cbpp.residuals("quantile", seed=seed) for seed in range(20)]) - low) / (
        high - low
    )
    assert ((places > 0) & (places < 1)).all()
    assert stats.kstest(places.ravel(), "uniform").pvalue > 0.01


def test_simulated_ranks_estimate_the_distribution_function(cbpp):
    low, high = (stats.binom.cdf(CBPP.incidence - shift, CBPP["size"], cbpp.fitted) for shift in (1, 0))
    found = special.ndtr(cbpp.residuals("quantile", n=5000, seed=1))
    assert_allclose(found, np.clip(found, low, high), atol=0.025)
    assert stats.kstest((found - low) / (high - low), "uniform").pvalue > 0.01


def test_new_effects_give_the_marginal_distribution(weighted):
    fit, used = weighted
    X = np.c_[np.ones(len(used)), used.Days]
    variance = np.diag(X @ fit.varcorr["Subject"].to_numpy() @ X.T) + fit.dispersion / used.w
    expected = stats.norm.cdf(used.Reaction, X @ fit.coef, np.sqrt(variance))
    assert_allclose(
        special.ndtr(fit.residuals("quantile", random="marginal", n=20_000)), expected, atol=0.014
    )


def test_memory_does_not_grow_with_the_replicates(weighted, monkeypatch):
    sizes, draw = [], host_families.draw
    monkeypatch.setattr(host_families, "draw", lambda *given: sizes.append(given[2].size) or draw(*given))
    weighted[0].residuals("quantile", n=5000)
    assert sum(sizes) == 5000 * weighted[0].nobs
    assert max(sizes) <= 8 * host_families.BLOCK


@pytest.mark.parametrize("options", [{}, {"n": 50}, {"n": 50, "random": "marginal"}])
def test_a_seed_fixes_the_residuals(cbpp, options):
    first, again, other = (cbpp.residuals("quantile", seed=seed, **options) for seed in (None, 0, 1))
    assert np.isfinite(first).all()
    assert first.equals(again)
    assert not first.equals(other)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("working", {}, "Unknown kind"),
        ("pearson", {"seed": 1}, "apply to quantile residuals"),
        ("response", {"random": "marginal"}, "apply to quantile residuals"),
        ("quantile", {"random": False}, "random must be"),
        ("quantile", {"n": 0}, "n must be"),
        ("quantile", {"seed": 0.5}, "seed must be"),
    ],
)
def test_bad_options(cbpp, kind, options, message):
    with pytest.raises(jglmm.InputError, match=message):
        cbpp.residuals(kind, **options)
