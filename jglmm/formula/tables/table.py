"""Finds the columns of any supported kind of table, and reads their values and their gaps."""

import difflib
import numbers
import os
import re
import sys
from collections.abc import Mapping, Sized
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jglmm.alignment import check_rows
from jglmm.errors import InputError
from jglmm.formula.language.spellings import visible
from jglmm.formula.tables.columns import is_labelled, to_series

_OPERATOR = re.compile(r"[-+*/^~$|:=<>,()\[\]'\"]")
_NOT_A_NAME = " A name is needed here, not an expression."
_NUMBER_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal")


class Table:
    """A pandas, Polars or Arrow table or a dict of columns. Only the columns asked for are converted.

    `names` maps each column's name as text to its key in the table. `labels` is the index if the user's
    table has one, and otherwise None.
    """

    def __init__(self, data: Any) -> None:
        if isinstance(data, np.ndarray) and data.dtype.names:
            data = {name: data[name] for name in data.dtype.names}
        labelled = isinstance(data, pd.DataFrame)
        if isinstance(data, pd.DataFrame):
            keys, index = data.columns.tolist(), data.index
        elif isinstance(data, Mapping):
            columns = list(data.values())
            if all(isinstance(column, Mapping) for column in columns):
                columns = [pd.Series(column) for column in columns[:1]]
            indexes = [column.index for column in columns if isinstance(column, pd.Series)]
            keys, labelled = list(data), bool(indexes)
            lengths = map(len, filter(_is_sequence, columns))
            index = indexes[0] if indexes else pd.RangeIndex(max(lengths, default=1))
        else:
            data, keys = _foreign(data)
            index = pd.RangeIndex(len(data))
        self._data, self._keys, self.index = data, keys, index.copy()
        self.labels = self.index if labelled else None
        self._first_labels: pd.Index | None = None
        self.names = {str(key): key for key in keys}
        self._places: dict[str, list[int]] = {}
        for place, key in enumerate(keys):
            self._places.setdefault(str(key), []).append(place)

    @cached_property
    def _lookalikes(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for name, key in self.names.items():
            # Under several rows of headers, a column such as ("id", "") has one name.
            parts = [part for part in key if part != ""] if isinstance(key, tuple) else [name]
            found.setdefault(visible(str(parts[0]) if len(parts) == 1 else name), []).append(name)
        return found

    def find(self, name: str) -> str | None:
        """The one of `names` that is this name, or else the only one that looks the same."""
        alike = [name] if name in self.names else self._lookalikes.get(visible(name), [])
        return alike[0] if len(alike) == 1 else None

    def has(self, name: str) -> bool:
        return self.find(name) is not None or list(self.index.names).count(name) == 1

    def column(self, name: str, borrow: bool = False) -> pd.Series:
        """The column, or else the level of the index, safe from later changes to the user's table.

        With `borrow`, a float64 column is not copied, and the caller must not keep it.
        """
        if not self.has(name):
            raise InputError(f"The data has no column {name!r}.{self._advice(name)}")
        if (found := self.find(name)) is None:
            return self.vector(self.index.get_level_values(name), f"Column {name!r}")
        place, *others = self._places[found]
        if others:
            raise InputError(f"The data has {len(others) + 1} columns named {name!r}. Rename all but one.")
        if isinstance(self._data, pd.DataFrame):
            # By label is quicker, but only text is sure to be taken for a label.
            key = self._keys[place]
            return to_series(self._data[key] if isinstance(key, str) else self._data.iloc[:, place], borrow)
        return self.vector(self._data[self._keys[place]], f"Column {name!r}", borrow)

    def with_columns(self, columns: Mapping[str, np.ndarray]) -> Any:
        """A table that has these columns too, in place of any of their names. The others are not copied."""
        kept = [name not in columns for name in map(str, self._keys)]
        if isinstance(self._data, pd.DataFrame):
            return (self._data if all(kept) else self._data.loc[:, kept]).assign(**columns)
        own = {name: v if self.labels is None else pd.Series(v, self.index) for name, v in columns.items()}
        return {key: self._data[key] for key, keep in zip(self._keys, kept, strict=True) if keep} | own

    def _advice(self, name: str) -> str:
        advice = suggestion(name, list(self.names))
        if advice == _NOT_A_NAME:
            return f"{advice} Compute it first, as a column of the table or as an array."
        if any(isinstance(key, tuple) for key in self._keys):
            return f"{advice} Its columns have several rows of names; flatten them to one."
        if len(self.names) < 3 and any(name in key and set(key) & set(";,\t|") for key in self.names):
            return f"{advice} The file seems to have been read with the wrong separator."
        if 2 * sum(key.startswith("Unnamed: ") for key in self.names) >= len(self.names) > 0:
            return f"{advice} The file seems to have a title above its header; skip those rows."
        return advice

    def vector(self, values: Any, what: str, borrow: bool = False) -> pd.Series:
        """A column that is given apart from a table, matched to the rows by position.

        A single value stands for every row.
        """
        try:
            if pd.api.types.is_scalar(values) or getattr(values, "shape", None) == ():
                series = to_series([np.asarray(values)[()] if hasattr(values, "shape") else values])
                series = series.repeat(len(self.index))
            else:
                series = to_series(values, borrow)
        except (TypeError, ValueError, NotImplementedError) as error:
            raise InputError(f"{what} must be a flat sequence with one value a row: {error}") from None
        if isinstance(values, Mapping) and self.labels is None and not series.index.equals(self.index):
            raise InputError(f"{what} is a dict whose keys are not the rows' numbers. Pass an array.")
        if is_labelled(values):
            self._check_labels(series.index, what)
        if len(series) != len(self.index):
            raise InputError(f"{what} has {len(series):,} values, but the data has {len(self.index):,} rows.")
        series.index = self.index
        return series

    def _check_labels(self, labels: pd.Index, what: str) -> None:
        """Beside a table without an index, labelled columns must at least agree with each other."""
        if self.labels is not None:
            check_rows(labels, self.labels, what, strict=True)
        else:
            check_rows(labels, self._first_labels, what)
            self._first_labels = labels if self._first_labels is None else self._first_labels

    def argument(self, value: Any, what: str) -> pd.Series:
        """`weights` or `offset`: a column's name, one number, or a number for each row."""
        return self.column(value) if isinstance(value, str) else self.vector(value, what)

    def sources(self, *arguments: Any) -> list[str]:
        """The columns that these arguments name, or are: `"w"` and `data["w"]` both give "w"."""
        found = [value for value in arguments if isinstance(value, str)]
        for value in arguments:
            if (key := getattr(value, "name", None)) is not None and (name := str(key)) in self.names:
                found += [name] * self.vector(value, f"Column {name!r}").equals(self.column(name))
        return found


def _is_sequence(values: Any) -> bool:
    return pd.api.types.is_list_like(values) and isinstance(values, Sized)


def _foreign(data: Any) -> tuple[Any, list[str]]:
    """A Polars or Arrow table, collected if it is lazy, and the names of its columns."""
    arrow = sys.modules.get("pyarrow")
    if arrow and isinstance(data, arrow.Table | arrow.RecordBatch):
        return data, data.column_names
    import narwhals

    found = narwhals.from_native(data, pass_through=True)
    if isinstance(found, narwhals.LazyFrame):
        found = found.collect()
    if not isinstance(found, narwhals.DataFrame):
        cure = "Read the file first" if isinstance(data, str | os.PathLike) else "Convert it"
        raise InputError(
            "data must be a pandas, Polars or Arrow table or a dict of columns, not "
            f"{type(data).__name__}. {cure}, for instance with pandas."
        )
    return found.to_native(), found.columns


def suggestion(name: str, known: list[str]) -> str:
    """A sentence that offers the nearest of the known names, or lists them."""
    folded = {visible(other).strip().casefold(): other for other in known}
    nearest = difflib.get_close_matches(name[:100].casefold(), folded, n=1)
    # The nearest name to "1/vi" is "vi", which is not what was meant.
    parts = {part.strip().casefold() for part in _OPERATOR.split(name[:100])} - {name.strip("() ").casefold()}
    if parts & folded.keys() and parts.issuperset(nearest):
        return _NOT_A_NAME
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


def as_objects(values: pd.Series | pd.Index) -> np.ndarray | None:
    """The values without a copy, if they are held as Python objects."""
    held = values.dtype == object or getattr(values.dtype, "storage", None) == "python"
    return np.asarray(values.array) if held else None


def is_text(objects: np.ndarray) -> bool:
    """Whether every value is a string, and so none is missing."""
    return pd.api.types.infer_dtype(objects, skipna=False) == "string"


def missing_rows(series: pd.Series) -> np.ndarray | None:
    """The mask of missing values, or None if there are none."""
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biu":
        return None
    if (objects := as_objects(series)) is not None and is_text(objects):
        return None
    mask = np.isnan(series.to_numpy()) if series.dtype == np.float64 else np.asarray(pd.isna(series.array))
    return mask if mask.any() else None


def as_numbers(series: pd.Series) -> np.ndarray | None:
    """A complete column as float64 or bool, or None if it holds labels."""
    kind = series.dtype.kind
    if isinstance(series.dtype, pd.CategoricalDtype | pd.StringDtype):
        return None
    if kind == "O":
        held = pd.api.types.infer_dtype(objects := series.to_numpy(object))
        if held.startswith("mixed") or held == "unknown-array":
            real = (issubclass(own, numbers.Real | Decimal | np.bool_) for own in set(map(type, objects)))
            held = "floating" if all(real) else held
        kind = "f" if held in _NUMBER_OBJECTS else "b" if held == "boolean" else "O"
    try:
        return series.to_numpy(bool if kind == "b" else np.float64) if kind in "biuf" else None
    except OverflowError:
        raise InputError(f"Column {series.name!r} has a number too large for a float. Rescale it.") from None
