"""Columns of every type, names of every kind, and files that were read in the wrong way."""

import datetime as dt
import io
import uuid
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from numpy.testing import assert_array_equal

from jglmm.errors import DataWarning, InputError
from jglmm.formula import build_frame
from tests.formula.saving import saved

Y, K = np.arange(12.0) ** 2, np.arange(12) % 3
FIRST = np.arange(12) == 0


def frame(data, formula, **options):
    return build_frame(formula, data, support="real", **options)


def gapped(convert=int):
    return [None, *map(convert, K[1:].tolist())]


def tables(column):
    """The column in each kind of table that can hold it."""
    yield {"y": Y, "v": column}
    if isinstance(column, pl.Series):
        yield pl.DataFrame({"y": Y, "v": column})
    if isinstance(column, pa.Array):
        yield pa.record_batch({"y": Y, "v": column})
        yield pd.DataFrame({"y": Y, "v": pd.arrays.ArrowExtensionArray(column)})


NUMBERS = {
    **{
        f"masked {dtype}": np.ma.array(K.astype(dtype), mask=FIRST)
        for dtype in ("u1", ">i4", "f2", ">f8", "g")
    },
    "one-column matrix": np.where(FIRST, np.nan, K)[:, None],
    "one-column frame": pd.DataFrame({"v": gapped()}),
    "dict of rows": dict(enumerate(gapped())),
    "fractions": gapped(Fraction),
    "mixed objects": gapped(lambda k: [False, Decimal(1), 2.0][k]),
    "pandas NA": [pd.NA, *K[1:]],
    "sparse": pd.arrays.SparseArray(gapped(float), fill_value=0.0),
    "arrow decimal": pa.array(gapped(Decimal)),
    "arrow NaN": pa.array(np.where(FIRST, np.nan, K)),
    "arrow runs": pc.run_end_encode(pa.array(gapped())),
    **{
        f"polars {t}": pl.Series(gapped()).cast(t)
        for t in (pl.Int128, pl.UInt8, pl.Float32, pl.Decimal(9, 2))
    },
}
LABELS = {
    "huge": gapped(lambda k: 10**30 + k),
    "large beside NaN": [np.nan, *(K[1:] + 2**62).tolist()],
    "large and masked": np.ma.array(K.astype("u8") + np.uint64(2**63), mask=FIRST),
    "masked text": np.ma.array(np.array(list("pqr"))[K], mask=FIRST),
    "masked bytes": np.ma.array(np.array(list("pqr"), "S")[K], mask=FIRST),
    "masked dates": np.ma.array(K.astype("M8[D]"), mask=FIRST),
    "UUIDs": gapped(lambda k: uuid.UUID(int=k)),
    "tuples": gapped(lambda k: (k, "a")),
    "periods": gapped(lambda k: pd.Period("2020-01") + k),
    "overlapping intervals": pd.array(gapped(lambda k: pd.Interval(k, k + 2))),
    "sparse text": pd.arrays.SparseArray(gapped("pqr".__getitem__)),
    "arrow views": pa.array(gapped("pqr".__getitem__), pa.string_view()),
    "arrow unsigned": pa.array(gapped(lambda k: 2**63 + k), pa.uint64()),
    "arrow zoned": pa.array(gapped(), pa.timestamp("s", "Europe/Paris")),
    "arrow dates": pa.array(gapped(lambda k: dt.date(2020, 1, 1 + k))),
    "arrow dictionary with a null": pa.array(gapped("pqr".__getitem__)).dictionary_encode("encode"),
    "arrow dictionary with twins": pa.DictionaryArray.from_arrays(gapped(), list("pqrp")),
    **{
        f"polars {t}": pl.Series(gapped()).cast(t)
        for t in (pl.Date, pl.Datetime("ms", "Asia/Tokyo"), pl.String)
    },
}


@pytest.mark.parametrize("kind", NUMBERS)
def test_numbers_of_any_type_are_numbers(kind):
    for table in tables(NUMBERS[kind]):
        found = frame(table, "y ~ 0 + v", offset=NUMBERS[kind])
        assert_array_equal([found.X[:, 0], found.offset, found.y], [K[1:], K[1:], Y[1:]])


