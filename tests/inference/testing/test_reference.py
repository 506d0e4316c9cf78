"""Satterthwaite's and Kenward and Roger's methods, against dense formulas and exact tests."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jglmm
from jglmm.inference.uncertainty import linear
from tests.records import altered
from tests.small_samples import FORMULAS, Dense, cbpp, fitted, table

ARMS = np.eye(4)[1:3]


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("design", FORMULAS)
def test_satterthwaite_agrees_with_the_dense_formula(design, reml):
    fit = fitted(design, reml)
    dense, found = Dense(fit, table()), fit.coef_table()
    assert_allclose(found["df"], [dense.satterthwaite(row) for row in np.eye(4)], rtol=1e-6)
    assert_allclose(found["se"], fit.se, rtol=1e-5)
    assert_allclose(found["p_value"], 2 * stats.t.sf(abs(found["statistic"]), found["df"]))

    variances, vectors = np.linalg.eigh(ARMS @ dense.vcov @ ARMS.T)
    mean = sum(df / (df - 2) for df in map(dense.satterthwaite, vectors.T @ ARMS))
    F, df = ((vectors.T @ ARMS @ dense.beta) ** 2 / variances).mean(), 2 * mean / (mean - 2)
    assert_allclose(fit.test(ARMS), [[F, 2, df, stats.f.sf(F, 2, df)]], rtol=1e-5)


@pytest.mark.parametrize(
    ("design", "seed", "spread"),
    [*((design, 0, 1.0) for design in FORMULAS), ("crossed", 2, 0.0), ("crossed", 5, 0.0)],
)
def test_kenward_roger_agrees_with_the_dense_formula(design, seed, spread):
    fit = fitted(design, True, seed, spread)
    assert fit.singular == (spread == 0)
    dense, found = Dense(fit, table(seed, spread)), fit.coef_table("kenward_roger")
    adjusted, F, df = dense.kenward_roger(np.eye(4)[1:])
    assert_allclose(found["se"], np.sqrt(np.diag(adjusted)), rtol=1e-6)
    assert_allclose(found["df"], [dense.kenward_roger(row[None])[2] for row in np.eye(4)], rtol=1e-5)
    assert_allclose(fit.test(np.eye(4)[1:], ddf="kenward_roger").iloc[0, :3], [F, 3, df], rtol=1e-5)


@pytest.mark.parametrize("ddf", ["satterthwaite", "kenward_roger"])
@pytest.mark.parametrize("groups", [5, 7, 12])
def test_a_balanced_design_gets_its_exact_test(groups, ddf):
    rng = np.random.default_rng(groups)
    g = np.repeat(np.arange(groups), 4)
    y = 5 * rng.normal(size=groups)[g] + rng.normal(size=len(g))
    fit = jglmm.fit("y ~ factor(arm) + (1 | g)", {"y": y, "g": g, "arm": g % 3})
    means = y.reshape(groups, 4).mean(axis=1)
    exact = stats.f_oneway(*(means[arm::3] for arm in range(3)))
    assert_allclose(fit.anova(ddf=ddf), [[exact.statistic, 2, groups - 3, exact.pvalue]], rtol=1e-4)


def test_without_random_terms_the_df_are_the_residual_ones():
    fit = jglmm.fit("y ~ f + x", table())
    assert_allclose([fit.coef_table(ddf)["df"] for ddf in ("satterthwaite", "kenward_roger")], 126)


def test_a_singular_fit_agrees_with_lmertest_and_pbkrtest():
    # lmerTest 3.1-3 holds the zero variance; pbkrtest 0.5.2 does not.
    fit = jglmm.fit("Yield ~ 1 + (1 | Batch)", jglmm.datasets.load("Dyestuff2"))
    assert_allclose([fit.coef_table(ddf)["df"].item() for ddf in ("satterthwaite", "kenward_roger")], [29, 5])


def test_the_iterative_solver_comes_close_to_the_direct_one():
    fit = fitted("crossed")
    iterative = altered(fit, model=dataclasses.replace(fit._record.model, solver="iterative"))
    assert iterative._record.model.lay_out(padded=True).layout.iterative
    for ddf in ("satterthwaite", "kenward_roger"):
        assert_allclose(iterative.coef_table(ddf)[["se", "df"]], fit.coef_table(ddf)[["se", "df"]], rtol=0.02)


def test_generalised_fits_get_z_tests():
    fit = cbpp()
    found = fit.coef_table()
    assert np.isinf(found["df"]).all()
    assert_allclose(found["p_value"], 2 * stats.norm.sf(abs(fit.coef / fit.se)))


def test_a_ddf_that_does_not_apply_is_refused():
    for fit in (cbpp(), fitted("one factor", reml=False)):
        with pytest.raises(jglmm.InputError, match="linear models fitted by REML"):
            fit.coef_table("kenward_roger")
    with pytest.raises(jglmm.InputError, match="Unknown ddf"):
        cbpp().coef_table("kr")


def test_a_failed_fit_does_not_pass_for_a_good_one():
    fit = fitted("one factor")
    with pytest.warns(jglmm.ConvergenceWarning, match="did not converge") as caught:
        altered(fit, converged=False).anova()
    assert caught[0].filename == __file__
    broken = altered(fit, converged=False, beta=np.full(4, np.nan))
    with pytest.raises(jglmm.InputError, match="no estimates"):
        broken.coef_table()
    assert "Pr(>|t|)" not in broken.summary()


def test_the_summary_of_one_factor_has_df_and_runs_no_program(monkeypatch):
    fit = jglmm.fit("Reaction ~ Days + (Days | Subject)", jglmm.datasets.load("sleepstudy"))
    monkeypatch.delattr(linear, "run")
    text = str(fit.summary())
    assert "Satterthwaite" in text
    assert ["Days", "10.47", "1.546", "17.0", "6.771", "3.26e-06"] in map(str.split, text.splitlines())


@pytest.mark.exhaustive
@pytest.mark.parametrize(("rows", "quick"), [(5000, True), (40_000, False)])
def test_the_df_are_left_out_by_the_cost_of_the_complement(rows, quick):
    rng = np.random.default_rng(0)
    a, b = rng.integers(2500, size=(2, rows))
    data = {"a": a, "b": b, "y": rng.normal(size=2500)[a] + rng.normal(size=2500)[b] + rng.normal(size=rows)}
    assert linear.is_quick(jglmm.fit("y ~ (1 | a) + (1 | b)", data)._record) == quick


def test_the_summary_of_a_large_model_says_where_the_df_are():
    text = altered(fitted("crossed"), solver="iterative").summary()
    assert "coef_table()" in text
    assert "Pr(>|t|)" not in text
