"""What the text of a formula means, against formulaic and against values from R."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jglmm.errors import InputError
from jglmm.formula import build_frame

shares_data = settings(suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow])


def frame(formula, data, **options):
    return build_frame(formula, data, support="real", **options)


def assert_as_formulaic(right, data):
    ours, theirs = frame(f"y ~ {right}", data), formulaic.model_matrix(right, data)
    assert ours.columns == tuple(theirs.columns)
    assert_allclose(ours.X, theirs.to_numpy(float), atol=1e-12)
    assert ours.X.flags.f_contiguous
    positions = [tuple(columns) for columns in theirs.model_spec.term_indices.values()]
    assert list(ours.coding.term_columns.values()) == positions


@pytest.mark.parametrize(
    "right",
    [
        *("1", "x", "a", "0 + a", "a - 1", "-1 + a + b", "x:a + z", "a * b * f", "a:b", "0 + a:b", "a:b:f"),
        *("a / b", "a / b / f", "a / (x + z)", "(a + b) / x", "(a + b + x)^2", "(a + b + f)**3 - a:b"),
        *("x * a * z", "0 + x:a", "(a + b):(x + z)", "a + a + b:a + a:b", "log(x) + np.exp(z)", "I(x**2)"),
        *("I((x+z)/2)", "I(x>3)", "I(a=='p')", "C(k)", "C(k):x", "C(a, contr.sum) * b", "C(f, contr.poly)"),
        *("C(f, contr.helmert)", "C(f, contr.helmert(scale=True))", "C(f, contr.diff)", "C(f, contr.SAS)"),
        *("C(f, contr.treatment('C'))", "C(f, contr.treatment(base='B')):x", "0 + C(a, contr.sum)"),
        *("C(f, Treatment(reference='C'))", "C(a, Sum)", "C(a, levels=['r', 'p', 'q'])", "poly(x, 3) * a"),
        *("C(a, contr.custom([[1, 0], [0, 1], [-1, -2]]))", "scale(x) + center(z)", "scale(log(x))"),
        *("bs(x, df=5)", "bs(x, knots=[2, 3], degree=2):b", "bs(x, df=5, include_intercept=True)"),
    ],
)
def test_the_matrix_is_formulaic_s(right, data):
    assert_as_formulaic(right, data)


@settings(shares_data, max_examples=60)
@given(
    st.lists(st.lists(st.sampled_from("abfxz"), min_size=1, max_size=4, unique=True), min_size=1, max_size=5),
    st.sampled_from("01"),
)
def test_any_set_of_interactions_is_coded_as_by_formulaic(data, terms, intercept):
    assert_as_formulaic(" + ".join([intercept, *map(":".join, terms)]), data)


def test_poly_bs_and_scale_are_r_s():
    table = {"x": [1, 2, 4, 7, 11, 16, 22, 29], "y": range(8)}
    poly = frame("y ~ 0 + poly(x, 3)", table)
    assert poly.columns == ("poly(x, 3)[1]", "poly(x, 3)[2]", "poly(x, 3)[3]")
    assert_allclose(poly.X[0], [-0.392952623997, 0.389757834207, -0.380951229174])
    assert_allclose(poly.coding.fixed_matrix({"x": [40]}), [[1.066585693705, 2.695309467244, 8.018261471657]])
    spline = frame("y ~ 0 + bs(x, df=5)", table)
    assert_allclose(spline.X[4], [0.0223214285714, 0.5491071428571, 0.388392857142857, 0.0401785714286, 0])
    beyond = [[0, -0.1350446428571, 1.581659226190476, -5.80598958333, 5.359375]]
    assert_allclose(spline.coding.fixed_matrix({"x": [40]}), beyond)
    knotted = frame("y ~ 0 + bs(x, knots=c(5, 12), degree=2, Boundary.knots=c(0, 30))", table)
    assert_allclose(knotted.X[5], [0, 0.4355555555556, 0.515061728395, 0.0493827160494])
    assert_allclose(frame("y ~ 0 + scale(x)", table).X[:2, 0], [-1.039654920126, -0.940640165828])


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(k^2)", lambda d: d.k**2),
        ("I(k^-1)", lambda d: 1 / d.k),
        ("I(-k^2)", lambda d: -(d.k**2)),
        ("I(2^k^2)", lambda d: 2.0 ** (d.k**2)),
        ("I(k^30)", lambda d: d.k.astype(float) ** 30),
        ("I(x - z - 1 + k / 2 * 3)", lambda d: d.x - d.z - 1 + d.k / 2 * 3),
        ("I(k %% 2 + k %/% 2)", lambda d: d.k % 2 + d.k // 2),
        ("I((x > 2) + (z > 0))", lambda d: 1 * (d.x > 2) + (d.z > 0)),
        ("I(x > 2 & !z > 0 | k == 1)", lambda d: (d.x > 2) & (d.z <= 0) | (d.k == 1)),
        ("I(a %in% c('p', 'r'))", lambda d: d.a != "q"),
        ("I(k %in% c(1, 2))", lambda d: d.k < 3),
        ("I('p' != a)", lambda d: d.a != "p"),
        ("I((x - mean(x)) / sd(x))", lambda d: (d.x - d.x.mean()) / d.x.std()),
        ("ifelse(z > 0, log(x, 2), pi)", lambda d: np.where(d.z > 0, np.log2(d.x), np.pi)),
        ("ifelse(z > 0, log(z), 0)", lambda d: np.log(d.z.where(d.z > 0, 1))),
        ("ifelse(z > 0, 'up', 'down')", lambda d: d.z > 0),
        ("sqrt(abs(z))", lambda d: d.z.abs() ** 0.5),
        ("pmax(z, 0)", lambda d: d.z.clip(0)),
        ("poly(x, 2, raw=TRUE)", lambda d: d.x**2),
        ("scale(1e200 * x)", lambda d: (d.x - d.x.mean()) / d.x.std()),
        ("scale(x, scale=F)", lambda d: d.x - d.x.mean()),
        ("relevel(factor(b), ref='v')", lambda d: d.b == "u"),
        ("factor(k > 2)", lambda d: d.k > 2),
    ],
)
def test_expressions(term, expected, data):
    assert_allclose(frame(f"y ~ {term}", data).X[:, -1], expected(data).astype(float))


def test_in_is_an_interaction_as_in_r(data):
    assert list(frame("y ~ b %in% a", data).coding.term_columns) == ["Intercept", "b:a"]
    assert_array_equal(frame("y ~ a + b %in% a", data).X, frame("y ~ a + b:a", data).X)


def test_a_response_is_an_expression(data):
    found = frame("log(x + 1) ~ z", data)
    assert_allclose(found.y, np.log1p(data.x))
    assert found.response_name == "log(x + 1)"


@pytest.mark.parametrize(
    "name", ["yield", "class", "IQ.verb", "âge", "`reaction time`", "C", "log", "आयु", "T"]
)
def test_any_column_name_works(name, data):
    plain = name.strip("`")
    found = frame(f"y ~ {name} + log({name}) + C(a) + ({name} | g)", data.rename(columns={"x": plain}))
    assert found.columns[:3] == ("Intercept", plain, f"log({name})")
    assert_allclose(found.X[:, 2], np.log(data.x))


@pytest.mark.parametrize(
    ("random", "expected"),
    [
        ("(x | g)", [("g", ("Intercept", "x"), False)]),
        ("(a || g)", [("g", ("Intercept", "a[T.q]", "a[T.r]"), True)]),
        ("(0 + b | g)", [("g", ("b[u]", "b[v]"), False)]),
        ("(0 + b:x | g)", [("g", ("b[u]:x", "b[v]:x"), False)]),
        ("(1 | g) + (x - 1 | g)", [("g", ("Intercept",), False), ("g", ("x",), False)]),
        ("(1 | factor(k))", [("factor(k)", ("Intercept",), False)]),
        ("(1 | g/h/a)", [(factor, ("Intercept",), False) for factor in ("g", "g:h", "g:h:a")]),
        ("(1 | g:h) + (0 + x | h:g)", [("g:h", ("Intercept",), False), ("g:h", ("x",), False)]),
        ("((1 | g) + (1 | g))", [("g", ("Intercept",), False)]),
    ],
)
def test_random_terms(random, expected, data):
    found = frame(f"y ~ {random}", data)
    assert [(term.factor, term.columns, term.independent) for term in found.terms] == expected
    assert list(found.groups) == list(dict.fromkeys(factor for factor, _, _ in expected))
    assert found.columns == ("Intercept",)


def test_a_random_term_is_coded_like_fixed_ones(data):
    (term,) = frame("y ~ 0 + (a * poly(x, 2) | g)", data).terms
    assert_array_equal(term.Z, frame("y ~ a * poly(x, 2)", data).X)
    assert term.Z.flags.f_contiguous


def test_only_observed_pairs_are_levels():
    ids = np.arange(50_000)
    table = pd.DataFrame({"y": ids % 7, "a": ids[::-1], "b": ids * 7919 % 50_000})
    grouping = frame("y ~ (1 | a:b)", table).groups["a:b"]
    assert grouping.codes.dtype == np.int32
    assert grouping.levels.is_monotonic_increasing
    assert len(grouping.levels) == 50_000
    assert_array_equal(grouping.levels[grouping.codes].to_frame(), table[["a", "b"]])


def test_offsets_add_up(data):
    found = frame("y ~ offset(log(x)) + offset(z)", data, offset="k")
    assert_allclose(found.offset, np.log(data.x) + data.z + data.k)
    assert frame("y ~ x", data).offset is None


def test_env_supplies_functions_and_constants(data):
    env = {"hinge": lambda x, at: np.maximum(x - at, 0), "cut": 3, "knots": np.array([2.0, 3.0]), "x": 99}
    found = frame("y ~ hinge(x, at=cut) + bs(x, knots=knots)", data, env=env)
    assert_allclose(found.X[:, 1], np.maximum(data.x - 3, 0))
    assert_array_equal(found.X[:, 2:], frame("y ~ 0 + bs(x, knots=c(2, 3))", data).X)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y + x", "no '~'"),
        ("~ x", "no response"),
        ("y ~", "found the end"),
        ("y ~ x ~ z", "found '~'"),
        ("y ~ x z", "backticks"),
        ("y ~ (x", "expected '\\)'"),
        ("y ~ x^2", r"I\(x \^ 2\)"),
        ("y ~ 2 * x", "not a term"),
        ("y ~ x > 1", "inside I"),
        ("y ~ x - z", "removes nothing"),
        ("y ~ y + x", "also a predictor"),
        ("y ~ x + 1 | g", "own parentheses"),
        ("y ~ x * (1 | g)", "own parentheses"),
        ("y ~ x - (1 | g)", "own parentheses"),
        ("y ~ ((1 | h) | g)", "own parentheses"),
        ("y ~ (1 | g | h)", "more than one bar"),
        ("y ~ (0 | g)", "no effects"),
        ("y ~ (1 | 1)", "not a term"),
        ("y ~ (x | g) + (z | g)", "both have the effect Intercept"),
        ("y ~ (offset(x) | g)", "added to the fixed terms"),
        ("y ~ a:offset(x)", "added to the fixed terms"),
        ("y ~ s(x)", r"calls s\(\)"),
        ("y ~ lgo(x) + ar1(x | g)", r"calls lgo\(\).*Did you mean 'log'"),
        ("y ~ log(a)", "a must be numeric"),
        ("y ~ sqrt(x, z)", r"Cannot compute sqrt\(x, z\)"),
        ("y ~ I(2)", "is a constant"),
        ("y ~ I(1 < x < 3)", "do not chain"),
        ("y ~ I(a < 'q')", "only be compared"),
        ("y ~ I(log(z) > 0)", "is nan in row"),
        ("y ~ poly(x, z)", "must be a constant"),
        ("y ~ poly(k, 5)", "distinct values, 5"),
        ("y ~ poly(x, 1e9)", "whole number from 1"),
        ("y ~ poly(x, 2, _state=1)", "_state"),
        ("y ~ bs(x, knots=c(9))", "enclose"),
        ("y ~ C(a, contr.sun)", "Did you mean 'contr.sum'"),
        ("y ~ C(a, contr.treatment('s'))", "'s' is not among the levels"),
        ("y ~ C(a, levels=['p', 'q'])", "leave out 'r'"),
        ("y ~ (1 | poly(x, 2))", "cannot be a factor"),
        ("cbind(k, h) ~ x", "needs a binomial family"),
        (None, "must be text"),
    ],
)
def test_what_is_not_understood_is_refused(formula, message, data):
    with pytest.raises(InputError, match=message):
        frame(formula, data)


@pytest.mark.parametrize(
    "code",
    ["__import__('os')", "eval('1')", "x.sum()", "np.load('f')", "I(x[0])", "I(lambda: 1)", "{x}", "x; z"],
)
def test_code_is_refused_before_anything_runs(code, data):
    calls = []
    with pytest.raises(InputError):
        frame(f"y ~ spy(x) + {code}", data, env={"spy": calls.append})
    assert calls == []


def test_long_sums_are_fine():
    names = [f"v{j}" for j in range(1500)]
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(8, 1501)), columns=["y", *names])
    assert frame("y ~ " + " + ".join(names), table).columns == ("Intercept", *names)
