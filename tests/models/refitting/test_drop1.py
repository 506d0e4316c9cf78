"""`fit.drop1` against lme4's and glmmTMB's `drop1` and lmerTest's `ranova`, whose values are stored here."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import jglmm
from jglmm import ConvergenceWarning, InputError
from jglmm.datasets import load
from jglmm.models.refitting import dropping


def assert_rows(table, expected):
    """For each term: the statistic, its degrees of freedom and the AIC."""
    assert list(table.index) == list(expected)
    np.testing.assert_allclose(table[["statistic", "df", "aic"]], list(expected.values()), rtol=0, atol=1e-4)
    np.testing.assert_allclose(table.delta_aic, table.statistic - 2 * table.df, rtol=0, atol=1e-6)


def test_fixed_terms_are_tested_by_ml_and_a_slope_by_reml(tmp_path):
    fit = jglmm.fit("Reaction ~ Days + (Days | Subject)", load("sleepstudy"))
    table = fit.drop1()
    assert_rows(
        table,
        {"Days": (23.5365375, 1, 1785.475882), "Days in (Days | Subject)": (42.83681343, 2, 1794.465085)},
    )
    assert list(table.likelihood) == ["ML (refitted)", "REML"]
    mixture = chi2.sf(42.83681343, [1, 2]).mean()
    np.testing.assert_allclose(table.p_value, [1.225639957e-06, mixture], rtol=1e-4)
    fit.save(tmp_path / "fit.jglmm")
    pd.testing.assert_frame_equal(jglmm.load(tmp_path / "fit.jglmm").drop1(), table)


def test_the_rows_stay_those_of_the_fit():
    data = load("sleepstudy")
    data["z"] = np.where(data.index % 40 == 0, np.nan, np.sin(data.index))
    table = jglmm.fit("Reaction ~ Days + z + (1 | Subject)", data, reml=False).drop1()
    complete = data.dropna()
    assert table.aic["z"] == pytest.approx(
        jglmm.fit("Reaction ~ Days + (1 | Subject)", complete, reml=False).aic
    )
    X = np.column_stack([np.ones(len(complete)), complete.Days, complete.z])
    squares = np.linalg.lstsq(X, complete.Reaction, rcond=None)[1][0]
    assert table.aic["(1 | Subject)"] == pytest.approx(
        len(X) * (np.log(2 * np.pi * squares / len(X)) + 1) + 8
    )


def test_a_failed_refit_is_flagged(monkeypatch):
    fit = jglmm.fit("Reaction ~ Days + (Days | Subject)", load("sleepstudy"), reml=False)
    settings_like = dropping.settings_like
    monkeypatch.setattr(dropping, "settings_like", lambda *given, **_: settings_like(*given, max_iter=1))
    with pytest.warns(ConvergenceWarning, match="The fit without Days.* did not converge"):
        row = fit.drop1().loc["Days"]
    assert row.reference == "not converged"
    assert row[["statistic", "p_value", "aic"]].isna().all()


@pytest.mark.exhaustive
def test_independent_effects_go_one_at_a_time():
    table = jglmm.fit("Reaction ~ Days + (Days || Subject)", load("sleepstudy")).drop1()[1:]
    expected = {
        "Intercept in (Days || Subject)": (22.8557339, 1, 1774.525027),
        "Days in (Days || Subject)": (42.79579181, 1, 1794.465085),
    }
    assert_rows(table, expected)
    np.testing.assert_allclose(2 * table.p_value, [1.746275897e-06, 6.076273099e-11], rtol=1e-4)


@pytest.mark.exhaustive
def test_main_effects_stay_beside_their_interaction():
    table = jglmm.fit("angle ~ recipe * temp + (1 | replicate/recipe)", load("cake")).drop1()
    expected = {
        "recipe:temp": (0.08449584383, 2, 1669.550934),
        "(1 | replicate)": (37.89969746, 1, 1719.26748),
        "(1 | replicate:recipe)": (7.688633904, 1, 1689.056417),
    }
    assert_rows(table, expected)


@pytest.mark.exhaustive
def test_a_binomial_model_and_a_method_without_a_likelihood():
    fit = jglmm.fit("cbind(incidence, size - incidence) ~ period + (1 | herd)", load("cbpp"), "binomial")
    assert_rows(fit.drop1()[:1], {"period": (25.61006344, 3, 213.6626272)})
    with pytest.raises(InputError, match="drop1 needs a likelihood, and a fit by pql has none"):
        fit.update(method="pql").drop1()


@pytest.mark.exhaustive
def test_the_terms_of_the_zeros_and_of_the_dispersion():
    options = {"zero_inflation": "~ mined", "dispersion": "~ DOY"}
    table = jglmm.fit("count ~ mined + cover + (1 | site)", load("Salamanders"), "negbin", **options).drop1()
    expected = {
        "mined": (21.470216386, 1, 1755.324062),
        "cover": (1.575737582, 1, 1735.429583),
        "(1 | site)": (0.5060795231, 1, 1734.3599249686),
        "zero:mined": (9.978995838, 1, 1743.832841284),
        "dispersion:DOY": (7.749535334, 1, 1741.603380779),
    }
    assert_rows(table, expected)
