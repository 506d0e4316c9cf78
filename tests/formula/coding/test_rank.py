"""Which columns are aliased, and the basis of the others."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jglmm.formula import build_frame


def aliased(right, data, tolerance=1e-6):
    frame = build_frame(f"y ~ {right}", data, support="real")
    columns = frame.X[:, ~frame.aliased] @ frame.basis
    assert_allclose(columns.T @ columns / len(columns), np.eye(len(frame.basis)), atol=tolerance)
    assert not np.tril(frame.basis, -1).any()
    return [name for name, gone in zip(frame.columns, frame.aliased, strict=True) if gone]


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e6, 0), (1e-9, 0), (1e200, 0), (1, 1e6), (1, 1e8)])
def test_units_and_shifts_do_not_matter(scale, shift, data):
    data["x"] = data.x * scale + shift
    data["total"] = data.x + data.z * scale
    assert aliased("x * a + z", data) == []
    assert aliased("0 + x + a", data) == []
    assert aliased("x + z + total + k", data) == ["total"]
    assert aliased("total + x + z + k", data) == ["z"]


def test_powers_of_a_year_are_not_aliased(data):
    data = data.assign(year=2014 + data.g, squared=(2014 + data.g) ** 2)
    assert aliased("year + squared", data) == []
    assert aliased("year + I(year^2) + I(year^3)", data) == []
    assert aliased("year + squared + I((year - 2020)^2)", data) == ["I((year - 2020) ^ 2)"]
    assert aliased("year + squared", data[data.g < 3].astype({"year": "float32", "squared": "float32"})) == []
    assert aliased("x + I(x^2)", data.assign(x=data.x + 1e6), tolerance=1e-3) == []


def test_rounded_copies_are_aliased(data):
    rounded = data.assign(total=(data.x + data.z).round(8))
    assert aliased("(x + z + total) * b", rounded) == ["total", "total:b[T.v]"]
    single = data.assign(x=data.x + 100, total=data.x + data.z + 100)
    assert aliased("x + z + total", single.astype(dict.fromkeys(["x", "z", "total"], "float32"))) == ["total"]
    assert aliased("x + near", data.assign(near=data.x + 1e-5 * data.z)) == []


def test_constants_and_empty_cells(data):
    assert aliased("c + x + nought", data.assign(c=0.1, nought=0)) == ["c", "nought"]
    assert aliased("0 + c + x", data.assign(c=0.1)) == []
    assert aliased("a * b", data[(data.a != "q") | (data.b != "v")]) == ["a[T.q]:b[T.v]"]
    assert aliased("a * b", data[(data.a != "p") | (data.b != "u")]) == ["a[T.r]:b[T.v]"]
    assert aliased("0 + (1 | g)", data) == []


def test_more_columns_than_rows(data):
    assert aliased("x + z + k + h", data[:3]) == ["k", "h"]


def test_many_rows(data):
    many = pd.concat([data] * 170)
    assert aliased("a * b * x + z", many) == []
    assert aliased("a * x + z + I(x - 3 * z) + I(a == 'p')", many) == ["I(x - 3 * z)", "I(a == 'p')"]
