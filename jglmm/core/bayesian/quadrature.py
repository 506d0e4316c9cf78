"""Naylor and Smith's iterated Gauss-Hermite quadrature.

A product grid is laid on the normal density with the current mean and covariance, and gives new ones.
The grid then grows and moves to those, until two grids in a row agree.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import roots_hermitenorm

from jglmm.core.bayesian import importance, kernels
from jglmm.core.bayesian.approximation import Approximation, Mode, Points, distance, lower_root
from jglmm.core.bayesian.target import Target

MOST_DIMENSIONS = 5
_NODES = (4, 6, 9, 13, 18, 25, 36, 50, 70, 100, 150)
_MOST_POINTS, _MOST_EVALUATIONS, _TOLERANCE = 400_000, 2e9, 1e-7


@dataclass(frozen=True, eq=False)
class Drawn(Approximation):
    """Quantiles for a method that gives only moments, by importance sampling around those."""

    target: Target
    seed: int

    @cached_property
    def _draws(self) -> Points:
        return importance.draws_around(self.target, self.mean, np.linalg.cholesky(self.cov), self.seed)

    def quantiles(self, rows: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        return self._draws.quantiles(rows, probabilities)


@dataclass(frozen=True, eq=False)
class Integrated(Drawn):
    """An `Approximation` by the last grid."""

    grid: Points

    def moments(self, link: str, rows: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        return self.grid.moments(link, rows, shifts)


def _grid(target: Target, centre: np.ndarray, root: np.ndarray, nodes: int) -> Points:
    z, weights = roots_hermitenorm(nodes)
    index = np.indices((nodes,) * target.size).reshape(target.size, nodes**target.size).T
    x = centre + z[index] @ root.T
    log_weights = (np.log(weights) + 0.5 * z**2)[index].sum(axis=1) + np.linalg.slogdet(root)[1]
    return Points.weighted(x, log_weights + kernels.log_densities(target, x))


def integrate(target: Target, mode: Mode, seed: int) -> Integrated:
    """The `error` of the result is its distance from the grid before, and so errs on the large side."""
    most = max(min(_MOST_POINTS, _MOST_EVALUATIONS / len(target.y)), _NODES[1] ** target.size)
    goal = max(_TOLERANCE, kernels.ROUNDING * float(kernels.magnitude(target)))
    mean, root, last, error = mode.x, mode.root, None, math.inf
    for nodes in (nodes for nodes in _NODES if nodes**target.size <= most):
        grid = _grid(target, mean, root, nodes)
        found, cov = grid.mean_and_cov()
        if (new_root := lower_root(cov)) is None:
            continue
        error = math.inf if last is None else distance(grid, last[0])
        mean, root, last = found, new_root, (grid, nodes)
        if error <= goal:
            break
    grid, nodes = last or (grid, nodes)
    diagnostics = {"integration": "quadrature", "nodes": nodes, "error": error}
    return Integrated(mean, root @ root.T, grid.log_integral, diagnostics, target, seed, grid)