@pytest.mark.parametrize("kind", NUMBERS | LABELS)
def test_values_of_any_type_are_groups_also_after_saving(kind):
    for table in tables((NUMBERS | LABELS)[kind]):
        found = frame(table, "y ~ (1 | v)")
        coding = saved(found.coding)
        assert_array_equal(found.groups["v"].codes, K[1:])
        assert_array_equal(coding.encode(table, factors=["v"]).codes["v"], [-1, *K[1:]])


def test_large_identifiers_stay_apart():
    found = frame({"y": Y, "v": K + 2**62}, "y ~ (1 | I(v))")
    assert_array_equal(found.groups["I(v)"].codes, K)
    new = found.coding.encode({"v": np.uint64([2**62 + 1, 2**62 + 3])}, factors=["I(v)"])
    assert new.codes["I(v)"].tolist() == [1, -1]


@pytest.mark.parametrize(
    "table",
    [
        pl.DataFrame({"y": Y, "\xe2ge": K}).lazy(),
        np.rec.fromarrays([Y, K], names=["y", "\xe2ge"]),
        {"\ufeffy": Y, "a\u0302ge\u200b": K},
        {"y": Y, "\xe2ge": K, "a\u0302ge": -K},
        pd.DataFrame({"y": Y, "\xe2ge": K}).to_dict(),
        pd.DataFrame({"y": Y, "\xe2ge": K, "other": Y}).set_index(["other", "\xe2ge"]),
        pd.DataFrame({("y", ""): Y, ("\xe2ge", ""): K, ("x", "mean"): Y}),
        pd.DataFrame(np.c_[Y, K, Y, Y, Y], columns=["y", "\xe2ge", "twice", "twice", None]),
    ],
    ids=["lazy", "records", "lookalikes", "exact", "dict of dicts", "index", "two headers", "unused twins"],
)
def test_a_column_is_found_by_its_name(table):
    found = frame(table, "y ~ 0 + \xe2ge")
    assert_array_equal([found.X[:, 0], found.y], [K, Y])


def test_a_single_value_stands_for_every_row(data):
    coding = frame(data, "y ~ 0 + x + b").coding
    assert coding.fixed_matrix({"x": 2, "b": "v"}).tolist() == [[2, 0, 1]]
    assert coding.fixed_matrix({"x": [2, 3], "b": "u"}).tolist() == [[2, 1, 0], [3, 1, 0]]


def csv(data, before="", after="", **options):
    return pd.read_csv(
        io.StringIO(before + data[["y", "x", "a", "g"]].to_csv(index=False, **options) + after)
    )


def test_a_spreadsheets_marks_and_empty_rows_change_nothing(data):
    found = frame(csv(data, "\ufeff", ",,,\r\n,,,\r\n", lineterminator="\r\n", quoting=1), "y ~ a + (1 | g)")
    expected = frame(data, "y ~ a + (1 | g)")
    assert_array_equal(found.X, expected.X)
    assert_array_equal(found.coding.encode(data, factors=["g"]).codes["g"], data.g)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: csv(d, sep=";"), "wrong separator"),
        (lambda d: csv(d, before="Results,,,\n"), "title above its header"),
        (lambda d: csv(d, decimal=","), "y holds numbers as text"),
        (lambda d: csv(d, after="y,x,a,g\n"), "y holds numbers as text, such as 'y'"),
        (lambda d: d.rename(columns={"x": " x"}), "Did you mean ' x'"),
        (lambda d: d.groupby("g").agg({"y": ["mean"], "x": ["mean"]}), "flatten"),
        (lambda d: "results.csv", "Read the file first"),
        (lambda d: pa.table([d.y, d.x, d.z], names=["y", "x", "x"]), "2 columns named 'x'"),
        (lambda d: {"y": d.y.to_dict(), "x": d.x[::-1].to_dict()}, "index differs"),
        (lambda d: {"y": d.y, "x": d[["x"]][::-1]}, "index differs"),
        (lambda d: {"y": d.y, "x": d[["x", "z"]]}, "2 columns"),
        (lambda d: {"y": d.y, "x": set(d.x)}, "flat sequence"),
        (lambda d: d.assign(x=pd.Series(["\udce9", "e"] * 60, dtype=object)), "broken text"),
    ],
)
def test_a_misread_table_is_refused_with_the_cause(change, message, data):
    with pytest.raises(InputError, match=message):
        frame(change(data), "y ~ x")


