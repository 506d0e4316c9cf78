"""Adjusted p-values for a family of tests, and the widths of their simultaneous intervals."""

import numpy as np

from jglmm.inference.testing.largest_t import LargestT
from jglmm.inference.testing.reference import t_limit, two_sided

ADJUSTMENTS = ("tukey", "dunnett", "holm", "bonferroni", "fdr", "none")
OF_P_VALUES = ("bonferroni", "holm", "fdr", "none")
_NODES = 8


def adjusted_p(p: np.ndarray, method: str) -> np.ndarray:
    """By one of the methods that need only the p-values; "fdr" is Benjamini and Hochberg's."""
    count, order, result = len(p), np.argsort(p), np.empty_like(p)
    if method == "holm":
        result[order] = np.maximum.accumulate(p[order] * np.arange(count, 0, -1))
    elif method == "fdr":
        result[order[::-1]] = np.minimum.accumulate(p[order[::-1]] * count / np.arange(count, 0, -1))
    else:
        result = p * (count if method == "bonferroni" else 1)
    return np.minimum(result, 1)


def _range_limit(tail: float, means: int, df: np.ndarray) -> np.ndarray:
    """Tukey's limit for |t|. Each costs a search over a double integral, so many are interpolated."""
    from scipy.stats import studentized_range

    def limit(inverse_df: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(studentized_range.isf(tail, means, 1 / inverse_df) / np.sqrt(2))

    distinct, place = np.unique(np.round(1 / df, 9), return_inverse=True)
    if len(distinct) <= _NODES:
        return np.exp(limit(distinct))[place]
    return np.exp(np.polynomial.Chebyshev.interpolate(limit, _NODES - 1, distinct[[0, -1]])(distinct))[place]


def adjusted(
    method: str,
    statistic: np.ndarray,
    df: np.ndarray,
    means: int,
    tail: float,
    loadings: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """For one family of t statistics: their p-values, and how many errors their intervals reach.

    Tukey's method is for all pairs of `means` means. Dunnett's needs `loadings`, a root of the estimates'
    covariance. Holm's method and the false discovery rate have no intervals, and take Bonferroni's.
    """
    p, count = two_sided(statistic, df), len(statistic)
    if method == "none" or count == 1:
        return p, t_limit(tail, df)
    if method == "dunnett":
        assert loadings is not None
        largest = LargestT.of(loadings)
        return largest.sf(statistic, df), largest.limit(tail, df)
    if method == "tukey":
        from scipy.stats import studentized_range

        # The integral has no digits left in the far tail, where Bonferroni's bound is nearly exact.
        near, bound = p * count > 1e-9, p * count
        bound[near] = studentized_range.sf(np.sqrt(2) * abs(statistic[near]), means, df[near])
        return np.clip(bound, p, 1), _range_limit(tail, means, df)
    return adjusted_p(p, method), t_limit(tail / count, df)
