"""The normal approximation for counts, and the hierarchical estimator that is built on it.

As a function of η, the Poisson likelihood of a large count y is close to its peak times
exp(-y (η - log y)² / 2). The posterior is then that of a weighted regression of log y.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import gammainc, gammaincinv, gammaln, hyp1f1, ndtri, xlogy

from jglmm.core.bayesian import importance
from jglmm.core.bayesian.approximation import Approximation, Mode, Points
from jglmm.core.bayesian.target import Target


@dataclass(frozen=True, eq=False)
class Normal(Approximation):
    """An `Approximation` in closed form. Its `moments` are for the log link only."""

    def _variances(self, rows: np.ndarray) -> np.ndarray:
        return ((rows @ self.cov) * rows).sum(axis=1)

    def moments(self, link: str, rows: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        variance = self._variances(rows)
        with np.errstate(over="ignore"):
            mean = np.exp(shifts + rows @ self.mean + 0.5 * variance)
            return np.array([mean, mean**2 * np.expm1(variance)])

    def quantiles(self, rows: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        return (rows @ self.mean)[:, None] + np.outer(np.sqrt(self._variances(rows)), ndtri(probabilities))


def approximate(target: Target) -> Normal:
    """For a Poisson target with the log link and no zero count."""
    y, size = target.y, target.size
    scale = np.sqrt(target.weights * y)
    system = np.block(
        [[target.X * scale, target.root.T], [scale * (np.log(y) - target.offset), target.centre]]
    )
    upper = np.asarray(np.linalg.qr(np.pad(system.T, ((0, 1), (0, 0))), mode="r"))
    root = solve_triangular(upper[:size, :size], np.eye(size)) if size else np.eye(0)
    peak = target.weights @ (xlogy(y, y) - y) - target.observed @ gammaln(y + 1)
    mode = Mode(root @ upper[:size, size], peak - 0.5 * upper[size, size] ** 2, root)
    return Normal(mode.x, root @ root.T, mode.log_integral, {})


def _log_mixing(shape: float, z: np.ndarray) -> np.ndarray:
    """log ∫ λ^(shape - 1) exp(-λz²/2) dλ over (0, 1)."""
    x = 0.5 * z**2
    near, far = np.minimum(x, shape + 1), np.maximum(x, shape + 1)
    series = np.log(hyp1f1(1, shape + 1, near) / shape) - near
    return np.where(
        x < shape + 1, series, gammaln(shape) + np.log(gammainc(shape, far)) - shape * np.log(far)
    )


@dataclass(frozen=True, eq=False)
class Hierarchical(Approximation):
    """x = root θ, with z | θ ~ N(θ, I), θ_j | s_j ~ N(0, s_j) and a density ∝ (1 + s_j)^(-power) for s_j.

    The θ_j are independent given z. With λ = 1 / (1 + s), θ | λ ~ N((1 - λ) z, 1 - λ), and λ has a gamma
    density of shape power - 1/2 and rate z²/2, cut off at 1. Its `moments` are for the log link only.
    """

    root: np.ndarray
    z: np.ndarray
    power: float
    seed: int

    def moments(self, link: str, rows: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        def log_generating(a: np.ndarray) -> np.ndarray:
            mixing = _log_mixing(self.power - 0.5, self.z + a) - _log_mixing(self.power - 0.5, self.z)
            return (a * self.z + 0.5 * a**2 + mixing).sum(axis=1)

        first, second = log_generating(rows @ self.root), log_generating(2 * rows @ self.root)
        with np.errstate(over="ignore"):
            mean = np.exp(shifts + first)
            return np.array([mean, mean**2 * np.expm1(second - 2 * first)])

    @cached_property
    def _draws(self) -> Points:
        size, shape, rate = len(self.z), self.power - 0.5, 0.5 * self.z**2
        u = importance.uniforms(importance.DRAWS // 2, 2 * size, np.random.default_rng(self.seed))
        below = gammainc(shape, rate)
        # Where the rate is so small that this underflows, the density is a power of λ.
        with np.errstate(all="ignore"):
            share = gammaincinv(shape, u[:, size:] * below) / rate
        kept = 1 - np.minimum(np.where(below > 1e-290, share, u[:, size:] ** (1 / shape)), 1)
        theta = kept * self.z + np.sqrt(kept) * ndtri(u[:, :size])
        return Points(theta @ self.root.T, np.full(len(u), 1 / len(u)), 0.0)

    def quantiles(self, rows: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        return self._draws.quantiles(rows, probabilities)


def shrink(flat: Normal, basis: np.ndarray, power: float, seed: int) -> Hierarchical:
    """θ is Q⁻¹β, for the user's β = basis x and the lower Cholesky factor Q of its covariance."""
    root = np.linalg.cholesky(flat.cov)
    # Rotating a root until basis @ root is lower triangular avoids forming that covariance.
    root = root @ np.linalg.qr((basis @ root).T)[0]
    z, shape = np.linalg.solve(root, flat.mean), power - 0.5
    # E λ and E λ².
    first, second = (np.exp(_log_mixing(shape + order, z) - _log_mixing(shape, z)) for order in (1, 2))
    mean, cov = root @ ((1 - first) * z), root * (1 - first + z**2 * (second - first**2)) @ root.T
    diagnostics = {"power": power, "shrinkage": first.tolist()}
    return Hierarchical(mean, cov, math.nan, diagnostics, root, z, power, seed)
