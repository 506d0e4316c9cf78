"""Power against an exact formula, and against a loop of single tests."""

import numpy as np
import pytest
from scipy import stats

import jglmm

SLOPES = "Reaction ~ Days + (Days | Subject)"
SLEEP, CBPP = jglmm.datasets.load("sleepstudy"), jglmm.datasets.load("cbpp")
SPREAD = {"varcorr": {"Subject": [600, 64]}, "dispersion": 400}


@pytest.mark.parametrize(
    ("slope", "alpha", "ddf"), [(0, 0.05, "normal"), (4, 0.05, "kenward_roger"), (6, 0.01, "satterthwaite")]
)
def test_a_balanced_design_has_the_power_of_a_noncentral_t(slope, alpha, ddf):
    """Away from the boundary, Wald's z is the t statistic of the 18 subjects' own slopes."""
    options = {"n": 4000, "alpha": alpha, "level": 0.999, "ddf": ddf}
    row = jglmm.power(SLOPES, SLEEP, coef=[250, slope], **SPREAD, **options).loc["Days"]
    shift = slope / np.sqrt((64 + 400 / 82.5) / 18)
    limit = stats.norm.isf(alpha / 2) if ddf == "normal" else stats.t.isf(alpha / 2, 17)
    assert row["lower"] < stats.nct.sf(limit, 17, shift) + stats.nct.sf(limit, 17, -shift) < row["upper"]
    interval = stats.binomtest(round(4000 * row["power"]), 4000).proportion_ci(0.999)
    assert (row["lower"], row["upper"]) == pytest.approx(interval)
    assert (row["df"], row["failed"]) == (1, 0)


def test_the_interval_reaches_one():
    row = jglmm.power(SLOPES, SLEEP, coef=[250, 100], **SPREAD, n=20).loc["Days"]
    assert (row["lower"], row["power"], row["upper"]) == pytest.approx((0.025 ** (1 / 20), 1, 1))


@pytest.mark.parametrize(
    "test", [{}, pytest.param({"type": 1, "ddf": "normal"}, marks=pytest.mark.exhaustive)], ids=str
)
def test_terms_are_tested_as_by_anova(test):
    data = SLEEP.assign(a=np.arange(180) % 3, b=np.arange(180) % 7 < 2, same=np.arange(180) % 7 < 2)
    formula = "Reaction ~ factor(a) * b + same + (1 | Subject)"
    truth = {"coef": [0, 2, 0, 3, 0, 0, 9], "varcorr": {"Subject": 100}, "dispersion": 200, "n": 40}
    table = jglmm.power(formula, data, **truth, **test)
    tests = [
        jglmm.fit(formula, data.assign(Reaction=y)).anova(**test)
        for y in jglmm.simulate(formula, data, **truth)
    ]
    assert list(table.index) == list(tests[0].index)
    assert list(table["df"]) == list(tests[0]["df"])
    expected = (sum(own["p_value"] < 0.05 for own in tests) / 40).where(table["df"] > 0)
    np.testing.assert_array_equal(table["power"], expected)
    assert 0 < table.loc["factor(a):b", "power"] < 1


def test_separation_counts_as_a_failure_and_not_as_a_rejection():
    model = ("cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)", CBPP, "binomial")
    truth = {"coef": [-1, 3, 0, -4], "varcorr": {"herd": 0.3}, "n": 200}
    empty = ~jglmm.simulate(*model, **truth)[:, CBPP["period"].astype(int) == 4].any(axis=1)
    with pytest.warns(jglmm.ConvergenceWarning, match="not significant.*separation"):
        row = jglmm.power(*model, **truth).iloc[0]
    assert 0.1 < row["failed"] == empty.mean()
    assert row["power"] == pytest.approx(1 - empty.mean())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"alpha": 5}, "alpha"),
        ({"level": 95}, "level"),
        ({"type": 4}, "type must be"),
        ({"ddf": "kenward_roger", "reml": False}, "reml=True"),
        ({"formula": "y ~ (1 | Subject)"}, "nothing to test"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(jglmm.InputError, match=message):
        jglmm.power(**{"formula": SLOPES, "data": SLEEP, "coef": [1, 1]} | SPREAD | change)
