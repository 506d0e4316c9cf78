"""Columns and indexes keep their values and types in a file."""

import datetime as dt
import decimal
import uuid
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from jglmm.storage import archive, columns

DAYS = pd.date_range("2024-03-29", periods=3)
INDEXES = [
    pd.RangeIndex(10, 1, -3, name="row"),
    pd.Index([3, 3, 2**63 + 1], dtype="uint64", name=("a", 1)),
    pd.Index([0.1, np.nan, np.inf], dtype="float32"),
    pd.Index([True, False, True]),
    pd.Index(["b", None, "âge\0\n"]),
    pd.Index(["b", "a", "b"], dtype=object),
    pd.Index([1, 1.0, True, "1", None, np.nan, (1, "a"), b"x", decimal.Decimal("1.10")], dtype=object),
    pd.Index([(1, 2), (3, 4)], tupleize_cols=False),
    pd.Index([dt.date(2020, 1, 2), dt.date(2019, 1, 2)]),
    *(
        pd.Index(["b", None, "b"], dtype=d)
        for d in ("string[python]", "string[pyarrow]", pd.ArrowDtype(pa.string()))
    ),
    *(pd.Index([1, None, 0], dtype=d) for d in ("Int16", "Float64", "boolean", "int64[pyarrow]")),
    pd.Index([dt.date(2020, 1, 2), None], dtype=pd.ArrowDtype(pa.date32())),
    pd.CategoricalIndex(["z", None, "a"], ["z", "unused", "a"], ordered=True),
    pd.CategoricalIndex(pd.cut([1, 5, 9], [0, 2.5, 10])),
    DAYS,
    DAYS.as_unit("s").tz_localize("Europe/Paris"),
    DAYS.tz_localize(dt.timezone(dt.timedelta(hours=-3, minutes=-30))),
    DAYS.to_period("M"),
    DAYS - DAYS[0],
    pd.MultiIndex.from_arrays([["a", None, "b"], DAYS, pd.Categorical([2, 1, 2])], names=["x", None, 3]),
]


def through_a_file(tree, folder):
    archive.write(folder / "tree.zip", tree)
    with zipfile.ZipFile(folder / "tree.zip") as members:
        return archive.with_arrays(members, members.read(archive.MANIFEST))


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index.dtype))
def test_an_index_comes_back_the_same(index, tmp_path):
    found = columns.read_index(through_a_file(columns.write_index(index), tmp_path))
    pd.testing.assert_index_equal(found, index, exact=True)
    assert repr(found) == repr(index)
    assert found.dtype == index.dtype
    assert list(map(type, found)) == list(map(type, index))


def test_objects_of_other_types_come_back_as_text(tmp_path):
    labels = [uuid.UUID(int=1), uuid.UUID(int=2)]
    found = columns.read_column(through_a_file(columns.write_column(pd.Series(labels)), tmp_path))
    assert found.tolist() == list(map(str, labels))
