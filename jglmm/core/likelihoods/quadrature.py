"""Adaptive Gauss-Hermite quadrature for one factor, as a correction to Laplace's approximation.

Put a level's effects at mode + R'z, with R'R their conditional covariance. The prior is quadratic, so
the exact integral is Laplace's times E exp(what the rows' second-order expansion leaves out), over a
standard normal z. That expectation is taken on a product grid.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jglmm.core import solvers
from jglmm.core.likelihoods import modes
from jglmm.core.likelihoods.rows import rows_of
from jglmm.core.problem import Point, Problem

# The most values of the kernel that are held at once.
_BLOCK = 1 << 17


def product_grid(nodes: int, width: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Points (count, width) and log weights (count,) that average over a standard normal vector."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    index = np.array(list(itertools.product(range(nodes), repeat=width)), int)
    return points[index], np.log(weights / weights.sum())[index].sum(1)


def _grid(nodes: int, width: int, rows: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Points (blocks, size, width) and log weights (blocks, size), padded with weightless points."""
    points, log_weights = product_grid(nodes, width)
    count = -(-len(points) // max(1, _BLOCK // rows))
    surplus = -len(points) % count
    return (
        np.pad(points, ((0, surplus), (0, 0))).reshape(count, -1, width),
        np.pad(log_weights, (0, surplus), constant_values=-np.inf).reshape(count, -1),
    )


def correction(problem: Problem, point: Point, mode: modes.Mode, nodes: int) -> Array:
    """The log-likelihood by quadrature less Laplace's; `mode` must come from `modes.track`."""
    layout, rows, eta = problem.layout, rows_of(problem, point), mode.eta
    score, weights = rows.slopes(eta)
    root = rows.factorise(weights).chain[0].root
    reach, centre = rows.reach(root), rows.kernel(eta)

    def remainder(z: Array) -> Array:
        shift = jnp.tensordot(z, reach, 1)
        possible = jnp.array(True)
        if rows.cautious or problem.distribution.restricted or problem.distribution.least_dispersion:
            held, node = lax.stop_gradient(((problem, point), eta + shift))
            possible = jnp.isfinite(rows_of(*held).kernel(node))
            shift = jnp.where(possible, shift, 0.0)
        left = rows.kernel(eta + shift) - centre - rows.expansion(score, weights, shift)
        return jnp.where(possible | (problem.weights == 0), left, -1e200)

    def block(grid: tuple[Array, Array]) -> Array:
        by_level = solvers.sum_by_level(layout, jax.vmap(remainder)(grid[0]))
        return jax.nn.logsumexp(by_level + grid[1][:, None], axis=0)

    points, log_weights = _grid(nodes, len(root), eta.size)
    if len(points) == 1:
        return block((jnp.asarray(points[0]), jnp.asarray(log_weights[0]))).sum()
    return jax.nn.logsumexp(lax.map(jax.checkpoint(block), (points, log_weights)), axis=0).sum()
