"""The correlation test: the thesis's school data, closed forms for balanced designs, and all pairs."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from scipy.cluster import hierarchy

import jglmm
from jglmm import correlation_test, correlation_tests

LEVELS, REPEATS = 12, 5
NAMES = ["a", "b", "c", "d"]
FORMULAS = [f"{name} ~ 1 + (1 | g)" for name in NAMES]
SCHOOLS = [
    f"{k}POST ~ {k}PRET + ses + IQ_perf + sex + Minority + ({k}PRET | schoolNR)" for k in ("lang", "arit")
]
# Table 2.6, and the covariance printed under it, whose responses stand in the other order.
PRINTED_COEF = [4.690, 0.795, 0.101, 0.474, 1.778, -0.302, -1.456, 0.807, 0.089, 0.810, -0.522, -0.545]
PRINTED_SIGMA = np.array([5.356, 4.066])
PRINTED_GAMMA = np.array([
    [30.69, -0.48, 18.20, -0.65], [-0.48, 0.01, -0.27, 0.01],
    [18.20, -0.27, 15.15, -0.54], [-0.65, 0.01, -0.54, 0.02],
])  # fmt: skip


def balanced(seed=0, levels=LEVELS):
    """a goes with c, and b with d. The effects dwarf the noise, so no fit is near the boundary."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(levels), REPEATS)
    effects = np.tile(rng.normal(size=(levels, 2)), 2) + [0.3, 0.5, 0.3, 0.5] * rng.normal(size=(levels, 4))
    return pd.DataFrame(30 * effects[g] + rng.normal(size=(len(g), 4)), columns=NAMES).assign(g=g)


def closed_form(data, names, reml=True):
    """In a balanced one-way design the test is that of the correlations among the group means."""
    means = data.groupby("g")[list(names)].mean()
    return -(len(means) - reml) * np.log(linalg.det(means.corr()))


def school_loglik(bdf, coef, gamma, sigma):
    total = 0.0
    for _, rows in bdf.groupby("schoolNR", observed=True):
        common = [rows["ses"], rows["IQ_perf"], rows["sex"].cat.codes, rows["Minority"].cat.codes]
        own = [np.column_stack([np.ones(len(rows)), rows[f"{k}PRET"], *common]) for k in ("lang", "arit")]
        Z = linalg.block_diag(*(X[:, :2] for X in own))
        V = Z @ gamma @ Z.T + np.diag(np.repeat(sigma**2, len(rows)))
        y = np.append(rows["langPOST"], rows["aritPOST"])
        total += stats.multivariate_normal.logpdf(y, linalg.block_diag(*own) @ coef, V)
    return total


@pytest.fixture(scope="module")
def schools():
    bdf = jglmm.datasets.load("bdf")
    with pytest.warns(jglmm.DataWarning, match="residuals correlate"):
        return bdf, correlation_test(SCHOOLS, bdf, reml=False)


def test_table_2_6_lies_on_the_boundary_and_below_our_maximum(schools):
    bdf, fit = schools[0], schools[1].fit
    gamma = fit.varcorr["schoolNR"].to_numpy()
    assert (fit.converged, fit.singular) == (True, True)
    assert fit.loglik == pytest.approx(school_loglik(bdf, fit.coef, gamma, fit.sigma.to_numpy()), abs=1e-6)
    np.testing.assert_allclose((fit.coef - PRINTED_COEF) / fit.se, 0, atol=0.15)
    np.testing.assert_allclose(fit.sigma, PRINTED_SIGMA, rtol=5e-3)
    values, vectors = linalg.eigh(PRINTED_GAMMA)
    rounded = vectors * np.maximum(values, 0) @ vectors.T
    assert fit.loglik > school_loglik(bdf, PRINTED_COEF, rounded, PRINTED_SIGMA)


def test_language_and_arithmetic_are_not_independent(schools):
    test = schools[1]
    separate = [-7190.39103128, -6571.55574263]  # lme4 1.1-31
    assert list(test.separate) == ["langPOST", "aritPOST"]
    assert test.statistic == pytest.approx(2 * (test.fit.loglik - sum(separate)), abs=1e-6)
    assert (test.df, test.singular, test.correction) == (4, True, 1)
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 4), rel=1e-10, abs=0)
    # The p-value that the thesis prints.
    assert test.p_value < 1.436e-7


@pytest.mark.exhaustive
def test_em_and_the_profiled_fit_agree_on_the_schools(schools):
    em, profiled = jglmm.fit(SCHOOLS, schools[0], method="em", reml=False), schools[1].fit
    assert (em.converged, em.singular) == (True, True)
    assert em.loglik == pytest.approx(profiled.loglik, abs=1e-7)
    np.testing.assert_allclose(em.varcorr["schoolNR"], profiled.varcorr["schoolNR"], rtol=1e-3)


@pytest.mark.parametrize("reml", [None, False])
def test_the_statistic_of_a_balanced_design(reml):
    data = balanced()
    test = correlation_test(FORMULAS[::2], data, reml=reml)
    assert test.statistic == pytest.approx(closed_form(data, "ac", reml is None), abs=1e-6)
    assert (test.df, test.singular, test.fit.reml) == (1, False, reml is None)
    assert np.isnan(test.p_bootstrap)
    assert f"statistic {test.statistic:.2f}, df 1" in repr(test)


