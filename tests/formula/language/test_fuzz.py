"""Any text gives a model or an `InputError`, with no other exception and no stray warning."""

import random
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jglmm.errors import DataWarning, InputError
from jglmm.formula import build_frame
from jglmm.formula.coding.contrasts import CONTRASTS
from jglmm.formula.language.vocabulary import FACTORS, TRANSFORMS
from tests.formula.saving import saved

ROWS = np.arange(24)
TABLE = pd.DataFrame(
    {
        "y": ROWS * 7 % 5,
        "x": 1 + np.sqrt(ROWS),
        "z": np.where(ROWS == 3, np.nan, np.sin(ROWS)),
        "k": ROWS % 4 + 1,
        "a": np.array(["p", "q", "r"])[ROWS % 3],
        "b": ROWS % 5 < 2,
        "g": pd.Categorical(ROWS // 4),
        "d": pd.Timestamp("2020-01-01") + pd.to_timedelta(ROWS % 6, "D"),
        "a b": (ROWS - 9) * 1e300,
    }
)
ENV = {"twice": lambda x: 2 * x, "knots": [2, 3], "n": 2}
REAL = [
    "y ~ x + a + (x | g)",
    "log(y + 1) ~ poly(x, 2) * C(a, contr.sum) + (1 | g/a) + offset(log(k))",
    "cbind(y, 9 - y) ~ 0 + a:b + scale(z, center=1, scale=TRUE) + (0 + x || g:k)",
    "y ~ (x + z + a)^2 - x:z + k %in% a + (1 | g) + (0 + z | g)",
    "y ~ bs(x, df=5, degree=2) + ns(z, knots=c(-0.5, 0.5), Boundary.knots=c(-1, 1))",
    "y ~ bs(x, knots=knots, extrapolation='clip', intercept=TRUE) + twice(x) + I(x^n)",
    "y ~ . - d - `a b` + (1 | g)",
    "y ~ I(x > 2 & !b | a == 'p') + ifelse(z > 0, 'up', a) + I(d >= '2020-01-03') + (1 | d)",
    "y ~ factor(k, levels=1:4, labels=c('l', 'l', 'm', 'h')) + relevel(a, ref='q') + round(x, 1)",
    "y ~ cut(x, c(0, 3, Inf), right=FALSE) + cut(z, 3) + (1 | interaction(a, b, sep='_'))",
    "y ~ C(a, contr.custom([[1, 0], [0, 1], [-1, -1]])) + C(k, contr.poly(scores=c(1, 2, 4, 8)))",
    "b ~ C(k, contr.treatment(base=2)) + C(a, contr.helmert(scale=True)) + I(k %in% c(1, 2)) + scale(`a b`)",
]
LEAVES = [*"xxzkabgdyn.012", "`a b`", "knots", "-1", "0.5", "30", "1e308", "1e999", "1e-320", "9" * 18]
LEAVES += ["'p'", "''", "'2020-01-03'", "TRUE", "NULL", "Inf", "pi", "[]", "c(1, 2)", "1:3", "[[1], ['p']]"]
LEAVES += ["contr.sum", "contr.poly", "contr.custom"]
FUNCTIONS = ["I", "I", "c", "log", "exp", "pmax", "round", "clip", "ifelse", "offset", "cbind", "twice"]
FUNCTIONS += ["interaction", *FACTORS, *(f for f in (*TRANSFORMS, *CONTRASTS) if not f.startswith("np."))]
OPERATORS = ["+", "+", "-", "*", "/", ":", "^", "**", "|", "||", "%in%", "==", "<", "&", "%%"]
KEYWORDS = ["", "", "", "", "df=", "knots=", "levels=", "labels=", "ref=", "center=", "scale=", "degree="]
KEYWORDS += ["ddof=", "names=", "sep=", "Boundary.knots=", "self="]
NOISE = [*"~()[],=`'\"#$\\\n\0\ud800\ufeff\u200b\u2212\u223c\u201c\u201d\xe9", "L", "Q(", "base::"]


def holds(formula, support="real"):
    """Whether the text is a model. If so, it is finite, and its saved coding gives the same rows."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", DataWarning)
        try:
            frame = build_frame(formula, TABLE, support=support, env=ENV)
        except InputError:
            return False
        coding = saved(frame.coding, ENV)
        new = coding.encode(TABLE.loc[frame.index[::-2]], factors=frame.groups)
    arrays = [frame.y, frame.X, frame.basis, frame.offset, frame.trials, *(term.Z for term in frame.terms)]
    assert all(np.isfinite(array).all() for array in arrays if array is not None)
    assert frame.X.shape == (len(frame.y), len(frame.columns))
    assert_allclose(new.X, frame.X[::-2], atol=1e-12)
    for factor, grouping in frame.groups.items():
        assert_array_equal(new.codes[factor], grouping.codes[::-2])
    return True


def mutant(rng):
    """A real formula with a few pieces replaced by others of their kind, removed, or added."""
    pieces = re.findall(r"`.*?`|'.*?'|%in%|[\w.]+[(=]?|\S", rng.choice(REAL))
    for _ in range(rng.choice([1, 1, 2, 3])):
        at = rng.randrange(len(pieces))
        piece, call = pieces[at], f"{rng.choice(FUNCTIONS)}("
        leaf, operator = rng.choice(LEAVES), rng.choice(OPERATORS)
        if rng.random() < 0.1:
            choices = ["", rng.choice(NOISE), piece + rng.choice(NOISE), rng.choice(pieces)]
        elif piece in OPERATORS:
            choices = [operator]
        elif piece in "(),[]~":
            choices = [f", {rng.choice(KEYWORDS)}{leaf})" if piece == ")" else piece]
        elif piece[-1] in "(=":
            choices = [call if piece[-1] == "(" else rng.choice(KEYWORDS)]
        else:
            choices = [leaf, leaf, f"{call}{piece})", f"I({piece} {operator} {leaf})"]
        pieces[at] = rng.choice(choices)
    return " ".join(pieces)


@pytest.mark.parametrize("count", [500, pytest.param(3000, marks=pytest.mark.exhaustive)])
def test_mutants_of_real_formulas(count):
    rng, models = random.Random(count), 0
    for formula in [*REAL, *(mutant(rng) for _ in range(count))]:
        try:
            model = holds(formula, "binomial" if "cbind" in formula else "real")
        except Exception as error:
            raise AssertionError(ascii(formula)) from error
        assert model or formula not in REAL
        models += model
    assert count / 10 < models < count


pick = st.sampled_from
EXPRESSIONS = st.recursive(
    pick(LEAVES),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, pick(OPERATORS), inner),
        st.builds("({})".format, inner),
        st.builds("({} | {})".format, inner, inner),
        st.builds("{}({})".format, pick(FUNCTIONS), inner),
        st.builds("{}({}, {}{})".format, pick(FUNCTIONS), inner, pick(KEYWORDS), inner),
    ),
    max_leaves=5,
)
TEXTS = st.lists(pick(NOISE + OPERATORS + LEAVES)).map("".join) | st.text()


@settings(max_examples=500)
@given(pick(["y ~ {}", "y ~ I({})", "{} ~ x", "{}"]), EXPRESSIONS | TEXTS)
def test_any_text(pattern, text):
    formula = pattern.format(text)
    assert holds(formula) == holds(f" {formula}\t")


def many(pattern, count, joint=" + "):
    return joint.join(pattern.format(j) for j in range(count))


EXCESSES = {
    "length": ("x + " * 250_000 + "x", "characters"),
    "symbols": ("x+" * 100_000 + "x", "200,000 names"),
    "parentheses": ("(" * 5000 + "x" + ")" * 5000, "nests"),
    "calls": ("log(" * 5000 + "x" + ")" * 5000, "nests"),
    "signs": ("-" * 5000 + "x", "nests"),
    "tower": ("I(x" + "**x" * 5000 + ")", "nests"),
    "every operator on every floor": ("I" + "(" * 55 + "x" + "^1 %% 9 * 1 + 1 > 0 & 1 | 1)" * 55, "nests"),
    "product": (many("v{}", 40, "*"), "expands"),
    "order": (many("v{}", 13, ":"), "expands"),
    "power of a sum": (f"({many('v{}', 700)})^999999999", "expands"),
    "product of sums": (f"({many('v{}', 800)}):({many('w{}', 800)})", "expands"),
    "random terms": (f"(1 | ({many('v{}', 50)})^2)", "1,000 random terms"),
    "degree": ("poly(x, 1000000000)", "from 1 to 30"),
    "computed degree": ("poly(x, 10**9)", "must be a constant"),
    "spline": ("bs(x, df=1e9)", "to 1000"),
    "natural spline": ("ns(x, df=1e9)", "to 1000"),
    "knots": (f"bs(x, knots=c({many('2.{}', 1001, ',')}))", "1,000 knots"),
    "polynomials": (many("poly(x + {}, 30, raw=TRUE)", 670), "20,000 columns"),
    "breaks": ("cut(x, 1e9)", "to 1000"),
    "range": ("I(k %in% 1:999999999999)", "at most 1,000"),
    "digits": ("round(x, 2e9)", "to 308"),
    "literal": ("I(x * " + "9" * 5000 + ")", "is inf"),
    "overflow": ("I(x**x**x**x)", "is inf"),
    "offsets": ("offset(1e308) + offset(1.1e308)", "sum of the offsets is inf"),
    "cells": (many("factor(k + {})", 9, ":"), "262,144 columns"),
    "wide contrasts": (many("C(b, [[" + "1," * 49 + "{0}], [" + "2," * 49 + "1]])", 4, "*"), "6,765,201 col"),
}


@pytest.mark.parametrize("kind", EXCESSES)
def test_what_passes_a_limit_is_refused(kind):
    right, message = EXCESSES[kind]
    with pytest.raises(InputError, match=message):
        build_frame(f"y ~ {right}", TABLE, support="real")


@pytest.mark.parametrize(
    "right",
    [
        "factor(" * 58 + "k" + ")" * 58,
        "I" + "(" * 50 + "x" + " * 1 + 1)" * 50,
        "factor(" * 28 + "x" + "^1 %% 9 * 1 + 1 > 2 & 1 | 0)" + ")" * 27,
        "I(" + many("x * {}", 2000) + ")",
    ],
    ids=["calls", "operations", "both", "sum"],
)
def test_what_nears_a_limit_works(right):
    assert holds(f"y ~ {right}")
