"""pandas columns and indexes as JSON values and NumPy arrays, and back with their types."""

import contextlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jglmm.formula.tables.level_json import levels_from_json, levels_to_json
from jglmm.formula.tables.levels import combinations

Stored = dict[str, Any]


def write_labels(labels: Iterable[Any]) -> list[Any]:
    """Python values as JSON, in the notation of saved levels."""
    plain = [None if label is pd.NA or label is pd.NaT else label for label in labels]
    return levels_to_json(pd.Index(plain, dtype=object, tupleize_cols=False))["labels"]


def read_labels(stored: list[Any]) -> list[Any]:
    return levels_from_json({"labels": stored, "dtype": "object"}).tolist()


def _type_name(dtype: Any) -> str:
    if isinstance(dtype, pd.StringDtype) and dtype.na_value is pd.NA:
        return f"string[{dtype.storage}]"
    # pandas gives Arrow's strings the name of its own, and reads them back only by this alias.
    return "utf8[pyarrow]" if str(dtype) == "string[pyarrow]" else str(dtype)


def write_column(column: Any) -> Stored:
    """The values of a Series or of a flat Index."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return {"kind": "array", "values": column.to_numpy()}
    if isinstance(dtype, pd.CategoricalDtype):
        categories, codes = write_index(dtype.categories), column.array.codes
        return {"kind": "categorical", "codes": codes, "categories": categories, "ordered": dtype.ordered}
    if isinstance(dtype, pd.DatetimeTZDtype):
        with contextlib.suppress(TypeError):
            if pd.api.types.pandas_dtype(str(dtype)) == dtype:
                instants = column.array.tz_convert(None).to_numpy()
                return {"kind": "instants", "values": instants, "zone": str(dtype.tz)}
    if isinstance(dtype, np.dtype) and pd.api.types.infer_dtype(column, skipna=False) != "string":
        # Among objects, 1, 1.0 and True would count as one value.
        codes, distinct = np.arange(len(column)), column
    else:
        codes, distinct = column.factorize()
    labels = write_labels(distinct.tolist())
    return {"kind": "labels", "codes": codes, "labels": labels, "dtype": _type_name(dtype)}


def read_column(stored: Stored) -> pd.Series:
    kind = stored["kind"]
    if kind == "array":
        return pd.Series(stored["values"])
    if kind == "categorical":
        dtype = pd.CategoricalDtype(read_index(stored["categories"]), stored["ordered"])
        return pd.Series(pd.Categorical.from_codes(stored["codes"], dtype=dtype))
    if kind == "instants":
        return pd.Series(pd.DatetimeIndex(stored["values"], tz="UTC").tz_convert(stored["zone"]))
    distinct = pd.Series(read_labels(stored["labels"]), dtype=object)
    # A type that this installation cannot build leaves the same values as Python objects.
    with contextlib.suppress(TypeError, ValueError, ImportError, NotImplementedError):
        distinct = distinct.astype(stored["dtype"])
    return pd.Series(distinct.array.take(stored["codes"], allow_fill=True), dtype=distinct.dtype)


def write_index(index: pd.Index) -> Stored:
    stored: Stored = {"names": write_labels(index.names)}
    if isinstance(index, pd.RangeIndex):
        return stored | {"kind": "range", "range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.MultiIndex):
        levels, codes = [write_index(level) for level in index.levels], [np.array(c) for c in index.codes]
        return stored | {"kind": "multi", "levels": levels, "codes": codes}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        stored["frequency"] = index.freqstr
    return stored | write_column(index)


def read_index(stored: Stored) -> pd.Index:
    names = read_labels(stored["names"])
    if stored["kind"] == "range":
        return pd.RangeIndex.from_range(range(*stored["range"]), name=names[0])
    if stored["kind"] == "multi":
        return combinations([read_index(level) for level in stored["levels"]], stored["codes"], names)
    column = read_column(stored)
    index: Any = pd.Index(column, dtype=column.dtype, name=names[0], tupleize_cols=False)
    if stored.get("frequency"):
        # A frequency with its own calendar of holidays is not described by its name.
        with contextlib.suppress(ValueError):
            index.freq = stored["frequency"]
    return index
