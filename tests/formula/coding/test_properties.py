"""What must not matter to a frame: the order of rows, the names of levels, units, origins, later changes."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jglmm.formula import build_frame

FORMULAS = st.sampled_from(
    [
        "y ~ x * a + (x | g)",
        "y ~ 0 + a * b + x + I(x^2) + (a || g/b)",
        "y ~ poly(x, 3) + C(a, contr.sum):scale(x) + (1 | g:a)",
        "y ~ bs(x, df=5) + x + a / b + (0 + a | g)",
        "y ~ ns(x, 3) * b + cut(x, 3) + (scale(x) | g)",
    ]
)
SEEDS = st.integers(0, 2**32 - 1)
NAMES = st.lists(
    st.text("abc\xe9 <&[]:.", max_size=3).map("L{}!".format), min_size=6, max_size=6, unique=True
)


def table(seed, rows=60):
    """With gaps, zero weights and an empty cell."""
    rng = np.random.default_rng(seed)
    a = rng.permutation(rows) % 3
    columns = {"y": rng.normal(size=rows), "x": rng.normal(size=rows), "w": rng.integers(0, 9, rows)}
    data = pd.DataFrame(columns | {"a": a, "b": (rng.random(rows) < 0.5) & (a > 0), "g": np.arange(rows) % 6})
    return data.astype({"a": "category", "b": "category"}).mask(rng.random(data.shape) < 0.02)


def projection(X):
    return X @ np.linalg.pinv(X, 1e-12)


def assert_same_model(formula, data, changed):
    """The same rows, groups, rank and span of each matrix: all that the likelihood depends on."""
    found, expected = (build_frame(formula, d, support="real", weights="w") for d in (changed, data))
    order = np.argsort(found.index)
    assert_array_equal(found.index[order], expected.index)
    assert_array_equal([found.y[order], found.weights[order]], [expected.y, expected.weights])
    assert (len(found.basis), len(found.columns)) == (len(expected.basis), len(expected.columns))
    spans = [frame.whitened_columns().T for frame in (found, expected)]
    assert_allclose(projection(spans[0][order]), projection(spans[1]), atol=1e-6)
    for term, other in zip(found.terms, expected.terms, strict=True):
        assert_allclose(projection(term.Z[order] / np.abs(term.Z).max(0)), projection(other.Z), atol=1e-6)
        codes = [found.groups[term.factor].codes[order], expected.groups[term.factor].codes]
        assert_array_equal(*(pd.factorize(own)[0] for own in codes))
    return found, expected, order


@settings(max_examples=20)
@given(FORMULAS, SEEDS)
def test_the_order_of_rows_and_columns_changes_nothing(formula, seed):
    data = table(seed)
    shuffled = data.sample(frac=1, random_state=seed).sample(frac=1, random_state=seed, axis=1)
    found, expected, order = assert_same_model(formula, data, shuffled)
    assert found.columns == expected.columns
    assert_array_equal(found.aliased, expected.aliased)
    assert_allclose(found.X[order], expected.X, atol=1e-10)


@settings(max_examples=20)
@given(FORMULAS, SEEDS, NAMES.filter(lambda names: len({" ".join(name.split()) for name in names}) == 6))
def test_the_names_of_levels_do_not_change_the_model(formula, seed, names):
    data = table(seed)
    renamed = {name: data[name].astype(float).map(dict(enumerate(names))) for name in "abg"}
    assert_same_model(formula, data, data.assign(**renamed))


@settings(max_examples=30)
@given(FORMULAS, SEEDS, st.integers(-60, 60), st.sampled_from([0, 1, -40, 2020]))
def test_units_and_origins_do_not_change_the_model(formula, seed, power, origin):
    data = table(seed)
    assert_same_model(formula, data, data.assign(x=(data.x + origin) * 10.0**power))


@pytest.mark.parametrize("wrap", [dict, lambda d: pd.DataFrame(d, copy=False), pl.DataFrame, pa.table])
def test_a_table_that_shares_memory_with_arrays_is_neither_changed_nor_kept(wrap):
    arrays = {name: np.array(column, float) for name, column in table(0).dropna().query("w > 0").items()}
    original, weights = pd.DataFrame(arrays, copy=True), arrays["w"]
    data = wrap(arrays)
    found = build_frame("y ~ scale(x) + (x | g)", data, support="real", weights=weights, offset="a")
    new = found.coding.encode(data, factors=["g"])
    pd.testing.assert_frame_equal(pd.DataFrame(arrays), original)
    for array in arrays.values():
        array[:] = -1
    pd.testing.assert_frame_equal(found.variables, original[["y", "x", "g", "a"]])
    kept = [found.y, found.weights, found.offset, new.offset, found.terms[0].Z[:, 1], new.terms[0].Z[:, 1]]
    assert_array_equal(kept, original[list("ywaaxx")].T)
