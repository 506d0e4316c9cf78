"""Point predictions for new rows."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jglmm
from jglmm.core.families.links import LINKS
from jglmm.inference.prediction.predictors import marginal_mean

FORMULA = "Reaction ~ Days + (Days | Subject)"
SLEEP = jglmm.datasets.load("sleepstudy")


@pytest.fixture(scope="module")
def sleep():
    return jglmm.fit(FORMULA, SLEEP)


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, dict])
@pytest.mark.parametrize("labels", [[372, 308, 335], ["372", "308", "335"], [372.0, 308.0, 335.0]])
def test_groups_are_matched_by_label(sleep, table, labels):
    # lme4 1.1-31.
    expected = [404.7353934, 253.6636558, 249.7894800]
    assert_allclose(sleep.predict(table({"Days": [12.0, 0.0, 4.5], "Subject": labels})), expected, rtol=1e-5)


def test_rows_keep_their_order_and_labels(sleep):
    assert_allclose(sleep.predict(), sleep.fitted)
    for rows in (SLEEP.sample(frac=1, random_state=0), SLEEP[57:58], SLEEP.iloc[[3, 3, 90]]):
        found = sleep.predict(rows)
        assert found.index.equals(rows.index)
        assert_allclose(found, sleep.fitted[rows.index])


def test_new_groups_and_missing_values(sleep):
    new, line = {"Days": [2, None, 2], "Subject": ["nobody", "308", None]}, sleep.coef @ [1, 2]
    assert_allclose(sleep.predict(new), [line, np.nan, np.nan])
    for random in (False, [], "marginal"):
        assert_allclose(sleep.predict({"Days": [2]}, random), line)


@pytest.mark.parametrize("term", ["poly(Days, 2)", "bs(Days, df=4)", "scale(Days)"])
def test_transforms_keep_the_training_basis(term):
    fit = jglmm.fit(f"Reaction ~ {term} + (scale(Days) | Subject)", SLEEP)
    rows = SLEEP[SLEEP.Days > 7][:3]
    assert_allclose(fit.predict(rows), fit.fitted[rows.index])


def test_an_offset_is_applied_or_asked_for():
    data = SLEEP.assign(base=SLEEP.Days**2)
    for fit in (jglmm.fit(FORMULA, data, offset="base"), jglmm.fit(FORMULA + " + offset(base)", data)):
        assert_allclose(fit.predict(data.assign(base=data.base + 5)), fit.fitted + 5)
        with pytest.raises(jglmm.InputError, match="no column 'base'"):
            fit.predict(SLEEP)
    fit = jglmm.fit(FORMULA, SLEEP, offset=data.base.to_numpy())
    assert_allclose(fit.predict(SLEEP, offset=data.base + 5), fit.fitted + 5)
    with pytest.raises(jglmm.InputError, match="Pass offset="):
        fit.predict(SLEEP)


def test_an_empty_cell_is_not_predicted_in_silence():
    data = SLEEP.assign(half=np.where(SLEEP.Days < 5, "a", "b"), third=np.tile(list("xyz"), 60))
    data = data[(data.half != "b") | (data.third != "z")]
    fit = jglmm.fit("Reaction ~ half * third + (Days | Subject)", data)
    assert_allclose(fit.predict(data), fit.fitted)
    new = data[:2].assign(half="b", third=["y", "z"])
    with pytest.warns(
        jglmm.DataWarning, match=r"1 of the new rows, first row 1: .* half\[T.b\]:third\[T.z\]"
    ):
        found = fit.predict(new, False, interval="confidence")
    assert_allclose(found.estimate[1], fit.coef[["Intercept", "half[T.b]", "third[T.z]"]].sum())
    assert found.isna().to_numpy().tolist() == [[False] * 4, [False, True, True, True]]
    with pytest.raises(jglmm.InputError, match="Only groups may be new"):
        fit.predict(new.assign(half="c"))


def test_collinear_columns_predict_where_they_stay_collinear(sleep):
    fit = jglmm.fit(FORMULA + " + hours", SLEEP.assign(hours=24.1 * SLEEP.Days + 1e6))
    new = pd.DataFrame({"Days": [0.37, 900], "Subject": "308"}).eval("hours = 24.1 * Days + 1e6")
    assert_allclose(fit.predict(new, interval="confidence"), sleep.predict(new, interval="confidence"), 1e-5)
    with pytest.warns(jglmm.DataWarning, match="aliased hours") as caught:
        fit.predict(new.assign(hours=new.hours + 0.01))
    assert caught[0].filename == __file__


def test_a_model_without_fixed_terms():
    fit = jglmm.fit("Reaction ~ 0 + (Days | Subject)", SLEEP)
    first = SLEEP[SLEEP.Days == 0]
    expected = np.c_[fit.ranef["Subject"].Intercept, fit.ranef_sd["Subject"].Intercept]
    assert_allclose(fit.predict(first, interval="confidence")[["estimate", "se"]], expected)


@pytest.mark.parametrize("link", ["identity", "log", "logit", "probit", "cloglog", "sqrt"])
@pytest.mark.parametrize("sd", [0.0, 0.6, 4.0])
def test_population_means_match_numerical_integration(link, sd):
    expected = stats.norm.expect(lambda z: LINKS[link].host_mean(-1.3 + sd * z), lb=-12, ub=14)
    assert_allclose(marginal_mean(link, np.array([-1.3]), np.array([sd**2])), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": "logit"}, "scale must be"),
        ({"random": 1}, "list of factors"),
        ({"random": "marginl"}, "Did you mean 'marginal'"),
        ({"random": ["Days"]}, "no grouping factor 'Days'"),
        ({"offset": 1.0}, "belongs to new rows"),
        ({"data": {"days": [1], "Subject": [308]}}, "Did you mean 'days'"),
    ],
)
def test_bad_options(sleep, options, message):
    with pytest.raises(jglmm.InputError, match=message):
        sleep.predict(**options)
