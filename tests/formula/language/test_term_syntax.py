"""How a formula gives a random term a covariance structure."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jglmm
from jglmm.formula import TermStructure, build_frame
from jglmm.specification.building import build_model

_ROWS = np.arange(48)
DATA = pd.DataFrame({"g": _ROWS // 8, "h": _ROWS // 4 % 2, "day": _ROWS % 4, "x": np.sin(_ROWS)})
DATA = DATA.assign(y=np.cos(_ROWS), t=pd.Categorical(DATA.day))


def frame(terms, data=DATA, **options):
    return build_frame(f"y ~ {terms}", data, support="real", **options)


def described(terms, **options):
    return [(t.factor, len(t.columns), t.independent, t.structure) for t in frame(terms, **options).terms]


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("us(x | g)", [("g", 2, False, None)]),
        ("diag(t + 0 | g)", [("g", 4, True, None)]),
        ("cs(1 | g)", [("g", 1, False, None)]),
        ("(cs(t | g)) - 1", [("g", 4, False, TermStructure("cs"))]),
        ("toep(t - 1 | g/h)", [(name, 4, False, TermStructure("toep")) for name in ("g", "g:h")]),
        ("ar1(0 + factor(day) | g)", [("g", 4, False, TermStructure("ar1"))]),
        ("rr(0 + t | g)", [("g", 4, False, TermStructure("rr", rank=2))]),
        ("rr(0 + t | g, d = k)", [("g", 4, False, TermStructure("rr", rank=3))]),
        (
            "spatial(g, day, kernel='gaussian')",
            [("spatial(g, day)", 1, False, TermStructure("spatial", 0, "gaussian"))],
        ),
    ],
)
def test_a_term_carries_its_structure(terms, expected):
    assert described(terms, env={"k": 3}) == expected


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("ar1(t | g)", r"has an intercept\. Write ar1\(0 \+ t \| g\)"),
        ("ar1(day | g)", r"day is numeric\. Write ar1\(0 \+ factor\(day\) \| g\)"),
        ("toep(0 + day | g)", "day is numeric"),
        ("ar1(0 + t + x | g)", "one factor of times"),
        ("ar1(0 + t:factor(h) | g)", "one factor of times"),
        ("cs(0 + t || g)", "Write one bar"),
        ("cs(0 + t | g, d=2)", "does not take"),
        ("rr(0 + t | g, 2)", r"like rr\(0 \+ f \| group, d=2\)"),
        *((f"rr(0 + t | g, d={d})", "from 1 to 4") for d in ("0", "5", "1.5", "TRUE", "'2'")),
        ("rr(0 + t | g, d=k)", "must be a constant"),
        ("x:cs(0 + t | g)", "is added to the fixed terms"),
        ("cs(x)", "holds a random term"),
        ("cs(0 + t | g) + diag(0 + t | g)", "both have the effect"),
        ("spatial()", "must list the coordinates"),
        ("spatial(x | g)", "must list the coordinates"),
        ("spatial(x, x)", "twice"),
        ("spatial(x, t)", "numeric coordinates"),
        ("spatial(x, day, kernel='cubic')", "must be one of"),
    ],
)
def test_a_misused_structure_names_the_cure(terms, message):
    with pytest.raises(jglmm.InputError, match=message):
        frame(terms)


def test_a_list_of_formulas_refuses_a_structure():
    with pytest.raises(jglmm.InputError, match=r"takes no cs\(\) term"):
        jglmm.design(["y ~ cs(0 + t | g)", "x ~ (1 | g)"], DATA)


def test_the_users_own_functions_win():
    env = {"cs": lambda x: 2.0 * x, "spatial": lambda x, y, by=1: by * x * y}
    own = frame("cs(x) + cs(x > 0 | h > 0) + spatial(x, day, by=3) + toep(0 + t | g)", env=env)
    assert own.columns == ("Intercept", "cs(x)", "cs(x > 0 | h > 0)", "spatial(x, day, by=3)")
    expected = np.column_stack([2 * DATA.x, 2 * ((DATA.x > 0) | (DATA.h > 0)), 3 * DATA.x * DATA.day])
    assert_array_equal(own.X[:, 1:], expected)
    assert_array_equal(own.coding.encode(DATA, factors=["g"]).X, own.X)
    formulas = ["y ~ spatial(x, x)", "day ~ 1 \u2212 1 + cs(x)"]
    design = jglmm.design(formulas, DATA, dispersion="~ spatial(x, day, by=3)", env=env)
    assert_array_equal(design.X[:48, 1], DATA.x**2)


def test_a_dot_in_the_zero_inflation_keeps_the_structure():
    model = build_model("day ~ cs(0 + t | g)", DATA, "poisson", zero_inflation="~ .")
    assert model.term_structures == [TermStructure("cs")] * 2


def test_terms_on_the_same_columns_are_named_apart():
    first, second = frame("diag(0 + t | g) + rr(0 + t | g, d=1)").terms
    assert (first.columns[0], second.columns[0]) == ("t[0]", "rr:t[0]")


@pytest.mark.parametrize("time", ["t", "factor(day, levels=-1:5)"])
def test_an_unused_time_keeps_the_others_apart(time):
    data = DATA[DATA.day != 2]
    own = frame(f"{time} + ar1(0 + {time} | g)", data)
    assert len(own.columns) == 3
    assert_array_equal(own.terms[0].Z, np.eye(4)[data.day])
    assert_array_equal(own.coding.encode(data[2:3], factors=["g"]).terms[0].Z, [[0, 0, 0, 1]])


@pytest.mark.parametrize("labels", [[0, 1, 2, 6], ["w9", "w10", "w11", "w12"]])
def test_levels_that_are_no_even_series_are_pointed_out(labels):
    with pytest.warns(jglmm.DataWarning, match="one step apart"):
        frame("ar1(0 + factor(when) | g)", DATA.assign(when=np.array(labels)[DATA.day]))
