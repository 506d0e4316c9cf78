"""Tierney and Kadane's Laplace approximations, whose relative errors are of order 1/n².

The *standard* form expands around the one mode. In coordinates z where the curvature there is I, let T
be the third derivatives of the log-density, F_ij = Σ_k l_ijkk, v_i = Σ_k T_ikk and S_ij = Σ_kl T_ikl T_jkl:

    E z = v/2,    Cov z = I + (Tv + F + S)/2,    log ∫ = Laplace's value + (tr F + v'v)/8 + tr S/12.

The *fully exponential* form takes the mean of a positive g as the ratio of Laplace's values for g times
the density and for the density, each at its own mode. A coefficient is not positive, so there it applies
to the moment generating function, whose derivatives at zero are the mean and covariance above.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from jglmm.core.bayesian import kernels
from jglmm.core.bayesian.approximation import Mode, lower_root
from jglmm.core.bayesian.mode import normal_fit
from jglmm.core.bayesian.quadrature import Drawn
from jglmm.core.bayesian.target import Target


@dataclass(frozen=True, eq=False)
class Expanded(Drawn):
    """An `Approximation` whose `moments` are in the fully exponential form or in the standard one."""

    mode: Mode
    exponential: bool

    def moments(self, link: str, rows: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        mean, slope, bend = kernels.mean_derivatives(link, shifts + rows @ self.mode.x)
        move, variance = rows @ (self.mean - self.mode.x), ((rows @ self.cov) * rows).sum(axis=1)
        found = np.array([mean + slope * move + 0.5 * bend * variance, slope**2 * variance])
        if self.exponential and link != "identity":
            # A variance is here a difference of log-densities. Where rounding would show in it, the two
            # forms agree to more digits than it has.
            noise = kernels.ROUNDING * (abs(self.mode.value) + float(kernels.magnitude(self.target)))
            chosen = (mean > 0) & (found[1] > 1e4 * noise * mean**2)
            if chosen.any():
                found[:, chosen] = self._ratios(link, rows[chosen], shifts[chosen])
        return found

    def _ratios(self, link: str, rows: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """The link is the log or the target's own."""
        powers, rows, shifts = np.repeat([1.0, 2.0], len(rows)), np.tile(rows, (2, 1)), np.tile(shifts, 2)
        linear = powers * (link == "log")
        tilts = kernels.Tilts(linear[:, None] * rows, rows, shifts, powers - linear)
        tilted = kernels.modes(dataclasses.replace(self.target, start=self.mode.x), tilts)
        fits = (normal_fit(*parts) for parts in zip(*tilted, strict=True))
        logs = linear * shifts + [math.nan if fit is None else fit.log_integral for fit in fits]
        first, second = (logs - self.mode.log_integral).reshape(2, -1)
        with np.errstate(over="ignore", invalid="ignore"):
            variance = np.exp(2 * first) * np.expm1(second - 2 * first)
            return np.array([np.exp(first), np.where(variance >= 0, variance, math.nan)])


def expand(target: Target, mode: Mode, exponential: bool, seed: int) -> Expanded:
    """The `correction` is the largest relative change that the second order makes to a variance."""
    third, fourth = kernels.higher_derivatives(target, mode.x, mode.root)
    skew, square = np.trace(third, 0, 1, 2), np.tensordot(third, third, ([1, 2], [1, 2]))
    change = 0.5 * (third @ skew + fourth + square)
    change = 0.5 * (change + change.T)
    correction = float(np.abs(np.linalg.eigvalsh(change)).max(initial=0))
    cov = np.eye(target.size) + change
    if lower_root(cov) is None:
        cov = np.eye(target.size)
    log_integral = mode.log_integral + (np.trace(fourth) + skew @ skew) / 8 + np.trace(square) / 12
    diagnostics = {"form": "exponential" if exponential else "standard", "correction": correction}
    mean, cov = mode.x + 0.5 * mode.root @ skew, mode.root @ cov @ mode.root.T
    return Expanded(mean, cov, float(log_integral), diagnostics, target, seed, mode, exponential)
