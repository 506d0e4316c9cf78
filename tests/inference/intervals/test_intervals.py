"""`confint`: its options, and the Wald and bootstrap methods."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jglmm
from jglmm.datasets import load

SLEEP = "Reaction ~ Days + (Days | Subject)"


@pytest.fixture(scope="module")
def sleep():
    return jglmm.fit(SLEEP, load("sleepstudy"))


def test_wald_limits_of_a_balanced_design_are_t_intervals_of_the_subjects_own_lines(sleep):
    lines = np.array(
        [np.polyfit(d.Days, d.Reaction, 1)[::-1] for _, d in load("sleepstudy").groupby("Subject")]
    )
    expected = stats.ttest_1samp(lines, 0).confidence_interval(0.9)
    assert_allclose(sleep.confint(level=0.9, parameters="fixed").T, expected, rtol=1e-5)
    normal = stats.norm.interval(0.95, lines.mean(0), stats.sem(lines))
    assert_allclose(sleep.confint(parameters="fixed", ddf="normal").T, normal, rtol=1e-5)


def test_wald_limits_of_variance_parameters_are_symmetric_on_their_own_scales(sleep):
    table, errors = sleep.confint(), sleep.varcorr_se()
    assert list(table.index) == ["Intercept", "Days", *errors.index]
    for label, (estimate, se) in errors.iterrows():
        scale, rate = (np.arctanh, 1 - estimate**2) if label.startswith("cor") else (np.log, estimate)
        assert_allclose(scale(table.loc[label]), stats.norm.interval(0.95, scale(estimate), se / rate))


def test_a_wald_interval_on_the_boundary_has_only_that_limit():
    table = jglmm.fit("Yield ~ (1 | Batch)", load("Dyestuff2")).confint(parameters="variance")
    assert_allclose(table.iloc[0], [0, np.nan])
    assert 0 < table.lower.sigma < table.upper.sigma


def test_wald_limits_of_a_poisson_mean():
    table = jglmm.fit("y ~ 1", {"y": [3, 5, 1, 7]}, "poisson").confint()
    assert_allclose(table, [stats.norm.interval(0.95, np.log(4), 1 / 4)], rtol=1e-6)


def test_bootstrap_limits_are_percentiles_of_the_refits(sleep):
    table, refits = sleep.confint("bootstrap", 0.9, n=400, seed=5), sleep.bootstrap(400, 5)
    matrices = refits.varcorr["Subject"]
    sd = np.sqrt(np.diagonal(matrices, 0, 1, 2))
    draws = np.column_stack([refits.coef, sd, matrices[:, 0, 1] / sd.prod(1), np.sqrt(refits.dispersion)])
    assert_allclose(table.T, np.quantile(draws, [0.05, 0.95], axis=0))
    # In a balanced design the refitted coefficients are exactly normal; a percentile's error is 0.11 se.
    normal = np.array(stats.norm.interval(0.9, sleep.coef, sleep.se))
    assert (np.abs(table.T[["Intercept", "Days"]] - normal) < 0.35 * sleep.se).all(axis=None)


def test_replicates_without_a_variance_leave_the_correlation_open():
    data = load("sleepstudy")
    noise = np.random.default_rng(1).normal(size=len(data))
    table = jglmm.fit(SLEEP, data.assign(Reaction=noise)).confint("bootstrap", n=400, parameters="variance")
    assert table.lower.tolist()[:3] == [0, 0, -1]
    assert table.upper.iloc[2] == 1


def test_parameters_come_in_the_order_asked(sleep):
    table = sleep.confint(parameters=["sigma", "fixed", "Days"])
    assert table.equals(sleep.confint().loc[["sigma", "Intercept", "Days"]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "boot"}, "wald, profile, bootstrap"),
        ({"method": 0.9}, "Unknown method"),
        ({"level": 95}, "between 0 and 1"),
        ({"level": float("nan")}, "between 0 and 1"),
        ({"n": 100}, "n applies to method='bootstrap'"),
        ({"method": "profile", "seed": 0}, "seed applies"),
        ({"method": "bootstrap", "ddf": "normal"}, "ddf applies"),
        ({"method": "bootstrap", "n": 0}, "whole number"),
        ({"parameters": "days"}, "Did you mean 'Days'"),
        ({"parameters": 1}, "name or a list"),
    ],
)
def test_bad_options(sleep, options, message):
    with pytest.raises(jglmm.InputError, match=message):
        sleep.confint(**options)


def test_a_fit_that_did_not_converge_has_no_intervals():
    with pytest.warns(jglmm.ConvergenceWarning):
        fit = jglmm.fit(SLEEP, load("sleepstudy"), max_iter=0)
    with pytest.raises(jglmm.InputError, match="did not converge"):
        fit.confint("profile")


@pytest.mark.parametrize("ddf", ["satterthwaite", "kenward_roger"])
def test_a_generalised_fit_has_only_normal_limits(ddf):
    fit = jglmm.fit("y ~ 1", {"y": [3, 5, 1, 7]}, "poisson")
    assert fit.confint(ddf="normal").equals(fit.confint())
    with pytest.raises(jglmm.InputError, match="for linear models"):
        fit.confint(ddf=ddf)
