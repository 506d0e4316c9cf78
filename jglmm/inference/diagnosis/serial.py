"""The autocorrelation of the normalised residuals within series."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jglmm.errors import InputError
from jglmm.formula.tables.levels import find_levels
from jglmm.formula.tables.table import as_numbers
from jglmm.inference.diagnosis.columns import row_levels, row_values
from jglmm.inference.fitted import Fitted
from jglmm.specification.correlations import time_grid
from jglmm.specification.correlations.registry import parse_correlation
from jglmm.specification.model import Model

_DATES = ("date", "datetime", "datetime64", "timedelta64", "period")
# Times that differ by this share of their range differ by rounding alone.
_TIED = 1e-12


class Autocorrelation(NamedTuple):
    """At each lag that some rows are apart: the correlation, and the number of such pairs."""

    lags: np.ndarray
    values: np.ndarray
    pairs: np.ndarray
    unit: str


def _series(model: Model, by: Any) -> np.ndarray:
    if by is not None:
        return row_levels(model, by, "by").codes
    if model.series is not None and model.series.kind != "known":
        return model.series.codes
    if len(model.shown) > 1:
        raise InputError(f"Name the factor whose levels are the series in by=: {', '.join(model.shown)}.")
    return (
        row_levels(model, next(iter(model.shown)), "by").codes if model.shown else np.zeros(model.rows, int)
    )


def _times(model: Model, x: Any, series: np.ndarray) -> tuple[np.ndarray, str]:
    """Each row's time, and its unit. Labels count by their place among the levels."""
    if x is None and model.series is not None and model.series.kind != "known":
        x = parse_correlation(model.series.text)[0]
    if x is None:
        raise InputError(
            "This model has no time in correlation=. Name the time and the series, as in "
            "plot('acf', x='day', by='subject')."
        )
    column = row_values(model, x, "x")
    name, dated = str(column.name), pd.api.types.infer_dtype(column) in _DATES
    numbers = None if dated or column.dtype.kind == "b" else as_numbers(column)
    if numbers is not None and not np.isfinite(numbers).all():
        raise InputError(f"The time {name} must hold finite numbers or dates.")
    if dated or numbers is not None:
        return time_grid.read_times(column, name, series), "days" if dated else name
    return find_levels(column, name).codes.astype(float), f"levels of {name}"


def autocorrelation(fit: Fitted, residuals: np.ndarray, x: Any = None, by: Any = None) -> Autocorrelation:
    """The mean product of the residuals that lie a lag apart, over their mean square, as in nlme's `ACF`.

    Lags are differences in time, so a gap pairs no rows that are further apart. Off a grid they are rounded
    to multiples of the median distance between neighbours.
    """
    series = _series(fit.model, by)
    time, unit = _times(fit.model, x, series)
    order = np.lexsort((time, series))
    series, time, residuals = series[order], time[order], residuals[order]
    gaps, same = np.diff(time), np.diff(series) == 0
    if not (apart := same & (gaps > _TIED * np.ptp(time))).any():
        raise InputError("No series has rows at two times, so there is no lag. Check x and by.")
    step = time_grid.parametrisation(gaps[apart])[1]
    most = math.ceil(max(10 * math.log10(len(time)), 3 * np.median(gaps[apart]) / step))
    # On one line, with the series too far apart for any lag, a row's partners at a lag are a run of rows.
    line = np.append(0, np.cumsum(np.where(same, np.minimum(gaps / step, most + 1), most + 1)))
    sums, products, pairs = np.append(0, np.cumsum(residuals)), np.zeros(most), np.zeros(most, int)
    start = np.searchsorted(line, line + 0.5)
    for lag in range(most):
        stop = np.searchsorted(line, line + lag + 1.5)
        products[lag], pairs[lag], start = residuals @ (sums[stop] - sums[start]), (stop - start).sum(), stop
    seen = np.flatnonzero(pairs)
    values = products[seen] / pairs[seen] / np.mean(residuals**2)
    return Autocorrelation(step * (seen + 1), values, pairs[seen], unit)
