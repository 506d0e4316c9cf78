"""Contrasts, ratios and weights of marginal means."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jglmm
from tests.inference.means.recorded import DATA, R, check, logistic, mixed

OWN = {"u": [1, -0.5, -0.5], "v": {"r": -1, "q": 1}}
AT = {"at": {"x": 3}}


@pytest.mark.parametrize(
    ("name", "factors", "options", "last"),
    [
        ("polynomial", "h", {"contrasts": "polynomial"}, "cubic"),
        ("own", "a", {"contrasts": OWN, "adjust": "fdr", **AT}, "v"),
        ("interaction", ["a", "c"], {"contrasts": ["consecutive", "pairwise"]}, ("r - q", "u - v")),
        pytest.param(
            "ratio", "a", {"pairwise": True, "scale": "ratio", **AT}, "q / r", marks=pytest.mark.exhaustive
        ),
        (
            "ratio of ratios",
            ["a", "c"],
            {"contrasts": ["control", "consecutive"], "scale": "ratio"},
            ("r / p", "v / u"),
        ),
        ("proportional", "c", {"weights": "proportional"}, "v"),
        ("proportional at", "c", {"weights": "proportional", "at": {"a": ["p", "r"], "c": "v"}}, "v"),
    ],
)
def test_a_mixed_model_agrees_with_emmeans(name, factors, options, last):
    found = mixed().emmeans(factors, **options)
    check(found, name, atol=1e-6)
    assert found.index[-1] == last


def test_dunnett_is_the_default_and_agrees_with_mvt_within_its_monte_carlo_error():
    control = mixed().emmeans("h", contrasts="control", control="h1")
    assert list(control.index) == ["h0 - h1", "h2 - h1", "h3 - h1"]
    check(control, "control", atol=1e-3)
    check(mixed().emmeans("h", contrasts="consecutive", ddf="kenward_roger"), "consecutive", atol=1e-3)


def test_odds_ratios_agree_with_emmeans():
    check(logistic().emmeans("a", contrasts="control", scale="ratio", adjust="bonferroni"), "odds")


@pytest.mark.exhaustive
def test_ordinal_odds_ratios_agree_with_emmeans():
    data = DATA.assign(rating=np.searchsorted([4, 6, 8], DATA["y"]))
    found = jglmm.fit("rating ~ a + x", data, "ordinal").emmeans("a", True, scale="ratio")
    assert_allclose(
        np.log(found[["estimate", "lower", "upper"]]), np.array(R["ordinal"])[:, [0, 3, 4]], rtol=1e-4
    )


@pytest.mark.exhaustive
def test_proportional_weights_follow_nesting_and_count_rows():
    nested = jglmm.fit("y ~ c + a / b", DATA)
    # Every mean has the same shares of c. Beside a nested factor, emmeans gives each its own.
    rows = pd.concat([DATA.assign(c=level) for level in "uv"], ignore_index=True)
    shares = rows["c"].map(DATA["c"].value_counts(normalize=True))
    expected = 2 * (nested.predict(rows) * shares).groupby(rows["a"]).mean()
    assert_allclose(nested.emmeans("a", weights="proportional")["estimate"], expected)
    check(nested.emmeans("c", weights="proportional"), "beside nested")
    check(jglmm.fit("y ~ a * c + h", DATA, weights="x").emmeans("a", weights="proportional"), "weighted")


@pytest.mark.parametrize("left", ["log10(y)", "I(3 - 2 * log(y))", "log(y ^ 2)"])
@pytest.mark.exhaustive
def test_a_ratio_is_one_of_geometric_means_in_any_base(left):
    found = jglmm.fit(f"{left} ~ a", DATA).emmeans("a", True, scale="ratio", adjust="none")
    logs = np.log(DATA["y"]).groupby(DATA["a"]).mean()
    assert found.loc["p / q", "estimate"] == pytest.approx(np.exp(logs["p"] - logs["q"]))
    assert found.loc["p / q", "statistic"] < 0


@pytest.mark.parametrize("left", ["y", "log(y + 1)", "sqrt(y)"])
def test_a_ratio_without_meaning_is_refused(left):
    with pytest.raises(jglmm.InputError, match="no ratio of means"):
        jglmm.fit(f"{left} ~ a", DATA).emmeans("a", True, scale="ratio")


def test_a_table_of_coefficients_is_read_by_its_labels():
    table = pd.DataFrame({"r": [-0.5, -1], "p": [1, 0], "q": [-0.5, 1]}, ["u", "v"])
    expected = mixed().emmeans("a", contrasts=OWN)
    for given in (table, table.T, dict(table.iterrows())):
        pd.testing.assert_frame_equal(mixed().emmeans("a", contrasts=given), expected)


def test_a_control_may_be_a_cell_or_a_level_of_one_factor():
    cells = mixed().emmeans(["a", "c"])["estimate"]
    for control in (("q", "v"), {"c": "v", "a": "q"}):
        found = mixed().emmeans(["a", "c"], contrasts="control", control=control, adjust="none")
        assert_allclose(found["estimate"], cells.drop(("q", "v")) - cells["q", "v"])
    found = mixed().emmeans(["a", "c"], contrasts=[{"own": {"p": 1, "r": -1}}, "control"], control="v")
    assert found.loc[("own", "u - v"), "estimate"] == pytest.approx(cells @ [1, -1, 0, 0, -1, 1])


@pytest.mark.exhaustive
def test_polynomial_contrasts_follow_the_spacing_of_numbers():
    fit = jglmm.fit("y ~ x + I(x ^ 2)", DATA)
    found = fit.emmeans("x", at={"x": [8, 1, 2, 4]}, contrasts="polynomial")
    x = np.array([8, 1, 2, 4]) - 3.75
    assert found.loc["linear", "estimate"] == pytest.approx(x @ fit.predict({"x": x + 3.75}) / np.sqrt(x @ x))
    assert found.loc["cubic", "se"] == 0
    assert np.isnan(found.loc["cubic", "p_value"])


def test_contrasts_that_need_an_empty_cell_are_nan_and_do_not_count():
    fit = jglmm.fit("y ~ a * c", DATA.query("a != 'q' or c != 'v'"))
    for options in ({"factors": "a"}, {"factors": "a", "weights": "proportional"}):
        found = fit.emmeans(**options, contrasts="control")
        assert found.isna().all(axis=1).tolist() == [True, False]
        pd.testing.assert_frame_equal(found, fit.emmeans(**options, contrasts="control", adjust="none"))
    crossed = fit.emmeans(["a", "c"], contrasts=["pairwise"] * 2)
    assert crossed["estimate"].isna().tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("factors", "options", "message"),
    [
        ("a", {"contrasts": "helmert"}, "Unknown contrasts"),
        ("a", {"contrasts": "poly"}, "Write contrasts='polynomial'"),
        ("a", {"contrasts": [1, -1, 0]}, "name your own"),
        ("a", {"contrasts": []}, "Unknown contrasts"),
        ("a", {"contrasts": {}}, "empty"),
        ("a", {"contrasts": {"p": 1, "q": -1}}, "a finite number for each"),
        ("a", {"contrasts": {"k": [1, -1]}}, "a finite number for each"),
        ("a", {"contrasts": {"k": {"z": 1}}}, "no level 'z'"),
        ("a", {"contrasts": "control", "control": "z"}, "no level 'z'"),
        ("a", {"contrasts": "control", "control": {"c": "u"}}, "only 'a' can"),
        ("a", {"contrasts": "control", "pairwise": True}, "not both"),
        ("a", {"contrasts": "control", "adjust": "tukey"}, "all pairs"),
        ("a", {"control": "p"}, "control applies"),
        ("a", {"contrasts": ["control", "pairwise"]}, "one kind for each"),
        (["a", "c"], {"contrasts": ["control"]}, "one kind for each"),
        (["a", "c"], {"contrasts": ["control"] * 2, "control": "p"}, "Name each"),
        (["a", "c"], {"contrasts": "polynomial"}, "one factor"),
        ("x", {"contrasts": "polynomial"}, "only one mean"),
        ("a", {"scale": "ratio"}, "compares means"),
        ("a", {"scale": "ratio", "contrasts": "polynomial"}, "no ratio"),
        ("a", {"scale": "ratio", "contrasts": {"k": [1, 1, 0]}}, "sum to zero"),
        ("a", {"weights": "cells"}, "weights"),
    ],
)
def test_bad_options_are_refused(factors, options, message):
    with pytest.raises(jglmm.InputError, match=message):
        mixed().emmeans(factors, **options)
