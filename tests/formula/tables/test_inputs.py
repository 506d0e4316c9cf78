"""Ordinary tables, tidy or not, and the right result for each."""

import datetime as dt
import decimal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jglmm.core.runtime import memory
from jglmm.errors import DataWarning, InputError
from jglmm.formula import build_frame

MODEL = "y ~ x + a + (x | g)"


def frame(data, formula=MODEL, support="real", **options):
    return build_frame(formula, data, support=support, **options)


def assert_same(found, expected, rtol=1e-12):
    assert found.columns == expected.columns
    assert found.X.dtype == found.y.dtype == np.float64
    assert_allclose(found.X, expected.X, rtol)
    assert_allclose(found.y, expected.y, rtol)
    assert_allclose(found.terms[0].Z, expected.terms[0].Z, rtol)
    assert_array_equal(found.groups["g"].codes, expected.groups["g"].codes)


def with_value(data, column, value, row=7):
    values = data[column].tolist()
    values[row] = value
    return data.assign(**{column: values})


TABLES = {
    "dict": lambda d: d.to_dict("list"),
    "dict of series": lambda d: dict(d.items()),
    "dict of polars": lambda d: pl.from_pandas(d).to_dict(),
    "polars": pl.from_pandas,
    "polars categorical": lambda d: pl.from_pandas(d).cast({"a": pl.Categorical}),
    "polars enum": lambda d: pl.from_pandas(d).cast({"a": pl.Enum(["p", "unused", "q", "r"])}),
    "arrow": pa.Table.from_pandas,
    "arrow dictionary": lambda d: pa.Table.from_pandas(d.astype({"a": "category"})),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow-backed": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "arrow-backed dictionary": lambda d: pa.Table.from_pandas(d.astype({"a": "category"})).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "objects": lambda d: d.astype(object),
    "sparse": lambda d: d.astype({"x": pd.SparseDtype(float)}),
    "duplicated index": lambda d: d.set_axis([5] * len(d)),
    "multi-index": lambda d: d.set_index(["f", "b"]),
}


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("kind", TABLES)
def test_every_kind_of_table_gives_the_same_arrays(kind, gaps, data):
    if gaps:
        for row, column in enumerate("yxag"):
            data = with_value(data, column, None, row)
    found = frame(TABLES[kind](data))
    assert_same(found, frame(data.dropna()))
    assert found.n_missing == 4 * gaps
    assert_allclose(found.coding.fixed_matrix(found.variables), found.X)


def test_numbers_of_every_type(data):
    assert_same(frame(data.astype({"x": "float32", "y": "float32"})), frame(data), rtol=1e-6)
    assert_same(frame(data.assign(x=data.x.map(decimal.Decimal))), frame(data))
    for dtype in (bool, "boolean", "bool[pyarrow]", object, "uint8"):
        assert_same(
            frame(data.assign(x=(data.z > 0).astype(dtype))), frame(data.assign(x=1.0 * (data.z > 0)))
        )


@pytest.mark.parametrize(
    "relabel",
    [
        lambda g: g / 4,
        lambda g: g + 2**62,
        lambda g: (g * 10**12).astype("uint64"),
        lambda g: (20 * g - 110).astype("int8"),
        lambda g: g.map("id{:02}".format),
        lambda g: pd.Timestamp("2020-01-01") + pd.to_timedelta(g, "D"),
        lambda g: g.map(lambda day: dt.date(2020, 1, day + 1)),
        lambda g: pd.Categorical(g, categories=range(-3, 20)),
    ],
)
def test_groups_of_every_type(relabel, data):
    changed = data.assign(g=relabel(data.g))
    found = frame(changed)
    assert_same(found, frame(data))
    assert found.groups["g"].levels.tolist() == changed.g.unique().tolist()


def test_large_identifiers_survive_missing_values(data):
    ids = [None, *(data.g[1:] + 2**62).tolist()]
    for table in (
        pl.DataFrame({"y": data.y, "g": ids}),
        pa.table({"y": data.y, "g": ids}),
        {"y": data.y, "g": ids},
    ):
        assert frame(table, "y ~ (1 | g)").groups["g"].levels.tolist() == [2**62 + j for j in range(12)]


def test_shuffling_only_reorders_rows(data):
    found, expected = frame(data.sample(frac=1, random_state=0)), frame(data)
    assert_array_equal(found.X, expected.X[found.index])
    assert_array_equal(found.groups["g"].codes, expected.groups["g"].codes[found.index])


