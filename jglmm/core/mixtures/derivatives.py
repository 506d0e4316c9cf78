"""The derivatives of one component's log-likelihood, summed over the levels with given shares."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core.likelihoods import modes
from jglmm.core.likelihoods.laplace import along
from jglmm.core.mixtures.centres import Centre, linear_parts, unpack
from jglmm.core.mixtures.integrals import Means, Moments, theta_terms
from jglmm.core.mixtures.tiling import by_level, to_rows
from jglmm.core.numerics import blocks
from jglmm.core.problem import Problem


def information(
    problem: Problem, centre: Centre, moments: Moments, normaliser: tuple[Array, ...], shares: Array
) -> tuple[Array, Array]:
    """The observed information by Louis's identity, and the sum of the rows' curvatures in η."""
    X, by_row = problem.X, to_rows(problem, shares)
    curvature = [values * by_row for values in moments.curvature]
    # ∂η/∂θ is linear in v = (1, z), with these coefficients.
    u = jnp.concatenate([centre.location[:, None], blocks.transposed(centre.root)], axis=1)
    rates = theta_terms(problem, problem.Z[:, None], to_rows(problem, u))
    # The mean of v times the fall of the score in η with each parameter after β.
    mixed = jnp.concatenate([blocks.matmul(rates, curvature[0]), *(c[None] for c in curvature[1:2])])
    first = X @ jnp.concatenate([X * curvature[0][0, 0], mixed[:, 0]]).T
    second = jnp.tensordot(rates, mixed, ([1, 2], [1, 2]))
    if problem.distribution.has_dispersion:
        corner = curvature[2].sum() - normaliser[2] @ shares
        second = jnp.concatenate([second, jnp.append(second[:, -1], corner)[None]])
    total = jnp.concatenate([first, jnp.concatenate([first[:, len(X) :].T, second], axis=1)])
    if problem.widths:
        score = moments.means.score
        total -= (moments.squares - score[:, None] * score) @ shares
    return total, jnp.abs(curvature[0][0, 0]).sum()


def drift(problem: Problem, values: Array, centre: Centre, means: Means, shares: Array) -> Array:
    """The part of the gradient that comes from the nodes' moving with the parameters.

    Under exact integration it is zero, since E h' = 0 and E z(Rh')' = -I. With it the gradient is that
    of the quadrature itself; for sampled z it is a control variate. The nodes move through the mode,
    which solves h' = 0, and through the Cholesky factor of -h''.
    """
    component, root, width = unpack(problem, values), centre.root, len(centre.root)
    turned, mode = blocks.transposed(root), to_rows(problem, centre.location)
    error = blocks.matmul(means.stretch, turned) + blocks.identity(width)
    halved = error * (np.tri(width) - 0.5 * np.eye(width))[:, :, None]
    in_precision = to_rows(problem, -shares * blocks.matmul(turned, blocks.matmul(halved, root)))

    def leverage(reach: Array) -> Array:
        return blocks.dot(reach, blocks.dot(in_precision, reach[:, None]))

    reach = linear_parts(problem, component)[1]
    skew = along(lambda eta: modes.slopes(problem, component.dispersion, eta)[1], centre.eta)
    in_mode = shares * means.pull + by_level(problem, reach * skew * leverage(reach))
    in_slope = to_rows(problem, blocks.condition_on(root, in_mode[None])[0])

    def change(values: Array) -> Array:
        component = unpack(problem, values)
        fixed, reach = linear_parts(problem, component)
        score, weights = modes.slopes(problem, component.dispersion, fixed + blocks.dot(reach, mode))
        return (score * blocks.dot(reach, in_slope) + weights * leverage(reach)).sum()

    return jax.grad(change)(values)
