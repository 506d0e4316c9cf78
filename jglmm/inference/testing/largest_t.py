"""The distribution of the largest of several correlated |t|: Dunnett's, for any correlation matrix.

Let Z be the normal numerators, and W what is left of them given Zᵢ. Zᵢ is the largest in size when it exceeds
m = max ±Wⱼ / (1 ∓ ρᵢⱼ), which is independent of it. So max |Z| has the density 2φ(z) Σᵢ P(mᵢ < z). The length
of W is integrated exactly and its direction by a fixed Sobol rule, once for all statistics and df. What is
approximated is the factor, between 1 and their number, by which the tests multiply one p-value, so small
p-values keep their relative accuracy.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jglmm.inference.testing.estimable import orthonormalise
from jglmm.inference.testing.reference import t_limit, two_sided

_STEP = 1 / 256
_LOG_Z = np.arange(-12, 3.5, _STEP)
_POINTS, _FEWEST, _PRODUCTS = 2**19, 2**7, 2**24


def _distinct(loadings: np.ndarray) -> np.ndarray:
    """Unit rows with the same correlations, in as few columns as can be, without repeats of any sign."""
    units = loadings / np.linalg.norm(loadings, axis=1, keepdims=True)
    units = units[~np.tril(np.abs(units @ units.T) > 1 - 1e-12, -1).any(axis=1)]
    units = units @ orthonormalise(units, 1e-7)[1].T
    return units / np.linalg.norm(units, axis=1, keepdims=True)


def _rivals(units: np.ndarray, index: int) -> np.ndarray:
    """Rows whose greatest product with the standard normal coordinates of W is m."""
    own, others = units[index], np.delete(units, index, axis=0)
    # A reflection takes `own` to the first axis. Its sign turns at no correlation that designs often have.
    mirror = own + np.eye(1, len(own))[0] * (1 if own[0] > -0.9371 else -1)
    rest = (others - 2 * np.outer(others @ mirror, mirror) / (mirror @ mirror))[:, 1:]
    correlation = (others @ own)[:, None]
    return np.vstack([rest / (1 - correlation), -rest / (1 + correlation)])


def _leaders(units: np.ndarray) -> np.ndarray:
    """Σᵢ P(mᵢ < z) on the grid of log z."""
    from scipy.stats import qmc

    (count, rank), size = units.shape, len(_LOG_Z)
    if rank == 1:
        return np.ones(size)
    points = 2 ** int(np.log2(max(min(_POINTS / count, _PRODUCTS / count**2), _FEWEST)))
    rule, shares = qmc.Sobol(rank - 1, rng=0), np.zeros(size)
    for index in range(count):
        normal = special.ndtri(rule.random(points).T + 2.0**-31)
        reach = (_rivals(units, index) @ normal).max(axis=0) / np.linalg.norm(normal, axis=0)
        # Each direction's m is shared between the two nearest points of the grid.
        place = np.clip(np.log(reach.clip(1e-300)) / _STEP + size // 2, 0, size - 1.001)
        below = place.astype(int)
        shares += np.bincount(below, below + 1 - place, size) + np.bincount(below + 1, place - below, size)
    lengths = np.exp((np.arange(1 - size, size) + size // 2) * _STEP + _LOG_Z[0])
    within = special.gammainc((rank - 1) / 2, lengths**2 / 2)
    return np.convolve(within, shares / points, "valid")


class LargestT(NamedTuple):
    """factors: P(max |Z| > z) / P(|Z₁| > z) on the grid of log z."""

    factors: np.ndarray

    @classmethod
    def of(cls, loadings: np.ndarray) -> "LargestT":
        """For numerators whose covariance is `loadings @ loadings.T`, which may be singular."""
        leaders, single = _leaders(_distinct(loadings)), 2 * special.ndtr(-np.exp(_LOG_Z))
        masses = np.append(-np.diff(single) * (leaders[1:] + leaders[:-1]) / 2, single[-1] * leaders[-1])
        beyond = np.cumsum(masses[::-1])[::-1]
        # The total should be one. Its error arises where the mass is, so the far tail is left as it is.
        beyond /= beyond[0] ** np.sqrt(beyond / beyond[0])
        return cls(np.maximum(beyond / single, 1))

    def sf(self, statistic: np.ndarray, df: np.ndarray) -> np.ndarray:
        """P(max |T| > |statistic|). The factor is averaged over the denominator s, given that |T₁| does."""
        t, nu = np.abs(statistic).clip(1e-300, 1e100)[:, None], np.minimum(df, 1e9)[:, None]
        width = 9 / np.sqrt(2 * nu)
        log_s = -np.log1p(t**2 / nu) / 2 + width - (2 * width + 20 / nu) * np.linspace(0, 1, 400)
        weights = nu * (log_s - np.expm1(2 * log_s) / 2) + special.log_ndtr(-t * np.exp(log_s))
        factor = special.softmax(weights, axis=1) * np.interp(np.log(t) + log_s, _LOG_Z, self.factors)
        return np.minimum(two_sided(statistic, df) * factor.sum(axis=1), 1)

    def limit(self, tail: float, df: np.ndarray) -> np.ndarray:
        """The value that max |T| exceeds with probability `tail`, by bisection."""
        df, place = np.unique(df, return_inverse=True)
        low, high = t_limit(tail, df), t_limit(tail / self.factors.max(), df)
        for _ in range(36):
            middle = np.sqrt(low * high)
            beyond = self.sf(middle, df) > tail
            low, high = np.where(beyond, middle, low), np.where(beyond, high, middle)
        return high[place]