def test_a_categorical_keeps_its_order(data):
    found = frame(data.assign(a=pd.Categorical(data.a, ["r", "unused", "q", "p"])))
    assert found.columns[2:] == ("a[T.q]", "a[T.p]")


@pytest.mark.parametrize("column", ["x", "y"])
@pytest.mark.parametrize("value", ["1,5", " 2.5", "n/a", "<0.1"])
@pytest.mark.parametrize("others", [str, float])
def test_numbers_read_as_text_are_refused(column, value, others, data):
    data[column] = data[column].round(3).map(others)
    with pytest.raises(InputError, match=f"{column} holds numbers as text, such as '{value}'"):
        frame(with_value(data, column, value))


def test_digits_are_a_factor_when_the_user_says_so(data):
    data["a"] = data.k.astype(str)
    with pytest.raises(InputError, match=r"write factor\(a\)"):
        frame(data)
    assert len(frame(data, "y ~ factor(a)").columns) == 5
    assert len(frame(data.astype({"a": "category"}), "y ~ a").columns) == 5
    assert len(frame(data, "y ~ (1 | a)").groups["a"].levels) == 5
    assert frame(data.replace({"a": {"5": "5+"}}), "y ~ a").columns[-1] == "a[T.5+]"


@pytest.mark.parametrize("formula", ["y ~ a", "y ~ (1 | a:g)"])
@pytest.mark.parametrize("twin", ["P", "p "])
def test_nearly_equal_levels_warn(formula, twin, data):
    with pytest.warns(DataWarning, match=f"'{twin}'") as caught:
        frame(with_value(data, "a", twin), formula)
    assert [warning.filename for warning in caught] == [__file__]


def test_one_mask_comes_before_every_transform(data):
    data = data.assign(w=data.k, unused=np.nan)
    for row, column in enumerate(["y", "x", "a", "g", "w", "z", "h"]):
        data = with_value(data, column, None, row)
    data = with_value(data, "w", 0, 9).set_axis(data.index + 100)
    formula, kept = "y ~ scale(x) + a + (poly(x, 2) | g)", [7, 8, *range(10, 120)]
    found = frame(data, formula, weights="w", offset=data.z.to_numpy(), extra=["h"])
    assert_same(found, frame(data.iloc[kept], formula))
    assert (found.n_missing, found.n_zero_weight) == (7, 1)
    assert_array_equal(found.rows, kept)
    assert_array_equal(found.weights, data.w.iloc[kept])
    assert_array_equal(found.offset, data.z.iloc[kept])
    pd.testing.assert_frame_equal(found.variables, data.iloc[kept][["y", "x", "a", "g", "h", "w"]])


def test_zero_weights_remove_levels_and_bad_values(data):
    kept = (data.g > 0) & (data.a != "p")
    found = frame(with_value(data, "x", np.inf), weights=kept)
    assert_same(found, frame(data[kept]))
    assert frame(data).rows is None


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.rename(columns={"x": "X"}), {}, "no column 'x'. Did you mean 'X'"),
        (lambda d: d.assign(Days=1), {"formula": "y ~ Dayz"}, "Did you mean 'Days'"),
        (lambda d: d.rename(columns={"z": "x"}), {}, "2 columns named 'x'"),
        (lambda d: d.assign(Intercept=d.x), {"formula": "y ~ Intercept"}, "two columns named"),
        (lambda d: d.assign(x=np.nan), {}, "Every value of column 'x'"),
        (lambda d: d.assign(a=None), {}, "Every value of column 'a'"),
        (lambda d: d.assign(x=d.x.where(d.g < 5), y=d.y.where(d.g > 5)), {}, "No rows are left"),
        (lambda d: d[:0], {}, "no rows"),
        (lambda d: with_value(d, "x", None), {"missing": "raise"}, "column 'x' are missing, first in row 7"),
        (lambda d: d, {"missing": "keep"}, "'drop' or 'raise'"),
        (lambda d: with_value(d, "x", np.inf), {}, "x is inf in row 7"),
        (lambda d: with_value(d, "x", np.inf), {"formula": "y ~ I(1 / x)"}, "x is inf in row 7"),
        (lambda d: with_value(d, "y", -np.inf), {}, "y is -inf in row 7"),
        (lambda d: with_value(d, "g", np.inf), {}, "g has an infinite value"),
        (lambda d: with_value(d, "x", 0), {"formula": "y ~ scale(log(x))"}, r"log\(x\) is -inf in row 7"),
        (lambda d: with_value(d, "x", 0), {"formula": "y ~ offset(log(x))"}, r"log\(x\) is -inf in row 7"),
        (lambda d: d.assign(x=d.x * 1e200, z=1e200), {"formula": "y ~ x:z"}, "x:z overflows"),
        (lambda d: d.assign(x=d.x * 1e-310), {}, "x are too close to zero"),
        (lambda d: d.assign(x=d.k.astype(object) * 10**400), {}, "'x' has a number too large"),
        (lambda d: with_value(d, "k", -1), {"weights": "k"}, "weight is -1 in row 7"),
        (lambda d: d, {"weights": np.zeros(120)}, "all weights are zero"),
        (lambda d: d, {"weights": [1, 2]}, "2 values, but the data has 120 rows"),
        (lambda d: d, {"weights": np.ones((120, 2))}, "flat sequence"),
        (lambda d: d, {"weights": "a"}, "weight must be numeric"),
        (lambda d: d[::-1], {"weights": pd.Series(np.arange(120))}, "index differs"),
        (lambda d: d.assign(a="p"), {}, "predictor a has only one level, 'p'"),
        (lambda d: d.assign(g=3), {}, "grouping factor g has only one level, 3"),
        (lambda d: d.assign(y=2.5), {}, r"response y is constant \(2.5\)"),
        (lambda d: d.assign(x=0.1), {"formula": "y ~ scale(x)"}, "constant"),
        (lambda d: d.assign(x=pd.to_datetime(d.k, unit="D")), {}, "days since"),
        (lambda d: d.assign(x=d.x + 1j), {}, "complex"),
        (lambda d: d.assign(g=[[j] for j in d.g]), {}, "cannot be levels"),
        (lambda d: d.to_numpy(), {}, "not ndarray"),
        (lambda d: {**d.to_dict("list"), "x": [1, 2]}, {}, "'x' has 2 values"),
        (lambda d: {**d, "x": d.x[::-1]}, {}, "index differs"),
    ],
)
def test_bad_tables_are_refused_with_the_cause(change, options, message, data):
    with pytest.raises(InputError, match=message):
        frame(change(data), **options)


