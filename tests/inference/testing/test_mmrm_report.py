"""A trial's report from an MMRM, against the R package mmrm 0.3.18 and exact tests."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jglmm

FORMULA = "y ~ base + arm * visit"
MMRM = {"correlation": "us(visit | id)", "dispersion": "~ visit"}


def trial(complete=False):
    """Two arms and four visits, with dropout, and visits missed in between."""
    generator, subjects = np.random.default_rng(20), 26
    sd, lags = np.array([1.0, 1.4, 1.9, 2.6]), np.abs(np.subtract.outer(range(4), range(4)))
    root = np.linalg.cholesky(np.outer(sd, sd) * (0.3 + 0.7 * 0.5**lags))
    base, treated = generator.normal(10, 2, subjects).round(1), np.arange(subjects) % 2
    y = 0.5 * base[:, None] + np.outer(treated, [0, 0.4, 0.8, 1.2])
    y += generator.normal(size=y.shape) @ root.T
    seen = np.arange(4) < generator.choice([1, 2, 3, 4], (subjects, 1), p=[0.1, 0.1, 0.15, 0.65])
    seen[[2, 5, 11], [1, 0, 2]] = False
    table = pd.DataFrame(
        {
            "id": np.repeat(np.arange(subjects), 4),
            "visit": np.tile(["v1", "v2", "v3", "v4"], subjects),
            "arm": np.repeat(np.where(treated, "treated", "control"), 4),
            "base": np.repeat(base, 4),
            "y": y.ravel().round(2),
        }
    )
    return table if complete else table[seen.ravel()]


DATA, INTERACTION = trial(), [f"arm[T.treated]:visit[T.v{visit}]" for visit in (2, 3, 4)]
NAMES = ["Intercept", "base", "arm[T.treated]", "visit[T.v2]", "visit[T.v3]", "visit[T.v4]", *INTERACTION]
LAST = {"arm[T.treated]": 1, INTERACTION[-1]: 1}
# mmrm(y ~ base + arm * visit + us(visit | id)), and emmeans of it. Kenward and Roger's figures are those of
# vcov = "Kenward-Roger-Linear", and the sandwich is vcov = "Empirical".
DF = [22.784318, 22.615317, 22.696704, 20.920960, 18.909162, 15.018905, 20.864224, 19.533649, 15.468123]
SANDWICH = [0.696744, 0.0643072, 0.311728, 0.466983, 0.959497, 1.320621, 0.522970, 1.094118, 1.632760]
R = {
    "satterthwaite": {
        "se": [0.785773, 0.0782837, 0.334210, 0.387335, 0.810118, 1.203749, 0.532073, 1.149201, 1.726553],
        "interaction": [0.939802, 3, 18.613789, 0.441348],
        "means": [1.182554, 1.217104],
        "differences": [0.334210, 0.639892, 1.141353, 1.696849],
    },
    "kenward_roger": {
        "se": [0.857793, 0.0861211, 0.335646, 0.394001, 0.825647, 1.242416, 0.538728, 1.176145, 1.793290],
        "interaction": [0.757551, 3, 15.607575, 0.534489],
        "means": [1.221737, 1.273056],
        "differences": [0.335646, 0.644543, 1.168527, 1.764507],
    },
}


@pytest.fixture(scope="module")
def fit():
    return jglmm.fit(FORMULA, DATA, **MMRM)


@pytest.mark.parametrize("ddf", R)
def test_the_report_is_that_of_the_package_mmrm(fit, ddf):
    table, expected = fit.coef_table(ddf).loc[NAMES], R[ddf]
    assert_allclose(fit.loglik, -133.020744158, rtol=1e-10)
    assert_allclose(table[["se", "df"]].T, [expected["se"], DF], rtol=2e-5)
    assert_allclose(fit.anova(ddf=ddf).loc["arm:visit"], expected["interaction"], rtol=2e-5)
    means = fit.emmeans("arm", by="visit", ddf=ddf).loc["v4", ["estimate", "se", "df"]]
    assert_allclose(means.T, [[3.551403, 4.764088], expected["means"], [14.357894, 15.173977]], rtol=2e-5)
    pairs = fit.emmeans("arm", True, by="visit", ddf=ddf)
    assert_allclose(pairs["estimate"], [-0.421487, -0.927358, -0.224704, -1.212685], atol=2e-5)
    assert_allclose(pairs["se"], expected["differences"], rtol=2e-5)
    assert_allclose(pairs["df"], [22.70, 22.54, 19.23, 14.76], atol=0.005)


def test_the_sandwich_takes_the_subjects_for_clusters(fit):
    assert_allclose(np.diag(fit.robust_vcov(kind="CR0").loc[NAMES, NAMES]) ** 0.5, SANDWICH, rtol=2e-5)
    with pytest.raises(jglmm.InputError, match="more than one cluster"):
        fit.robust_vcov("visit")


def test_complete_data_give_the_exact_t_test_and_hotellings():
    data = trial(complete=True)
    fit = jglmm.fit("y ~ arm * visit", data, **MMRM)
    y = data["y"].to_numpy().reshape(-1, 4)
    exact = stats.ttest_ind(y[1::2, -1], y[::2, -1])
    for ddf in R:
        found = fit.test(LAST, ddf=ddf).iloc[0]
        assert_allclose(found, [exact.statistic**2, 1, 24, exact.pvalue], rtol=1e-5)
    treated, control = np.diff(y[1::2]), np.diff(y[::2])
    gap, pooled = treated.mean(axis=0) - control.mean(axis=0), (np.cov(treated.T) + np.cov(control.T)) / 2
    F = 6.5 * gap @ np.linalg.solve(pooled, gap) * 22 / (3 * 24)
    assert_allclose(fit.anova(ddf="kenward_roger").loc["arm:visit"].iloc[:3], [F, 3, 22], rtol=1e-5)


@pytest.mark.exhaustive
def test_a_batch_with_its_own_dropout_has_the_same_tests(fit):
    whole = trial(complete=True)
    fits = jglmm.fit_many(FORMULA, whole, np.stack([DATA["y"].reindex(whole.index), whole["y"]]), **MMRM)
    for ddf, expected in R.items():
        table = fits.coef_table(ddf=ddf).loc[0].loc[NAMES]
        assert_allclose(table[["se", "df"]].T, [expected["se"], DF], rtol=2e-5)
        assert_allclose(fits.anova(ddf=ddf).loc[0, "arm:visit"], expected["interaction"], rtol=2e-5)
        assert_allclose(fits.test(LAST, ddf=ddf).loc[0], fit.test(LAST, ddf=ddf), rtol=1e-4)


def test_contrasts_among_visits_are_those_of_emmeans(fit):
    """Its multivariate t is simulated, and rounds the df."""
    changes = fit.emmeans(["arm", "visit"], contrasts=["control", "consecutive"], ddf="kenward_roger")
    last = changes.loc[("treated - control", "v4 - v3"), ["estimate", "se", "df", "p_value"]]
    assert_allclose(last, [0.987981, 1.288312, 13.40424, 0.456448], rtol=2e-5)
    dunnett = fit.emmeans("visit", by="arm", contrasts="control", ddf="kenward_roger")
    assert_allclose(dunnett["p_value"], [0.34418, 1.0, 0.60129, 0.99529, 0.99151, 0.96172], atol=1e-3)
