"""What a fit says of its structured terms. The expected values are those of glmmTMB 1.1.5."""

import functools
import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jglmm
from jglmm.inference.diagnosis import identification
from jglmm.inference.uncertainty.information import variance_parameters
from jglmm.specification.building import build_model

MACHINES = jglmm.datasets.load("Machines")
EPIL = jglmm.datasets.load("epil").assign(t=lambda d: pd.Categorical(d.period))
SALAMANDERS = jglmm.datasets.load("Salamanders").assign(t=lambda d: pd.Categorical(d["sample"]))


@functools.cache
def machines(kind, reml=False):
    return jglmm.fit(f"score ~ Machine + {kind}(0 + Machine | Worker)", MACHINES, reml=reml)


@functools.cache
def seizures(kind):
    return jglmm.fit(f"y ~ lbase + trt + {kind}(0 + t | subject)", EPIL, "poisson")


def test_compound_symmetry_has_glmmtmbs_estimates_and_intervals():
    fit = machines("cs")
    labels = [*(f"sd(Machine[{level}] | Worker)" for level in "ABC"), "cor(Machine | Worker)"]
    assert (fit.n_params, list(fit.varcorr_se().index)) == (8, [*labels, "sigma"])
    assert_allclose(fit.loglik, -108.749297, atol=1e-5)
    assert_allclose(fit.varcorr_se().estimate[labels], [3.748165, 7.686359, 4.065303, 0.738086], 1e-4)
    limits = [[2.100597, 6.687976], [4.394337, 13.444603], [2.276706, 7.259037], [0.298559, 0.927282]]
    assert_allclose(fit.confint(parameters=labels), limits, 1e-4)
    assert "cor(Machine | Worker) 0.7381 0.2986 0.9273" in " ".join(str(fit.summary()).split())


@pytest.mark.exhaustive
def test_reml_and_a_test_of_the_correlation():
    assert_allclose(machines("cs", reml=True).loglik, -104.610221, atol=1e-5)
    row, statistic = jglmm.compare(machines("cs"), machines("diag")).iloc[1], 2 * (113.812830 - 108.749297)
    assert_allclose([row["statistic"], row["p_value"]], [statistic, stats.chi2.sf(statistic, 1)], 1e-4)


@pytest.mark.exhaustive
def test_a_latent_series():
    fit = seizures("ar1")
    assert list(fit.varcorr_se().index) == ["sd(t | subject)", "cor(t | subject)"]
    assert_allclose(fit.varcorr["subject"].iloc[0], 0.595804**2 * 0.695504 ** np.arange(4), 1e-4)
    assert_allclose(fit.confint().loc["sd(t | subject)"], [0.503200, 0.705449], 1e-4)
    assert "t (4 effects)" in fit.summary()
    # These are from its method "uniroot".
    limits = [[0.505432, 0.710775], [0.528230, 0.822167]]
    assert_allclose(fit.confint("profile", parameters="variance"), limits, 1e-3)
    for start in (fit.params, {"varcorr": {"subject": np.ones((4, 4))}}):
        assert_allclose(jglmm.fit(fit.formula, EPIL, "poisson", start=start).loglik, -628.439652, atol=1e-5)


@pytest.mark.exhaustive
def test_an_unused_time_counts_as_rows_without_weight_do_in_glmmtmb():
    fit = jglmm.fit("y ~ lbase + trt + ar1(0 + t | subject)", EPIL[EPIL.period != 3], "poisson")
    assert_allclose([fit.loglik, *fit.varcorr_se().estimate], [-471.637469, 0.553617, 0.781514], atol=2e-5)


@pytest.mark.exhaustive
def test_a_toeplitz_term_has_a_correlation_a_lag():
    table = seizures("toep").varcorr_se().loc[[f"cor(t, lag {lag} | subject)" for lag in (1, 2, 3)]]
    assert_allclose(table.estimate, [0.713147, 0.605625, 0.665000], 1e-4)
    # Its intervals are symmetric in r / sqrt(1 - r^2).
    limits = np.array([[0.472366, 0.831826], [0.301040, 0.769909], [0.105013, 0.858653]])
    errors = np.diff(limits / np.sqrt(1 - limits**2)).ravel() / (2 * stats.norm.ppf(0.975))
    assert_allclose(table.se, errors * (1 - table.estimate**2) ** 1.5, 1e-3)
    assert jglmm.compare(seizures("ar1"), seizures("toep")).reference.iloc[1] == "chi2(5)"


@pytest.mark.exhaustive
def test_a_series_in_the_zero_inflation_reaches_its_boundary():
    fit = jglmm.fit("count ~ mined + spp", SALAMANDERS, "poisson", zero_inflation="~ ar1(0 + t | site)")
    assert fit.singular
    assert_allclose(fit.loglik, -900.832784, atol=1e-4)
    assert_allclose(fit.confint(parameters="variance"), [[1.022864, 2.246940], [math.nan, 1]], 1e-3)


@pytest.mark.exhaustive
def test_a_bound_that_cannot_decide_gives_no_p_value():
    generator, rows = np.random.default_rng(1), np.arange(320)
    data = pd.DataFrame({"g": rows // 8, "t": pd.Categorical(rows % 8), "y": generator.normal(size=320)})
    data["y"] += 0.65 * generator.normal(size=40)[data.g]
    fits = (jglmm.fit(f"y ~ {terms}", data, dispersion=1) for terms in ("1", "cs(0 + t | g)"))
    row = jglmm.compare(*fits).iloc[1]
    assert stats.chi2.isf(0.05, 9) < row["statistic"] < stats.chi2.isf(0.05, 35)
    assert (row["df"], row["reference"], math.isnan(row["p_value"])) == (9, "bootstrap only", True)


def _unknown(terms, times):
    return identification.messages(build_model(f"y ~ {terms}", EPIL[EPIL.period.isin(times)], "gaussian"))


def test_one_row_a_cell_leaves_no_room_for_the_residual():
    (message,) = _unknown("us(0 + t | subject)", [1, 2, 3, 4])
    assert "correlation='us(t | subject)' with dispersion='~ t'" in message


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("kind", "times", "flat"),
    [("ar1", [1, 2], True), ("ar1", [1, 2, 3], False), ("cs", [1, 2], True), ("toep", [1, 2, 4], True)],
)
def test_a_structure_needs_as_many_moments_as_parameters(kind, times, flat):
    found = _unknown(f"{kind}(0 + t | subject)", times)
    assert ["'sigma'" in message for message in found] == [True] * flat


def test_a_toeplitz_term_has_no_parameter_for_an_unused_time():
    model = build_model("y ~ toep(0 + t | subject)", EPIL[EPIL.period.isin([1, 3])], "poisson")
    labels = ["sd(t[1] | subject)", "sd(t[3] | subject)", "cor(t, lag 2 | subject)"]
    assert [parameter.label for parameter in variance_parameters(model)] == labels