@pytest.mark.parametrize("formula", ["y ~ id", "y ~ (id | g)"])
def test_a_design_too_large_for_memory_is_refused(formula, monkeypatch):
    monkeypatch.setattr(memory, "host_limit", lambda: 16 * 2**30)
    rows = np.arange(200_000)
    with pytest.raises(InputError, match=r"200,000 rows and 100,000 columns.* GB.*\(1 \| id\)"):
        frame({"y": rows, "id": pd.Categorical(rows // 2), "g": rows % 5}, formula)


def test_a_row_identifier_is_no_predictor():
    table = pd.DataFrame({"y": range(3000), "id": [f"s{j}" for j in range(3000)]})
    with pytest.raises(InputError, match=r"each of the 3,000 rows.*\(1 \| id\)"):
        frame(table, "y ~ id")
    assert frame(table[:5], "y ~ id", "count").X.shape == (5, 5)


@pytest.mark.parametrize("as_dict", [False, True])
def test_the_table_and_the_frame_do_not_affect_each_other(as_dict, data):
    def overwrite(values):
        values[:] = np.arange(len(values))
        return values

    original = data.copy(deep=True)
    table = {name: data[name].to_numpy(copy=True) for name in data} if as_dict else data
    found = frame(table, "y ~ overwrite(x)", weights="x", offset="z", env={"overwrite": overwrite})
    pd.testing.assert_frame_equal(pd.DataFrame(table), original)
    for name in "xyz":
        if as_dict:
            table[name][0] = 99.0
        else:
            table.loc[0, name] = 99.0
    assert (found.weights[0], found.y[0], found.offset[0]) == tuple(original.loc[0, ["x", "y", "z"]])
    pd.testing.assert_frame_equal(found.variables, original[["y", "x", "z"]])


def test_threads_share_no_state(data):
    tables = [data.assign(x=data.x**power) for power in range(1, 5)] * 4
    formula = "y ~ poly(x, 2) + scale(x) + a + (x | g)"
    with ThreadPoolExecutor(4) as pool:
        frames = list(pool.map(lambda table: frame(table, formula), tables))
    for found, table in zip(frames, tables, strict=True):
        assert_same(found, frame(table, formula))


def test_a_plain_formula_loads_no_heavy_module():
    script = (
        "import sys; from jglmm.formula import build_frame;"
        "build_frame('y ~ a', {'y': [1, 2, 4], 'a': list('pqq')}, support='real');"
        "print({'formulaic', 'narwhals', 'polars', 'scipy.stats'} & set(sys.modules))"
    )
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert output.stdout.strip() == "set()"
