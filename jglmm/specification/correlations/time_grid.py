"""The grid on which the times of an AR(1) lie, if any. No rule here depends on the unit of time."""

import numpy as np
import pandas as pd

from jglmm.core.covariances.residuals.autoregressive import Kind
from jglmm.errors import InputError
from jglmm.formula.tables.table import as_numbers

# The share of a step by which rounding may have moved a lag.
_SLACK = 1e-3
# A grid is the data's own if the median lag has at most so many steps, or this share of the lags is one step.
_MOST_STEPS, _COMMON = 10, 0.1
_MONTH = 365.25 / 12


def _is_monthly(dates: pd.Series, series: np.ndarray) -> bool:
    """Whether each series keeps its time of day, and its day of the month or the month's end."""
    ends = dates.dt.is_month_end.groupby(series).transform("all")
    within = pd.DataFrame({"day": dates.dt.day.mask(ends, 0), "time": dates - dates.dt.normalize()})
    return bool((within.groupby(series).nunique() == 1).all(axis=None))


def read_times(column: pd.Series, name: str, series: np.ndarray) -> np.ndarray:
    """The time since the earliest row; in days for dates and durations, with all months of one length."""
    column = column.reset_index(drop=True)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if pd.api.types.infer_dtype(column) in ("date", "datetime"):
        column = pd.to_datetime(column.astype(object), utc=True)
    if column.dtype.kind in "mM":
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            # Daily visits stay whole days apart when the clocks change.
            on_the_wall = column.dt.tz_localize(None)
            column = on_the_wall if on_the_wall.dt.time.nunique() == 1 else column
        if column.dtype.kind == "M" and _is_monthly(column, series):
            months = (12 * column.dt.year + column.dt.month).to_numpy(float)
            return (months - months.min()) * _MONTH
        return (column - column.min()).to_numpy() / np.timedelta64(1, "D")
    values = None if column.dtype.kind == "b" else as_numbers(column)
    if values is None or not np.isfinite(values).all():
        raise InputError(
            f"The time {name} in correlation= must hold finite numbers or dates, and has the type "
            f"{column.dtype}. Convert it; the lag is the difference in time."
        )
    return values.astype(float) - values.min()


def _is_common(steps: np.ndarray) -> bool:
    return bool(np.mean(steps == 1) >= _COMMON)


def parametrisation(lags: np.ndarray) -> tuple[Kind, float]:
    """The kind, and the longest step of which all lags are multiples; without a grid, the median lag.

    Any recorded times are multiples of their last digit. That is no grid, and gives no meaning to a sign.
    """
    shortest = lags[lags < (1 + 2 * _SLACK) * lags.min()].mean()
    for parts in range(1, _MOST_STEPS + 1):
        steps = np.rint(lags * parts / shortest)
        if np.median(steps) > _MOST_STEPS and not _is_common(steps):
            break
        step = lags.sum() / steps.sum()
        if (noise := np.abs(lags / step - steps).max()) <= _SLACK:
            rounded = [float(f"{step:.{digits}g}") for digits in range(1, 11)]
            return "ar1", next((s for s in rounded if abs(s / step - 1) * steps.max() <= noise), rounded[-1])
    return "continuous", float(np.median(lags))


def usual_steps(steps: np.ndarray) -> float:
    """A lag that the data know well, and that is odd, so that its correlation has the sign of one step's."""
    odd, counts = np.unique(steps[steps % 2 == 1], return_counts=True)
    return 1.0 if _is_common(steps) or not len(odd) else float(odd[counts.argmax()])
