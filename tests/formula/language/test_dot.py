"""`.` stands for the columns that have no other role."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jglmm.errors import DataWarning, InputError
from jglmm.formula import build_frame
from tests.formula.saving import saved


def frame(formula, data, **options):
    return build_frame(formula, data, support="real", **options)


@pytest.mark.parametrize(
    ("short", "options", "full"),
    [
        ("y ~ .", {}, "y ~ x + k + a + g"),
        ("y~0+.-k", {}, "y ~ 0 + x + a + g"),
        ("I(y / x) ~ . + log(k)", {}, "I(y / x) ~ k + a + g + log(k)"),
        ("y ~ . + (x | g/a)", {}, "y ~ x + k + (x | g/a)"),
        ("y ~ . - g + (1 | g)", {}, "y ~ x + k + a + (1 | g)"),
        ("y ~ . - (g + a) - k + (. - a | g)", {"weights": "k"}, "y ~ x + (x | g)"),
        ("y ~ .^2 - x:k + (1 | factor(g))", {}, "y ~ x + k + a + x:a + k:a + (1 | factor(g))"),
        ("y ~ (. - g)^2 + offset(log(k))", {}, "y ~ x * a + offset(log(k))"),
        ("y ~ a:(. - a)", {"offset": "k", "extra": ["g"]}, "y ~ a:x"),
        ("y ~ .", {"response": False}, "y ~ x + k + a + g"),
    ],
)
def test_the_dot_is_the_sum_written_out(short, options, full, data):
    data = data[["x", "y", "k", "a", "g"]]
    found, expected = frame(short, data, **options), frame(full, data, **options)
    assert found.columns == expected.columns
    assert_array_equal(found.X, expected.X)
    assert [term.columns for term in found.terms] == [term.columns for term in expected.terms]


def test_weights_taken_from_the_table_are_no_predictor(data):
    for table in (data[["y", "x", "k"]], pl.from_pandas(data[["y", "x", "k"]])):
        assert frame("y ~ .", table, weights=table["k"]).columns == ("Intercept", "x")
        assert frame("y ~ .", table, weights=table["k"] + 1).columns == ("Intercept", "x", "k")


def test_a_later_table_changes_nothing(data):
    found = frame("y ~ . - z + (1 | g)", data[["y", "x", "z", "a", "g"]].assign(z=np.nan))
    coding = saved(found.coding)
    assert (coding.formula, found.n_missing) == ("y ~ x + z + a - z + (1 | g)", 0)
    assert_array_equal(coding.fixed_matrix(data.iloc[:, ::-1].drop(columns="z")), found.X)


def test_every_name_is_written_so_that_it_reads_back(data):
    names = [
        0,
        2020,
        1.5,
        "TRUE",
        "a b",
        "a-b",
        "a\u2013b",
        "2x",
        "log(x)",
        "it's",
        "#",
        "\xe9",
        "pi",
        ("u", 1),
    ]
    values = np.random.default_rng(0).normal(size=(len(data), len(names)))
    table = pd.DataFrame(values, columns=pd.Index(names, tupleize_cols=False))
    found = frame("y ~ 0 + .", table.assign(**{"\ufeffy": data.y}))
    assert found.columns == tuple(map(str, names))
    assert_array_equal(found.coding.fixed_matrix(table), values)


def test_a_files_row_numbers_are_pointed_out(data):
    table = data[["y", "x"]].reset_index(names="Unnamed: 0")
    with pytest.warns(DataWarning, match="'Unnamed: 0', which may be the row numbers"):
        frame("y ~ .", table)
    assert frame("y ~ . - `Unnamed: 0`", table).columns == ("Intercept", "x")


@pytest.mark.parametrize(
    ("formula", "columns", "message"),
    [
        ("y ~ . + (1 | g)", ["y", "g"], "no other column"),
        ("y ~ . - typo", ["y", "x"], "'- typo' removes nothing"),
        ("y ~ (1 | .)", ["y", "g"], "cannot be the grouping factor"),
        ("y ~ log(.)", ["y", "x"], "no column '.'"),
        ("y ~ .", ["y", "a`b"], "cannot name the column 'a`b'"),
        ("y ~ .", ["y", "x", "x"], "2 columns named 'x'"),
        ("y ~ .", ["y", *range(50_001)], "50,001 columns"),
    ],
    ids=range(7),
)
def test_what_the_dot_cannot_mean_is_refused(formula, columns, message):
    with pytest.raises(InputError, match=message):
        frame(formula, pd.DataFrame(np.eye(4, len(columns)), columns=columns))


@pytest.mark.parametrize(("rows", "columns"), [(200, 2000), (450, 400)])
def test_the_aliased_columns_of_a_wide_table(rows, columns):
    rng = np.random.default_rng(0)
    X, copies = rng.normal(size=(rows, columns)), [7, 130, 190]
    X[:, 7], X[:, 130], X[:, 190] = X[:, 1] - X[:, 2], 5 + X[:, 8:130].sum(axis=1), X[:, 3] + X[:, 180]
    X[:, 150] = X[:, 4] + X[:, 140] + 1e-5 * X[:, 150]
    found = frame("y ~ .", pd.DataFrame(X).assign(y=rng.normal(size=rows)))
    assert np.flatnonzero(found.aliased[1:]).tolist() == [*copies, *range(rows + 2, columns)]
    whitened = found.whitened_columns()
    assert_allclose(whitened @ whitened.T / rows, np.eye(len(whitened)), atol=1e-8)
