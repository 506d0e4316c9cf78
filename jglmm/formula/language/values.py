"""The values that an expression can have, and the operators between them."""

from typing import Any

import numpy as np
import pandas as pd

from jglmm.errors import InputError
from jglmm.formula.language.syntax import COMPARISONS
from jglmm.formula.language.transforms import Basis
from jglmm.formula.tables.labels import refuse_numbers_as_text
from jglmm.formula.tables.levels import Grouping, positions
from jglmm.formula.tables.table import listing

Value = np.ndarray | Basis | Grouping | str
"""Numbers (float64 or bool; one, or one a row), several columns, labels, or one piece of text."""

_OPERATORS: dict[str, Any] = (
    {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power, "**": np.power}
    | {"%": np.mod, "%%": np.mod, "//": np.floor_divide, "%/%": np.floor_divide}
    | {"&": np.logical_and, "&&": np.logical_and, "|": np.logical_or, "||": np.logical_or}
    | {"==": np.equal, "!=": np.not_equal, "<": np.less, "<=": np.less_equal}
    | {">": np.greater, ">=": np.greater_equal}
)


def unpacked(value: Value) -> Any:
    """A value as plain NumPy data that the receiver may change."""
    if isinstance(value, Grouping):
        return value.levels.to_numpy()[value.codes]
    if isinstance(value, Basis):
        return np.column_stack(value.columns)
    return value if isinstance(value, str) else value.copy()[()]


def floats(value: Value, name: str) -> np.ndarray:
    if isinstance(value, np.ndarray):
        return value.astype(np.float64, copy=False)
    if isinstance(value, Basis):
        raise InputError(f"{name} has several columns, where one is needed. Make it a term of its own.")
    if isinstance(value, Grouping) and value.levels.dtype.kind in "OU":
        refuse_numbers_as_text(value.levels, name, "")
    held = repr(value) if isinstance(value, str) else listing(value.levels.tolist(), 3)
    raise InputError(f"{name} must be numeric here, but holds the labels {held}. Convert it to numbers.")


def among(value: Value, wanted: list[Any], name: str) -> np.ndarray:
    if isinstance(value, Grouping):
        return (positions(pd.Index(wanted).unique(), value.levels) >= 0)[value.codes]
    return np.isin(floats(value, name), np.asarray(wanted, np.float64))


def operate(operator: str, left: Value, right: Value, names: tuple[str, str]) -> np.ndarray:
    """One operation, which is NaN wherever a comparison is with NaN. `names` are for messages."""
    if operator in COMPARISONS and (isinstance(left, Grouping) or isinstance(right, Grouping)):
        return _compare_labels(operator, left, right)
    first, second = floats(left, names[0]), floats(right, names[1])
    result = np.asarray(_OPERATORS[operator](first, second))
    if result.dtype == bool and (unknown := np.isnan(first) | np.isnan(second)).any():
        return np.where(unknown, np.nan, result)
    return result


def _compare_labels(operator: str, left: Value, right: Value) -> np.ndarray:
    labels, other = (left, right) if isinstance(left, Grouping) else (right, left)
    assert isinstance(labels, Grouping)
    if operator in ("==", "!=") and np.ndim(constant := unpacked(other)) == 0:
        return among(labels, [constant], "") == (operator == "==")
    if operator not in ("==", "!=") and labels.levels.inferred_type not in ("datetime64", "date"):
        raise ValueError("labels can only be compared with ==, != and %in%")
    if isinstance(other, Basis):
        raise ValueError("labels cannot be compared with several columns")
    read = _moments if labels.levels.inferred_type in ("datetime64", "date") else unpacked
    return np.asarray(_OPERATORS[operator](read(left), read(right)), bool)


def _moments(value: Value) -> Any:
    if isinstance(value, str) and pd.notna(moment := pd.Timestamp(value)):
        return moment
    if not isinstance(value, Grouping) or value.levels.dtype.kind in "biuf":
        raise ValueError("dates can only be compared with dates, such as '2020-01-31'")
    return pd.to_datetime(value.levels, format="ISO8601").take(value.codes)