@pytest.mark.exhaustive
def test_bartletts_correction_gives_the_exact_null_distribution():
    data = balanced(levels=6)
    test = correlation_test(FORMULAS[:2], data, 1500)
    # The squared correlation of 6 independent means is Beta(1/2, 2), and the statistic is -5 log(1 - r²).
    exact = stats.beta(0.5, 2)
    assert stats.kstest(-np.expm1(-test.null_statistics / 5), exact.cdf).pvalue > 0.01
    error = test.null_statistics.std() / 1500**0.5
    assert test.correction == pytest.approx(exact.expect(lambda r2: -5 * np.log1p(-r2)), abs=3 * error)
    assert test.correction > 1 + 3 * error
    assert test.statistic == pytest.approx(closed_form(data, "ab") / test.correction, abs=1e-6)
    p = exact.sf(-np.expm1(-test.uncorrected / 5))
    assert [test.p_value, test.p_bootstrap] == pytest.approx([p, p], abs=0.04)
    again, other = (correlation_test(FORMULAS[:2], data, 5, seed=seed).null_statistics for seed in (0, 1))
    np.testing.assert_allclose(again, test.null_statistics[:5])
    assert not np.allclose(other, again)
    pairs = correlation_tests(FORMULAS[:3], data, bartlett=5).table
    assert pairs.loc[("a", "b"), "correction"] == pytest.approx(again.mean())
    assert pairs["correction"].nunique() == 3


def test_all_pairs_with_their_adjustments():
    from statsmodels.stats.multitest import multipletests

    data = balanced()
    for adjust, theirs in {"bonferroni": "bonferroni", "holm": "holm", "fdr": "fdr_bh"}.items():
        table = correlation_tests(FORMULAS, data, adjust).table
        np.testing.assert_allclose(table["p_adjusted"], multipletests(table["p_value"], method=theirs)[1])
    assert list(map("".join, table.index)) == ["ab", "ac", "ad", "bc", "bd", "cd"]
    np.testing.assert_allclose(table["statistic"], [closed_form(data, p) for p in table.index], atol=1e-6)


def test_the_tree_joins_the_correlated_responses_first():
    from matplotlib.figure import Figure

    tests = correlation_tests(FORMULAS, balanced(), "none")
    p = tests.table["p_adjusted"]
    first = hierarchy.fcluster(tests.linkage, 2, "maxclust")
    assert first[0] == first[2] != first[1] == first[3]
    np.testing.assert_allclose(10 ** (1 - 1 / tests.linkage[:, 2]), [p["a", "c"], p["b", "d"], p.max()])
    axes = tests.plot(ax=Figure().add_subplot())
    assert "".join(label.get_text() for label in axes.get_yticklabels()) == "acbd"
    # A p-value that underflows keeps its place. With one degree of freedom it is a normal tail.
    tests.tests["a", "c"].statistic, tests.tests["a", "c"].p_value = 2500.0, 0.0
    assert 1 - 1 / tests.linkage[0, 2] == pytest.approx((stats.norm.logsf(50) + np.log(2)) / np.log(10))


def test_a_failed_fit_gives_no_test():
    with pytest.warns(jglmm.ConvergenceWarning) as caught:
        tests = correlation_tests(FORMULAS[::2], balanced().iloc[3:], max_iter=0)
    assert "a and c are not tested" in str(caught[-1].message)
    assert caught[-1].filename == __file__
    assert tests.table[["statistic", "p_value", "p_adjusted"]].isna().all(axis=None)
    with pytest.raises(jglmm.InputError, match="a and c could not be tested"):
        tests.plot()


@pytest.mark.parametrize(
    ("formulas", "options", "message"),
    [
        (FORMULAS[0], {}, "list of two or more"),
        (FORMULAS[:1], {}, "two or more formulas"),
        ([*FORMULAS[:2], "c ~ 1"], {}, "a and c share no random term"),
        (FORMULAS, {"bartlett": True}, "whole number"),
        (FORMULAS, {"bartlett": 1}, "too few"),
        (FORMULAS, {"adjust": "tukey"}, "adjust must be"),
        (FORMULAS, {"rmel": False}, "Did you mean 'reml'"),
        (FORMULAS, {"devices": 1}, "devices applies"),
        (FORMULAS, {"nodes": 3}, "nodes"),
        (FORMULAS, {"method": "pql"}, "maxima of the likelihood"),
        (FORMULAS, {"method": "mcem"}, "maxima of the likelihood"),
    ],
)
def test_bad_input(formulas, options, message):
    with pytest.raises(jglmm.InputError, match=message):
        correlation_tests(formulas, balanced(), **options)


@pytest.mark.exhaustive
def test_a_joint_fit_that_fails_starts_again_from_the_separate_ones():
    # In a balanced design the separate fits begin next to their maximum.
    with pytest.warns(jglmm.ConvergenceWarning):
        test = correlation_test(FORMULAS[::2], balanced(), max_iter=0, tol=5e-3)
    assert all(fit.converged for fit in test.separate.values())
    assert test.fit.loglik == pytest.approx(sum(fit.loglik for fit in test.separate.values()), abs=1e-6)


@pytest.mark.exhaustive
def test_three_responses_at_once():
    data = balanced()
    test = correlation_test(FORMULAS[:3], data)
    assert (test.df, test.statistic) == (3, pytest.approx(closed_form(data, "abc"), abs=1e-6))


@pytest.mark.exhaustive
def test_a_count_and_a_measurement_with_their_own_rows():
    data = balanced().assign(c=lambda d: np.random.default_rng(1).poisson(np.exp(1 + d["c"] / 30)))
    data.loc[:6, "a"] = np.nan
    formulas, families = FORMULAS[::2], ["gaussian", "poisson"]
    test = correlation_test(formulas, data, family=families)
    own = [
        jglmm.fit(text, data, family, reml=False).loglik
        for text, family in zip(formulas, families, strict=True)
    ]
    assert test.statistic == pytest.approx(
        2 * (jglmm.fit(formulas, data, families).loglik - sum(own)), abs=1e-6
    )
    assert test.p_value < 0.01
