"""A likelihood-ratio statistic from fits of finite precision, and its p-value among simulated ones."""

import math
from typing import Any

import numpy as np

# A larger model's log-likelihood may fall short of a nested one's by this much and still be its maximum.
SHORTFALL = 1e-3


def ratio_statistic(gain: Any, rows: int, error: float) -> Any:
    """Twice a gain in log-likelihood, whose Monte Carlo error is `error`: zero within the fits' precision,
    NaN if it is a real loss."""
    clipped = np.where(gain < 1e-8 + 1e-11 * rows, 0.0, 2 * gain)
    return np.where(gain < -SHORTFALL - 4 * error, np.nan, clipped)


def simulated_p_value(statistic: float, draws: np.ndarray) -> float:
    """The share of the draws that reach the statistic, which counts as one more. NaN draws are left out."""
    usable = np.count_nonzero(~np.isnan(draws))
    # Discrete responses give ties, which rounding must not break.
    as_large = np.count_nonzero(draws >= statistic * (1 - 1e-7))
    return float((1 + as_large) / (1 + usable)) if usable else math.nan
