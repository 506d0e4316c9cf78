"""R² and the intraclass correlation, against their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jglmm
from tests.small_samples import Dense, cbpp, fitted, table


def test_shares_of_a_linear_model_come_from_the_diagonal_of_its_covariance():
    fit = fitted("crossed")
    dense = Dense(fit, table())
    a, *b, residual = (value * np.diag(G).mean() for value, G in zip(dense.phi, dense.G, strict=True))
    fixed, random = np.var(dense.X @ dense.beta, ddof=1), a + sum(b)
    assert_allclose(fit.r2(), np.array([fixed, fixed + random]) / (fixed + random + residual), rtol=1e-6)
    assert_allclose([fit.icc(), fit.icc("a")], np.array([random, a]) / (random + residual))


def test_the_icc_of_a_balanced_design_is_that_of_the_mean_squares():
    data = jglmm.datasets.load("Dyestuff")
    groups = data.groupby("Batch", observed=True)["Yield"]
    between, within = 5 * groups.mean().var(), groups.var().mean()
    expected = (between - within) / (between + 4 * within)
    assert jglmm.fit("Yield ~ 1 + (1 | Batch)", data).icc() == pytest.approx(expected, rel=1e-5)


def test_a_logit_has_the_logistic_variance():
    variance = cbpp().varcorr["herd"].iloc[0, 0]
    assert cbpp().icc() == pytest.approx(variance / (variance + np.pi**2 / 3))


def test_a_log_link_has_the_lognormal_variance_and_counts_an_effect_a_row_as_residual():
    data = jglmm.datasets.load("cbpp").assign(row=range(56))
    fit = jglmm.fit("incidence ~ factor(period) + (1 | row)", data, "poisson")
    fixed = fit.predict(random=False, scale="link").var()
    residual = np.log(1 + 1 / data["incidence"].mean()) + fit.varcorr["row"].iloc[0, 0]
    assert_allclose(fit.r2(), fixed / (fixed + residual))


@pytest.mark.parametrize(("bar", "expected"), [("|", [0.278651, 0.799220]), ("||", [0.282981, 0.796522])])
def test_slopes_agree_with_performance(bar, expected):
    """performance 0.10.2, from lmer for | and from glmmTMB for ||."""
    fit = jglmm.fit(f"Reaction ~ Days + (Days {bar} Subject)", jglmm.datasets.load("sleepstudy"))
    assert_allclose(fit.r2(), expected, rtol=1e-4)


def test_counts_differ_from_performance_only_in_the_mean():
    """Its variances of the fixed and random effects, with the mean count for its exp(0.4746)."""
    data, fixed, random = jglmm.datasets.load("cbpp"), 0.509695, 0.250189
    total = fixed + random + np.log1p(1 / data["incidence"].mean())
    found = jglmm.fit("incidence ~ factor(period) + (1 | herd)", data, "poisson").r2()
    assert_allclose(found, [fixed / total, (fixed + random) / total], rtol=1e-3)


def test_an_icc_needs_a_grouping_factor():
    with pytest.raises(jglmm.InputError, match="without random terms"):
        jglmm.fit("y ~ x", table()).icc()
    with pytest.raises(jglmm.InputError, match="no grouping factor 'c'"):
        fitted("crossed").icc("c")
