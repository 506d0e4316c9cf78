"""What every method returns, and its form for a density that is known at weighted points."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jglmm.core.families.links import LINKS

_HELD_AT_ONCE, _BINS = 1 << 21, 4096


@dataclass(frozen=True, eq=False)
class Approximation:
    """The moments of a target's x, the log of its integral, and how well both are known.

    The two methods describe predictors η = shifts + rows @ x, for `rows` of shape (m, size).
    """

    mean: np.ndarray
    cov: np.ndarray
    log_integral: float
    diagnostics: dict[str, Any]

    def moments(self, link: str, rows: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """(2, m): the mean and the variance of the inverse link at each η."""
        raise NotImplementedError

    def quantiles(self, rows: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """(m, probabilities): the quantiles of rows @ x."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Mode:
    """The maximum of a target, and the normal density that fits it there: x + root z for standard z."""

    x: np.ndarray
    value: float
    root: np.ndarray

    @property
    def log_integral(self) -> float:
        """Laplace's approximation, to first order."""
        return self.value + 0.5 * len(self.x) * math.log(2 * math.pi) + np.linalg.slogdet(self.root)[1]


def lower_root(covariance: np.ndarray) -> np.ndarray | None:
    """The Cholesky factor, or None if the matrix is not positive definite."""
    try:
        return np.linalg.cholesky(covariance) if np.isfinite(covariance).all() else None
    except np.linalg.LinAlgError:
        return None


@dataclass(frozen=True, eq=False)
class Points:
    """Points (count, size) with weights that sum to one, and the log of what they summed to."""

    x: np.ndarray
    weights: np.ndarray
    log_integral: float

    @classmethod
    def weighted(cls, x: np.ndarray, log_weights: np.ndarray) -> "Points":
        """Points of no consequence are left out, and with them all that lie outside the support."""
        peak = log_weights.max()
        total = float(peak + np.log(np.exp(log_weights - peak).sum())) if peak > -math.inf else -math.inf
        kept = log_weights > total - 70
        return cls(x[kept], np.exp(log_weights[kept] - total), total)

    def mean_and_cov(self) -> tuple[np.ndarray, np.ndarray]:
        mean = self.weights @ self.x
        centred = self.x - mean
        return mean, centred.T * self.weights @ centred

    def _predictors(self, rows: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        step = max(_HELD_AT_ONCE // len(self.weights), 1)
        for first in range(0, len(rows), step):
            yield slice(first, first + step), rows[first : first + step] @ self.x.T

    def moments(self, link: str, rows: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        found = np.empty((2, len(rows)))
        for at, eta in self._predictors(rows):
            with np.errstate(all="ignore"):
                values = LINKS[link].host_mean(eta + shifts[at, None])
                found[0, at] = values @ self.weights
                found[1, at] = (values - found[0, at, None]) ** 2 @ self.weights
        return found

    def quantiles(self, rows: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """From a fine histogram, which costs far less than sorting. The points must be random draws."""
        found = np.empty((len(rows), len(probabilities)))
        for at, predictors in self._predictors(rows):
            for result, eta in zip(found[at], predictors, strict=True):
                centre = eta @ self.weights
                sd = math.sqrt((eta - centre) ** 2 @ self.weights)
                # On this scale the bins are narrow in the bulk, however far the tails reach.
                place = np.arcsinh((eta - centre) / (sd or 1.0))
                masses, edges = np.histogram(place, _BINS, weights=self.weights)
                result[:] = centre + sd * np.sinh(
                    np.interp(probabilities, np.append(0, masses.cumsum()), edges)
                )
        return found


def distance(first: Points, second: Points) -> float:
    """The largest gap between two rules: in the log integral, and in means and covariances in SDs."""
    (mean, cov), (other_mean, other_cov) = first.mean_and_cov(), second.mean_and_cov()
    sd = np.sqrt(np.diag(cov))
    gaps = [first.log_integral - second.log_integral, (mean - other_mean) / sd]
    with np.errstate(invalid="ignore"):
        return float(np.abs(np.hstack([*gaps, ((cov - other_cov) / np.outer(sd, sd)).ravel()])).max())
