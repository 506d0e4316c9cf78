"""What is probably not meant gets a warning or an error that names the real cause."""

import io

import numpy as np
import pandas as pd
import pytest

import jglmm

SLEEP = jglmm.datasets.load("sleepstudy").astype({"Subject": int})
DATA = SLEEP.assign(late=SLEEP["Days"] > 4, odd=SLEEP["Days"] % 2, name=SLEEP["Subject"].astype(str), vi=2.0)


@pytest.mark.parametrize(
    "term",
    ["exp(Days + 0 | Subject)", "I(Days || Subject)", "I(1 | odd)", "I(0 + late | odd)", "log((1 | Days))"],
)
def test_a_bar_inside_a_function_warns(term):
    with pytest.warns(jglmm.DataWarning, match="logical or and not a random term"):
        jglmm.design(f"Reaction ~ Days + {term}", DATA)


@pytest.mark.parametrize("term", ["I(late | odd)", "I(Days > 4 | Days %% 2 == 1)"])
def test_an_or_of_truth_values_is_silent(term):
    np.testing.assert_array_equal(
        jglmm.design(f"Reaction ~ {term}", DATA).X[:, 1], DATA.late | (DATA.odd == 1)
    )


@pytest.mark.parametrize("function", ["exp", "hetar1", "gr", "I"])
def test_a_covariance_structure_is_not_taken_for_a_misspelling(function):
    with pytest.raises(jglmm.InputError, match="A random term stands in parentheses") as caught:
        jglmm.design(f"Reaction ~ {function}(Days + 0 | name)", DATA)
    assert "Did you mean" not in str(caught.value)


@pytest.mark.parametrize("text", ["1/vi", "1 / (vi**2)", "~ vi", "data$vi", "log(vi)"])
@pytest.mark.parametrize("option", ["weights", "offset"])
def test_an_expression_is_not_taken_for_a_misspelt_name(option, text):
    with pytest.raises(jglmm.InputError, match=r"not an expression\. Compute it first"):
        jglmm.design("Reaction ~ Days", DATA, **{option: text})


def test_a_misspelt_name_with_symbols_is_still_found():
    with pytest.raises(jglmm.InputError, match=r"Did you mean 'vi \(ms\)'"):
        jglmm.design("Reaction ~ Days", DATA.assign(**{"vi (ms)": 1}), weights="vi (Ms)")


def test_cbind_of_gaussian_responses_points_to_a_list():
    with pytest.raises(jglmm.InputError, match=r"list of formulas: \['Reaction ~ ...', 'vi ~ ...'\]"):
        jglmm.design("cbind(Reaction, vi) ~ Days", DATA)


@pytest.mark.parametrize(
    ("above", "below", "message"),
    [
        (["ms,days,"], [], r"'ms' in row 0, which looks like a row of units.*skiprows=\[1\]"),
        (["ms,days,id"], [], "'ms' in row 0, which looks like a row of units"),
        ([",days,id"], [], "'Days' .* 'days' in row 0, which looks like a row of units"),
        (["time,,", "[ms],,"], [], r"skiprows=\[1, 2\]"),
        ([], ["Total,,"], r"'Total' in row 180\. Remove"),
        ([], ["2e2,1,1", "lost,1,1"], "such as 'lost'"),
    ],
)
def test_numbers_read_as_text_are_blamed_on_their_cause(above, below, message):
    header, *rows = SLEEP.to_csv(index=False).splitlines()
    data = pd.read_csv(io.StringIO("\n".join([header, *above, *rows, *below])))
    with pytest.raises(jglmm.InputError, match=message):
        jglmm.design("Reaction ~ Days + (1 | Subject)", data)


def test_an_empty_dispersion_formula_warns_and_is_a_dispersion_of_one():
    formula = "I(Reaction / 30) ~ Days + (1 | Subject)"
    with pytest.warns(jglmm.DataWarning, match="holds the dispersion at 1"):
        fit = jglmm.fit(formula, DATA, dispersion="~ 0")
    assert "held at 1" in fit.summary()
    assert fit.loglik == pytest.approx(jglmm.fit(formula, DATA, dispersion=1).loglik)
    jglmm.design(formula, DATA, dispersion="~ 0 + offset(log(vi))")
