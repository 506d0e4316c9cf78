"""The large-sample distribution of a likelihood-ratio statistic when the null model is on a boundary."""

import math
from typing import NamedTuple

from scipy import special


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
