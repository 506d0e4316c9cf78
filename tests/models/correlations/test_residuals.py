"""The check that the responses' residuals are independent, against dense least squares."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jglmm
from jglmm.models.correlations.residuals import Within, correlation

FORMULAS = ["a ~ x + (1 | g)", "b ~ x + (1 | g)"]


def pairs(of_residuals, of_effects, levels=100, repeats=4, seed=0):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(levels), repeats)
    effects, noise = (
        rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], size)
        for rho, size in ((of_effects, levels), (of_residuals, len(g)))
    )
    data = pd.DataFrame(effects[g] + noise, columns=["a", "b"])
    return data.assign(g=g, x=rng.normal(size=len(g)), h=rng.integers(9, size=len(g)))


@pytest.mark.parametrize("rho", [0.3, -0.3])
def test_correlated_residuals_warn(rho):
    with pytest.warns(jglmm.DataWarning, match=rf"within rows: a and b \(r = {'-' * (rho < 0)}0\.[23]"):
        jglmm.correlation_test(FORMULAS, pairs(rho, 0))


def test_correlated_effects_alone_do_not():
    """The separate fits' own residuals do correlate here, since their effects are shrunk."""
    test = jglmm.correlation_test(FORMULAS, pairs(0, 0.95, levels=1000, repeats=2))
    assert stats.pearsonr(*(fit.residuals() for fit in test.separate.values())).pvalue < 0.01


def test_all_pairs_warn_once_and_name_only_the_correlated():
    data = pairs(0.5, 0).assign(c=pairs(0, 0, seed=1)["a"])
    with pytest.warns(jglmm.DataWarning, match=r"rows: a and b \(r = [\d.]+\)\. ") as caught:
        jglmm.correlation_tests([*FORMULAS, "c ~ x + (1 | g)"], data)
    assert len(caught) == 1


def test_crossed_factors_slopes_weights_and_rows_of_their_own():
    data = pairs(0.4, 0.5, levels=40, repeats=8).set_axis([7] * 320)
    data["w"], data["x"] = 1 + np.arange(320) % 3, 2000 + data["x"]
    data.iloc[::7, 0] = data.iloc[::11, 1] = np.nan
    g, h, x = np.eye(40)[data["g"]], np.eye(9)[data["h"]], data[["x"]].to_numpy() - 2000
    left = np.full((2, 320), np.nan)
    for own, name, columns in zip(left, "ab", (np.c_[g, g * x], np.c_[g, h, x]), strict=True):
        rows = data[name].notna().to_numpy()
        root = np.sqrt(data["w"].to_numpy()[rows])
        A, y = columns[rows] * root[:, None], data[name].to_numpy()[rows] * root
        own[rows] = y - A @ np.linalg.lstsq(A, y)[0]
    a, b = left[:, ~np.isnan(left).any(axis=0)]
    formulas = "a ~ x + (x | g)", "b ~ x + (1 | g) + (1 | h)"
    found = correlation(*(Within(jglmm.fit(text, data, weights="w")._record) for text in formulas))
    assert found[0] == pytest.approx(a @ b / np.sqrt(a @ a * (b @ b)), abs=1e-6)
    assert found[1] < 1e-3


def test_responses_on_different_rows_cannot_be_checked():
    data = pairs(0.9, 0)
    data.iloc[::2, 0] = data.iloc[1::2, 1] = np.nan
    assert correlation(*(Within(jglmm.fit(text, data)._record) for text in FORMULAS))[1] == 1


@pytest.mark.exhaustive
def test_a_count_beside_a_measurement():
    data = pairs(0.7, 0)
    data["b"] = stats.poisson.ppf(stats.norm.cdf(data["b"] / 2**0.5), 4)
    with pytest.warns(jglmm.DataWarning, match="residuals correlate"):
        jglmm.correlation_test(FORMULAS, data, family=["gaussian", "poisson"])


@pytest.mark.exhaustive
def test_false_warnings_are_rare_when_the_same_rows_are_noisy_on_both():
    def p_value(seed):
        data = pairs(0, 0, levels=50, seed=seed)
        noise = np.random.default_rng([seed, 1]).normal(size=(200, 2))
        data[["a", "b"]] += noise * np.where(data[["g"]] % 10, 0, 5)
        return correlation(*(Within(jglmm.fit(text, data)._record) for text in FORMULAS))[1]

    assert np.mean([p_value(seed) < 0.05 for seed in range(100)]) < 0.1
