"""Turns a column of any library, or any sequence, into a pandas Series that owns its values."""

import re
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

_ENCODED = re.compile(r"dictionary|run_end|extension|\w+_view")
_LONG = 10_000


def is_labelled(values: Any) -> bool:
    """Whether each value comes with the label of its row."""
    return isinstance(values, pd.Series | pd.DataFrame | Mapping)


def to_series(values: Any, borrow: bool = False) -> pd.Series:
    """A copy, with one way to say 'categorical' and one way for a float to be missing.

    With `borrow`, float64 values are not copied. What is not one value a row raises a TypeError or a
    ValueError.
    """
    if isinstance(values, pd.Series):
        return _plain(values, borrow)
    if isinstance(values, pd.DataFrame):
        if values.shape[1] != 1:
            raise ValueError(f"it has {values.shape[1]} columns")
        return _plain(values.iloc[:, 0])
    if type(values).__module__.startswith(("polars", "pyarrow")):
        return _plain(_from_native(values), borrow)
    if isinstance(values, list | tuple):
        # Whole numbers beside a gap would become floats, which merges identifiers above 2**53.
        kinds = set(map(type, values))
        gapped = type(None) in kinds or (int in kinds and all(v != v for v in values if type(v) is float))
        return _plain(pd.Series(values, dtype=object if gapped and len(kinds) > 1 else None))
    if hasattr(values, "__array__") and not isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return _plain(_from_array(values), borrow)
    return _plain(pd.Series(values))


def _from_array(values: Any) -> pd.Series:
    array = np.asarray(values)
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.ndim != 1:
        raise ValueError(f"it has the shape {array.shape}")
    if not np.ma.is_masked(values):
        return pd.Series(array, copy=False)
    series, mask = _plain(pd.Series(array)), np.ma.getmaskarray(values).ravel()
    return (series.convert_dtypes() if array.dtype.kind in "biu" else series).mask(mask)


def _plain(series: pd.Series, borrow: bool = False) -> pd.Series:
    if (dtype := series.dtype) == np.float64:
        return series.copy(deep=not borrow)
    if isinstance(dtype, pd.SparseDtype):
        return _plain(pd.Series(np.asarray(series), index=series.index, name=series.name))
    if isinstance(dtype, pd.ArrowDtype) and _ENCODED.match(str(dtype)):
        return _plain(_from_arrow(series.array.__arrow_array__())).set_axis(series.index)  # type: ignore[attr-defined]
    if dtype.kind == "f" and dtype not in (np.float64, np.float32):
        single = getattr(dtype, "itemsize", 8) <= 4
        if not isinstance(dtype, np.dtype):
            floats = series.to_numpy(np.float32 if single else np.float64, na_value=np.nan)
            return pd.Series(floats, index=series.index, name=series.name, copy=True)
        return series.astype(np.float32 if single else np.float64)
    if isinstance(dtype, np.dtype) and (dtype.kind == "S" or not dtype.isnative):
        return series.astype(object if dtype.kind == "S" else dtype.newbyteorder("="))
    return series.copy()


def _from_arrow(values: Any) -> pd.Series:
    import pyarrow as pa  # type: ignore[import-untyped]
    import pyarrow.compute as pc  # type: ignore[import-untyped]

    if not isinstance(values, pa.Array | pa.ChunkedArray):
        raise TypeError(f"it is a {type(values).__name__}")
    if pa.types.is_run_end_encoded(values.type):
        values = pc.run_end_decode(values)
    if pa.types.is_dictionary(kind := values.type) and pa.types.is_unsigned_integer(kind.index_type):
        # Polars' codes are unsigned, which older releases of pyarrow cannot give to pandas.
        values = values.cast(pa.dictionary(pa.int64(), kind.value_type, kind.ordered))
    try:
        return values.to_pandas(integer_object_nulls=True)
    except (ValueError, NotImplementedError):
        if not pa.types.is_dictionary(values.type):
            raise
    # Unlike categories, a dictionary may repeat a value or hold a missing one.
    return pd.Series(values.to_pylist(), dtype=object).astype("category")


def _from_native(values: Any) -> pd.Series:
    """Converts an Arrow column, or a Polars one without needing pyarrow."""
    if type(values).__module__.startswith("pyarrow"):
        return _from_arrow(values)
    import narwhals

    column = narwhals.from_native(values, series_only=True)
    if column.dtype.is_nested() or isinstance(column.dtype, narwhals.Int128 | narwhals.UInt128):
        return pd.Series(column.to_list(), dtype=object)
    if column.dtype.is_integer() and column.null_count():
        # Going through floats would merge identifiers above 2**53.
        return pd.Series(pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy()))
    # Through Arrow, if pandas has loaded it, a long column needs no Python object for each row.
    through_arrow = len(column) >= _LONG and sys.modules.get("pyarrow") is not None
    if isinstance(column.dtype, narwhals.Enum | narwhals.Categorical):
        order = getattr(column.dtype, "categories", None)
        if not through_arrow:
            return pd.Series(pd.Categorical(column.to_numpy(), categories=order, ordered=order is not None))
        coded = _from_arrow(column.to_arrow())
        labels = sorted(coded.dropna().unique().tolist()) if order is None else order
        return coded.cat.set_categories(list(labels), ordered=order is not None)
    if through_arrow and column.dtype == narwhals.String:
        return _from_arrow(column.to_arrow())
    series = pd.Series(column.to_numpy(), copy=False)
    zone = getattr(column.dtype, "time_zone", None)
    return series.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else series
