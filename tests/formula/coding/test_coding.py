"""New rows are coded as the fitted ones were, also after saving."""

import datetime as dt
import decimal
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jglmm.errors import InputError
from jglmm.formula import build_frame
from tests.formula.saving import saved

RICH = (
    "y ~ poly(x, 2) * C(a, contr.sum) + bs(z, df=5) + relevel(f, 'C') + factor(k) + I(x - mean(x))"
    " + offset(log(x)) + (scale(x) + b | g) + (1 | g:h)"
)


def fitted(formula, data, **options):
    return build_frame(formula, data, support="real", **options)


@pytest.mark.parametrize("restore", [lambda coding: coding, saved, lambda c: pickle.loads(pickle.dumps(c))])
@pytest.mark.parametrize("rows", [[17], [90, 3, 3, 41], list(range(120))])
def test_any_rows_get_the_fitted_coding(restore, rows, data):
    frame = fitted(RICH, data)
    new = restore(frame.coding).encode(data.drop(columns="y").iloc[rows], factors=frame.groups)
    assert_allclose(new.X, frame.X[rows])
    assert_allclose(new.offset, frame.offset[rows])
    assert_array_equal(new.index, rows)
    for term, expected in zip(new.terms, frame.terms, strict=True):
        assert (term.factor, term.columns) == (expected.factor, expected.columns)
        assert_allclose(term.Z, expected.Z[rows])
        assert_array_equal(new.codes[term.factor], frame.groups[term.factor].codes[rows])


def test_only_the_chosen_factors_need_columns(data):
    coding = fitted("y ~ x + (z | g) + (1 | h)", data).coding
    new = coding.encode(pl.DataFrame({"x": [1.0], "h": [2]}), factors=["h"])
    assert ([term.factor for term in new.terms], new.codes["h"].tolist()) == (["h"], [2])
    with pytest.raises(InputError, match="no column 'z'"):
        coding.encode({"x": [1.0], "g": [2]}, factors=["g"])
    with pytest.raises(InputError, match="no grouping factor 'G'"):
        coding.encode(data, factors=["G"])


@pytest.mark.parametrize(
    "labels", [[7, 99, 2], [7.0, 7.5, 2.0], ["7", "new", "2"], pd.Categorical([7, 99, 2], [99, 7, 5, 2])]
)
def test_groups_are_matched_by_label(labels, data):
    frame = fitted("y ~ (1 | g/a)", data)
    new = frame.coding.encode({"g": labels, "a": ["q", "q", "new"]}, factors=["g", "g:a"])
    assert new.codes["g"].tolist() == [7, -1, 2]
    assert new.codes["g:a"].tolist() == [frame.groups["g:a"].levels.get_loc((7, "q")), -1, -1]


def test_rows_with_a_missing_value_are_marked(data):
    coding = fitted("y ~ poly(x, 2) + a + offset(x) + (1 | g)", data).coding
    table = pd.DataFrame({"x": [1, None, 2, 3], "a": ["p", "unseen", None, "q"], "g": [1, 1, 1, None]})
    for rows in (table, table[1:], table[:0]):
        new = coding.encode(rows, factors=["g"])
        assert_array_equal(new.complete, rows.index == 0)
        assert new.X.shape == (len(rows), 5)
        assert_array_equal(np.isnan(new.X).any(axis=1), ~new.complete)
        assert_array_equal(np.isnan(new.offset), ~new.complete)
        assert_array_equal(new.codes["g"], np.where(new.complete, 1, -1))


def test_predictors_must_keep_their_levels_and_kinds(data):
    coding = fitted("y ~ x + a", data).coding
    with pytest.raises(InputError, match="a has levels that the fit never saw: 's'"):
        coding.encode({"x": [1], "a": ["s"]}, factors=())
    with pytest.raises(InputError, match="x holds numbers as text"):
        coding.encode({"x": ["1,5"], "a": ["p"]}, factors=())
    declared = fitted("y ~ k", data.astype({"k": "category"})).coding
    assert declared.fixed_matrix({"k": [3]}).tolist() == [[1, 0, 1, 0, 0]]


