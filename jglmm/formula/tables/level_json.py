"""Writes levels as plain JSON, and reads them back with their types."""

import datetime as dt
import decimal
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jglmm.formula.tables.levels import combinations


def levels_to_json(levels: pd.Index) -> dict[str, Any]:
    if isinstance(levels, pd.MultiIndex):
        return {
            "parts": [levels_to_json(part) for part in levels.levels],
            "codes": [np.asarray(codes).tolist() for codes in levels.codes],
            "names": [_write(name) for name in levels.names],
        }
    if isinstance(levels.dtype, np.dtype) and levels.dtype.kind in "iuf" and np.isfinite(levels).all():
        return {"labels": levels.tolist(), "dtype": levels.dtype.name}
    return {"labels": [_write(label) for label in levels.tolist()]}


def levels_from_json(stored: dict[str, Any]) -> pd.Index:
    if "parts" in stored:
        parts = [levels_from_json(part) for part in stored["parts"]]
        return combinations(parts, stored["codes"], stored["names"])
    labels = [_read(label) for label in stored["labels"]]
    return pd.Index(labels, dtype=stored.get("dtype"), tupleize_cols=False)


def _write(label: Any) -> Any:
    """A JSON scalar, or a list of a type's name and its fields. Other types are kept as their text."""
    if isinstance(label, np.number | np.bool_ | np.str_):
        label = label.item()
    if isinstance(label, float) and not math.isfinite(label):
        return ["float", str(label)]
    if label is None or isinstance(label, bool | int | float | str):
        return label
    if isinstance(label, tuple):
        return ["tuple", *map(_write, label)]
    if isinstance(label, dt.datetime):
        stamp = pd.Timestamp(label)
        zone = getattr(stamp.tz, "key", None) or getattr(stamp.tz, "zone", None)
        return ["timestamp", stamp.isoformat(), stamp.unit, zone]
    if isinstance(label, dt.date | dt.time):
        return ["date" if isinstance(label, dt.date) else "time", label.isoformat()]
    if isinstance(label, dt.timedelta):
        return ["duration", pd.Timedelta(label).value, pd.Timedelta(label).unit]
    if isinstance(label, pd.Interval):
        return ["interval", _write(label.left), _write(label.right), label.closed]
    if isinstance(label, pd.Period):
        return ["period", label.ordinal, label.freqstr]
    if isinstance(label, decimal.Decimal):
        return ["decimal", str(label)]
    return ["bytes", label.hex()] if isinstance(label, bytes) else str(label)


def _timestamp(text: str, unit: Any, zone: str | None) -> pd.Timestamp:
    stamp = pd.Timestamp(text).as_unit(unit)
    return stamp.tz_convert(zone) if zone else stamp


_READERS: dict[str, Callable[..., Any]] = {
    "float": float,
    "tuple": lambda *items: items,
    "timestamp": _timestamp,
    "date": dt.date.fromisoformat,
    "time": dt.time.fromisoformat,
    "duration": lambda nanoseconds, unit: pd.Timedelta(nanoseconds).as_unit(unit),
    "interval": pd.Interval,
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "decimal": decimal.Decimal,
    "bytes": bytes.fromhex,
}


def _read(stored: Any) -> Any:
    return _READERS[stored[0]](*map(_read, stored[1:])) if isinstance(stored, list) else stored
