"""A likelihood-ratio statistic from fits of finite precision, and its p-value by simulation or theory."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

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


class ChiBar(NamedTuple):
    """A mixture of chi-squares for `df` added parameters, of which some can only move one way.

    lost: for each covariance matrix or dispersion on its boundary, how many variances are zero.

    Each one-way parameter stays at its boundary half of the time and then adds no degree of freedom.
    Counting these events as independent gives binomial weights. A matrix that loses several variances
    is confined to less than a half-space, so counting it once overstates the p-value.
    """

    df: int
    lost: list[int]

    @property
    def weights(self) -> dict[int, float]:
        """The weight of each number of degrees of freedom."""
        count = min(len(self.lost), self.df)
        return {self.df - count + k: math.comb(count, k) / 2**count for k in range(count + 1)}

    def p_value(self, statistic: float) -> float:
        """The probability of this statistic or a larger one."""
        if statistic == 0:
            return 1.0
        return float(sum(weight * special.chdtrc(df, statistic) for df, weight in self.weights.items() if df))

    def __str__(self) -> str:
        degrees = ", ".join(map(str, self.weights))
        name = f"chibar2({degrees})" if self.lost else f"chi2({degrees})"
        return f"{name}, conservative" if max(self.lost, default=0) > 1 else name