def test_an_offset_is_read_again_or_asked_for(data):
    new = {"x": [1.0], "z": [5.0]}
    named = saved(fitted("y ~ offset(x)", data, offset="z").coding)
    assert named.encode(new, factors=()).offset.tolist() == [6]
    assert named.encode(new, factors=(), offset=0).offset.tolist() == [1]
    array = saved(fitted("y ~ x", data, offset=data.z).coding)
    assert array.encode(new, factors=(), offset=[2]).offset.tolist() == [2]
    with pytest.raises(InputError, match="Pass offset="):
        array.encode(new, factors=())
    with pytest.raises(InputError, match="without offset="):
        fitted("y ~ x", data).coding.encode(new, factors=(), offset=[2])


def test_constants_are_saved_and_functions_are_asked_for(data):
    env = {"twice": lambda x: 2 * x, "shift": 3}
    coding = fitted("y ~ twice(x + shift)", data, env=env).coding
    assert saved(coding, {"twice": env["twice"]}).fixed_matrix({"x": [1], "shift": [0]}).tolist() == [[1, 8]]
    with pytest.raises(InputError, match="your own 'twice'"):
        saved(coding).encode(data, factors=())


@pytest.mark.parametrize(
    "labels",
    [
        [1, 2**62],
        [0.1, 2.0],
        np.float32([0.1, 0.2]),
        [False, True],
        ["1", "<script>"],
        [1, "a"],
        [(1, "a"), (2, "b")],
        [b"a", b"b"],
        [dt.date(2020, 1, 1), dt.date(2021, 1, 1)],
        [dt.time(9), dt.time(17, 30)],
        [decimal.Decimal("0.1"), decimal.Decimal("0.2")],
        pd.to_datetime(["2020-01-01 00:00:00.000000001", "2020-06-01 00:00:00.0"]),
        pd.to_datetime(["2020-01-01", "2020-06-01"]).tz_localize("Europe/Paris"),
        pd.to_timedelta([1, 2], "h"),
        pd.period_range("2020-01", periods=2, freq="M"),
        pd.cut([1, 5], [-np.inf, 2, np.inf]),
    ],
)
def test_levels_keep_their_types_when_saved(labels):
    table = pd.DataFrame({"y": [1, 2], "g": labels, "h": ["u", "v"]})
    frame = fitted("y ~ factor(g) + (1 | g/h)", table)
    coding = saved(frame.coding)
    for factor, grouping in frame.groups.items():
        assert coding.group_levels[factor].tolist() == grouping.levels.tolist()
        assert list(map(type, coding.group_levels[factor])) == list(map(type, grouping.levels))
    new = coding.encode(table[::-1], factors=frame.groups)
    assert new.codes["g"].tolist() == new.codes["g:h"].tolist() == new.X[:, 1].tolist() == [1, 0]


def test_new_responses_are_coded_as_the_fitted_ones_even_if_constant():
    table = {"ill": ["no", "yes", "yes", "no"], "x": [1.0, 2, 3, 5], "g": [*"aabb"], "n": [2, 3, 4, 5]}
    frame = build_frame("ill ~ center(x) + (1 | g)", table, support="binomial", weights="n")
    new = {"ill": ["yes", None, "yes"], "x": [0.0, 1, 4], "g": [*"ccc"], "n": [7, 8, 9]}
    found = frame.on_new_rows(new, "binomial", "n", None, ())
    assert (found.y.tolist(), found.trials.tolist(), found.weights) == ([7, 9], [7, 9], None)
    assert (found.X[:, 1].tolist(), found.groups["g"].levels.tolist()) == ([-2.75, 1.25], ["c"])
    for change, message in (({"ill": ["maybe"] * 3}, "Use 'no', 'yes'"), ({"n": [1.5] * 3}, "must be whole")):
        with pytest.raises(InputError, match=message):
            frame.on_new_rows(new | change, "binomial", "n", None, ())


def test_the_description_of_terms(data):
    coding = fitted("y ~ a * log(x + k) + (z | g)", data).coding
    assert coding.term_columns == {"Intercept": (0,), "a": (1, 2), "log(x + k)": (3,), "a:log(x + k)": (4, 5)}
    assert coding.term_factors["a:log(x + k)"] == ("a", "log(x + k)")
    assert coding.sources == {"a": ("a",), "log(x + k)": ("x", "k"), "z": ("z",)}
    assert coding.levels["a"].tolist() == ["p", "q", "r"]
