"""Reads columns of any supported kind of table as pandas Series, and finds the missing rows."""

import difflib
from collections.abc import Mapping, Sized
from typing import Any

import numpy as np
import pandas as pd

from jglmm.errors import InputError

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_NUMBER_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal")


class Table:
    """A pandas, Polars or Arrow table or a dict of columns. Only the columns asked for are converted."""

    def __init__(self, data: Any) -> None:
        self._labelled = isinstance(data, pd.DataFrame)
        if isinstance(data, pd.DataFrame):
            keys, self.index = data.columns.tolist(), data.index
        elif isinstance(data, Mapping):
            sized = [v for v in data.values() if pd.api.types.is_list_like(v) and isinstance(v, Sized)]
            indexes = [column.index for column in sized if isinstance(column, pd.Series)]
            keys, self._labelled = list(data), bool(indexes)
            self.index = indexes[0] if indexes else pd.RangeIndex(max(map(len, sized), default=0))
        else:
            import narwhals

            try:
                data = narwhals.from_native(data, eager_only=True)
            except TypeError:
                raise InputError(
                    "data must be a pandas, Polars or Arrow table or a dict of columns, not "
                    f"{type(data).__name__}. Collect a lazy table first."
                ) from None
            keys, self.index = data.columns, pd.RangeIndex(len(data))
        self._data = data
        self.names = {str(key): key for key in keys}

    def column(self, name: str) -> pd.Series:
        """The column, safe from later changes to the user's table."""
        if name not in self.names:
            raise InputError(f"The data has no column {name!r}.{suggestion(name, list(self.names))}")
        values = self._data[self.names[name]]
        if isinstance(self._data, Mapping):
            return self.vector(values, f"Column {name!r}")
        if not isinstance(self._data, pd.DataFrame):
            return _plain(_from_narwhals(values))
        if isinstance(values, pd.DataFrame):
            raise InputError(f"The data has {values.shape[1]} columns named {name!r}. Rename all but one.")
        return _plain(values if _COPY_ON_WRITE else values.copy())

    def vector(self, values: Any, what: str) -> pd.Series:
        """A column that is given apart from a table, matched to the rows by position."""
        if isinstance(values, pd.Series):
            if self._labelled and not values.index.equals(self.index):
                raise InputError(
                    f"{what} is a Series whose index differs from the data's. Reindex it, or pass "
                    "its .to_numpy() to match rows by position."
                )
        elif type(values).__module__.startswith(("polars", "pyarrow")):
            values = _from_native_column(values)
        elif getattr(values, "shape", None) == (len(self.index), 1):
            values = np.asanyarray(values)[:, 0]
        try:
            # Whole numbers beside None would become floats, which merges identifiers above 2**53.
            gapped = isinstance(values, list | tuple) and any(value is None for value in values)
            series = pd.Series(values, dtype=object if gapped else None, copy=True)
        except (TypeError, ValueError) as error:
            raise InputError(f"{what} must be a flat sequence with one value a row: {error}") from None
        if len(series) != len(self.index):
            raise InputError(f"{what} has {len(series):,} values, but the data has {len(self.index):,} rows.")
        series.index = self.index
        return _plain(series)

    def argument(self, value: Any, what: str) -> pd.Series:
        """`weights` or `offset`: a column's name, one number, or a number for each row."""
        if isinstance(value, str):
            return self.column(value)
        return self.vector(np.full(len(self.index), value) if np.isscalar(value) else value, what)

    def sources(self, *arguments: Any) -> list[str]:
        """The columns that these arguments name, or are: `"w"` and `data["w"]` both give "w"."""
        found = [value for value in arguments if isinstance(value, str)]
        for value in arguments:
            if (name := str(getattr(value, "name", ""))) in self.names:
                given, own = self.argument(value, f"Column {name!r}"), self.column(name)
                found += [name] * given.reset_index(drop=True).equals(own.reset_index(drop=True))
        return found


def suggestion(name: str, known: list[str]) -> str:
    """A sentence that offers the nearest of the known names, or lists them."""
    folded = {other.strip().casefold(): other for other in known}
    nearest = difflib.get_close_matches(name[:100].casefold(), folded, n=1)
    if nearest:
        return f" Did you mean {folded[nearest[0]]!r}?"
    return f" There are: {listing(known, 12)}." if known else ""


def listing(values: Any, limit: int = 5) -> str:
    shown = ", ".join(repr(v.item() if isinstance(v, np.generic) else v) for v in list(values[:limit]))
    return shown + (f" and {len(values) - limit:,} more" if len(values) > limit else "")


def first_row(index: pd.Index, bad: np.ndarray) -> str:
    """Names the first of the marked rows by its label in the user's table."""
    position = int(np.argmax(bad))
    return f"row {listing(index[position : position + 1].tolist())}"


def missing_rows(series: pd.Series) -> np.ndarray | None:
    """The mask of missing values, or None if there are none."""
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biu":
        return None
    mask = np.asarray(pd.isna(series.array))
    return mask if mask.any() else None


def as_numbers(series: pd.Series) -> np.ndarray | None:
    """A complete column as float64 or bool, or None if it holds labels."""
    kind = series.dtype.kind
    if isinstance(series.dtype, pd.CategoricalDtype | pd.StringDtype):
        return None
    if kind == "O":
        held = pd.api.types.infer_dtype(series.to_numpy(object))
        kind = "f" if held in _NUMBER_OBJECTS else "b" if held == "boolean" else "O"
    try:
        return series.to_numpy(bool if kind == "b" else np.float64) if kind in "biuf" else None
    except OverflowError:
        raise InputError(f"Column {series.name!r} has a number too large for a float. Rescale it.") from None


def _plain(series: pd.Series) -> pd.Series:
    """Leaves one way to say 'categorical', and one way for a float to be missing."""
    dtype = series.dtype
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        return _from_native_column(series.array.__arrow_array__()).set_axis(series.index)  # type: ignore[attr-defined]
    if not isinstance(dtype, np.dtype) and dtype.kind == "f":
        floats = series.to_numpy(getattr(dtype, "numpy_dtype", np.float64), na_value=np.nan)
        return pd.Series(floats, index=series.index)
    return series


def _from_native_column(values: Any) -> pd.Series:
    import narwhals

    if type(values).__module__.startswith("pyarrow"):
        return values.to_pandas(integer_object_nulls=True)
    return _from_narwhals(narwhals.from_native(values, series_only=True))


def _from_narwhals(column: Any) -> pd.Series:
    """Converts a narwhals Series without needing pyarrow for Polars."""
    import narwhals

    if column.implementation.is_pyarrow():
        return _from_native_column(column.to_native())
    if column.dtype.is_integer() and column.null_count():
        # Going through floats would merge identifiers above 2**53.
        return pd.Series(pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy()))
    if column.dtype.is_nested():
        return pd.Series(column.to_list(), dtype=object)
    if isinstance(column.dtype, narwhals.Enum | narwhals.Categorical):
        order = getattr(column.dtype, "categories", None)
        return pd.Series(pd.Categorical(column.to_numpy(), categories=order))
    series = pd.Series(column.to_numpy(), copy=True)
    zone = getattr(column.dtype, "time_zone", None)
    return series.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else series