@pytest.mark.parametrize(
    "write",
    [
        *(
            form.format
            for form in ("{:.2f} kg", "{:.0f}ms", "{:,.2f} \u20ac", "-${:,.0f}", "({:,.2f})", "'{}")
        ),
        *(
            form.format
            for form in ('="{}"', "{:.1f} %", "\u2212{}", "\u200e{}", "1\u202f{:.1f}", "1\u2019{:.1f}")
        ),
        lambda x: str(x).encode(),
        lambda x: "#DIV/0!" if x < 150 else str(int(x) // 100),
        lambda x: f"{dt.date(2020, 1, 1) + dt.timedelta(x)}",
        lambda x: f"{dt.date(2020, 1, 1) + dt.timedelta(x):%d/%m/%Y %H:%M}",
        lambda x: f"{x // 60:.0f}:{int(x) % 60:02}",
    ],
)
def test_measurements_as_text_are_never_a_factor_unasked(write, data):
    data["x"] = (100 * data.x).map(write)
    with pytest.raises(InputError, match=r"x holds .* as text.*factor\(x\)"):
        frame(data, "y ~ x")


@pytest.mark.parametrize(
    "labels",
    [
        ["0.5 mg", "1.5 mg", "10 mg"],
        ["2020-01-01", "2020-06-01"],
        ["NA", "EU", "APAC"],
        ["none", "low", "high"],
        [f"{low}-{low + 4}" for low in range(0, 100, 5)],
        [f"{year}Q{quarter}" for year in range(2000, 2015) for quarter in range(1, 5)],
        [f"{row}{seat}" for row in range(20) for seat in "ABC"],
    ],
)
def test_labels_with_digits_or_odd_words_are_a_factor(labels, data):
    assert len(frame(data.assign(a=np.resize(labels, len(data))), "y ~ a").columns) == len(labels)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["caf\xe9", "cafe\u0301", "bar"], "invisible characters"),
        (["a b", "a\xa0b", "c"], "invisible characters"),
        (["a", "a\u200b", "c"], "invisible characters"),
        (["1", "1.0", "2"], "'1', '1.0'"),
        ([0.3, 0.1 + 0.2, 1], "only by rounding"),
        ([1e17, 2e17, 3e17], "neighbouring identifiers"),
        (np.float32([2e7, 3e7, 4e7]), "neighbouring identifiers"),
        *((["u", "v", gap], "look like missing values") for gap in ("", " ", "nan", "NA", "#N/A")),
    ],
)
def test_doubtful_levels_are_kept_with_a_warning(labels, message):
    with pytest.warns(DataWarning, match=message):
        assert len(frame({"y": Y, "v": np.array(labels)[K]}, "y ~ (1 | v)").groups["v"].levels) == 3


DAYS = pd.date_range("2020-01-01", periods=3)


@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        ([b"p", b"q", b"r"], ["q"]),
        ([Decimal("0.00"), Decimal("0.10"), Decimal("0.20")], [0.1]),
        (np.float32([0, 0.1, 0.2]), [0.1]),
        (DAYS, ["2020-01-02"]),
        (DAYS, [dt.date(2020, 1, 2)]),
        (DAYS.tz_localize("UTC"), DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo")[1:2]),
    ],
)
def test_a_group_is_the_same_in_another_type(fitted, new):
    coding = frame({"y": Y[:3], "v": fitted}, "y ~ (1 | v)").coding
    assert coding.encode({"v": new}, factors=["v"]).codes["v"].tolist() == [1]


@pytest.mark.parametrize("factor", ["v", "v:w"])
@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        (["007", "008", "009"], [7]),
        ([7, 8, 9], ["7.0"]),
        (["p", "q", "r"], ["Q "]),
        ([0.1, 0.2, 0.3], [0.1 + 0.2]),
        (DAYS.tz_localize("Europe/Paris"), DAYS[:1]),
    ],
)
def test_a_new_group_that_looks_like_a_fitted_one_warns(fitted, new, factor):
    coding = frame({"y": Y[:3], "v": fitted, "w": 1}, f"y ~ (1 | {factor})").coding
    with pytest.warns(DataWarning, match="v has new groups that look like fitted ones"):
        assert coding.encode({"v": new, "w": 1}, factors=[factor]).codes[factor].tolist() == [-1]
