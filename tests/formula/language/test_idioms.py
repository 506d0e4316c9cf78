"""Formulas as they come from documents, R scripts and statsmodels. Figures are from R 4.2.2."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jglmm.errors import InputError
from jglmm.formula import build_frame
from jglmm.formula.language.terms import parse_formula
from tests.formula.saving import saved

TABLE = {"x": [1, 2, 4, 7, 11, 16, 22, 29], "y": range(8)}


def frame(formula, data, **options):
    return build_frame(formula, data, support="real", **options)


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ("y \u223c x \u2212 1 + (1 \u2223 g)", "y ~ x - 1 + (1 | g)"),
        ("y\u02dc\u20131+x\u2217a+(x\u2016g)", "y ~ 0 + x * a + (x || g)"),
        ("y\uff5ex\uff0b\uff081\uff5cg\uff09", "y ~ x + (1 | g)"),
        ("\ufeffy\xa0~\u2009x\u200b + \u200b z\xad", "y ~ x + z"),
        (
            "y ~ I(a == \u201cq\u201d) + I(b \u2260 \u2018u\u2019) + I(k\u22653)",
            "y ~ I(a=='q') + I(b!='u') + I(k>=3)",
        ),
        ("\r\n y ~ x +  # Bob's dose\r\n\tz # + k\n + (1 |\n g)\n", "y ~ x + z + (1 | g)"),
        ("y ~ stats::poly(x, 2L) + splines::ns(z, df = 3)", "y ~ poly(x, 2) + ns(z, 3)"),
        ("y ~ Q('x') + log(Q(\"k\"))", "y ~ x + log(k)"),
        ("y ~ log1p(x) + as.integer(x) + as.double(z)", "y ~ log(1 + x) + floor(x) + z"),
        ("y ~ as.factor(k) + ordered(h) + droplevels(a)", "y ~ C(k) + C(h) + a"),
        ("y ~ as.character(k) + factor(h, ordered = TRUE)", "y ~ C(k) + C(h)"),
        ("y ~ factor(k, levels = 5:1) + I(h %in% c(1:2))", "y ~ C(k, levels=[5,4,3,2,1]) + I(h==1 | h==2)"),
        ("y ~ C(a, sum) + C(f, 'contr.helmert')", "y ~ C(a, contr.sum) + C(f, contr.helmert)"),
        ("y ~ -1 + x + (1 | a + b)", "y ~ 0 + x + (1 | a) + (1 | b)"),
        ("y ~ (x | a/b/f)", "y ~ (x | a) + (x | a:b) + (x | a:b:f)"),
        ("y ~ (1 | interaction(a, b, drop = TRUE))", "y ~ (1 | b:a)"),
    ],
)
def test_other_spellings_give_the_same_model(written, plain, data):
    found, expected = frame(written, data), frame(plain, data)
    assert_allclose(found.X, expected.X)
    assert_array_equal(saved(found.coding).fixed_matrix(data), found.X)
    assert parse_formula(written).response.value.strip("\ufeff") == "y"
    for term, other in zip(found.terms, expected.terms, strict=True):
        assert (term.columns, term.independent) == (other.columns, other.independent)
        assert_array_equal(found.groups[term.factor].codes, expected.groups[other.factor].codes)


def test_a_name_or_a_label_keeps_its_typography(data):
    data = data.assign(**{"x\u2013z": data.k, "a": data.a + "\u20131"})
    found = frame("y \u223c x\u2013z + I(z\u2013x) + I(a == \u201cp\u20131\u201d) \u2013 1", data)
    assert_array_equal(found.X.T, [data.k, data.z - data.x, data.index % 3 == 0])
    assert_array_equal(saved(found.coding).fixed_matrix(data), found.X)


def test_ns_is_r_s():
    spline = frame("y ~ 0 + ns(x, df=4)", TABLE)
    assert_allclose(spline.X[4], [0.65383244206774, 0.14674146749655, 0.15905342279078, -0.09949236927893])
    beyond = [
        [0, 0.3274555905224, -0.8969435740396, 0.5694879835172],
        [0, -1.2656608724172, 0.5972449983601, 1.6684158740571],
    ]
    assert_allclose(saved(spline.coding).fixed_matrix({"x": [-3, 40]}), beyond, atol=1e-12)
    assert_allclose(frame("y ~ 0 + ns(x)", TABLE).X[4], [0.2863513306205])
    assert_allclose(frame("y ~ 0 + ns(x, 2)", TABLE).X[4], [0.5189976651901, -0.2107843523133])
    knotted = frame("y ~ 0 + ns(x, knots=c(5, 12), Boundary.knots=c(3, 25), intercept=TRUE)", TABLE)
    assert_allclose(knotted.X[0], [-0.7542988830419, -0.3667215937685, 0.9309086611045, -0.5641870673361])
    assert_allclose(knotted.X[5], [0.1259265819898, 0.4995166654339, 0.2697180504665, 0.1033177316520])


@pytest.mark.parametrize(
    ("term", "counts"),
    [
        ("cut(x, 3)", {"(0.972,10.3]": 4, "(10.3,19.7]": 2, "(19.7,29]": 2}),
        ("cut(x, c(1, 7, Inf), include.lowest=TRUE)", {"[1,7]": 4, "(7,Inf]": 4}),
        ("cut(x, c(0, 7, 29), right=FALSE, include.lowest=TRUE)", {"[0,7)": 3, "[7,29]": 5}),
        ("cut(x, breaks=c(-Inf, 2, 30, 40), labels=c('low', 'high', 'top'))", {"low": 2, "high": 6}),
        ("factor(x %% 2, labels=c('even', 'odd'))", {"even": 4, "odd": 4}),
        ("factor(x %% 3, levels=c(2, 0, 1), labels=c('two', 'less', 'less'))", {"two": 3, "less": 5}),
        ("interaction(x %% 2, x %/% 10)", {"0.0": 2, "1.0": 2, "0.1": 1, "1.1": 1, "0.2": 1, "1.2": 1}),
    ],
)
def test_computed_factors_have_r_s_levels(term, counts):
    found = frame(f"y ~ 0 + {term}", TABLE)
    assert list(zip(found.coding.levels[term], found.X.sum(axis=0), strict=True)) == list(counts.items())
    assert_array_equal(saved(found.coding).fixed_matrix({"x": [29]}), found.X[-1:])


def test_dates_compare_with_dates(data):
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.g, "D")
    for table in (data.assign(d=days), data.assign(d=days.dt.date)):
        assert_array_equal(frame("y ~ 0 + I(d > '2020-01-03')", table).X[:, 0], data.g > 2)
        with pytest.raises(InputError, match="only be compared with dates"):
            frame("y ~ I(d > 2020)", table)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("d$x", r"not data\$x"),
        ("x # + z", "found '#'"),
        ("x \xd7 z", "found '\xd7'"),
        ("2020", "backticks: `2020`"),
        ("s(x)", r"use ns\(x"),
        ("x + Error(g)", r"\(1 \| g\)"),
        ("max(x, 2)", "pmax"),
        ("I(!(log(z) > 0))", "is nan in row"),
        ("cut(x, c(2, 3, 4))", "is in no interval"),
        ("factor(a, labels=c('one', 'two'))", "a list of 3"),
        ("ns(x, df=3, knots=2)", "not both"),
        ("interaction(g, h * 10 + 1, sep='')", "both called"),
        ("`a:x` + a:x", "two terms of one name"),
    ],
)
def test_other_idioms_are_refused_with_advice(right, message, data):
    data = data.assign(**{"a:x": data.z, "g": np.where(data.g < 6, 1, 11), "h": data.h // 2})
    with pytest.raises(InputError, match=message):
        frame(f"y ~ {right}", data)
