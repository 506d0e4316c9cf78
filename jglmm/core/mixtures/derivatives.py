"""The derivatives of one component's log-likelihood, summed over the levels with given shares."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core import blocks, modes
from jglmm.core.laplace import along
from jglmm.core.mixtures import integrals
from jglmm.core.mixtures.integrals import Centre, Means, Quadrature, by_level, to_rows
from jglmm.core.problem import Problem


def information(problem: Problem, rule: Quadrature, normaliser: Array, shares: Array) -> tuple[Array, Array]:
    """The observed information by Louis's identity, and the sum of the rows' curvatures in η."""
    X, weights = problem.X, rule.weights * shares
    curvature = rule.joint.curvature * to_rows(problem, weights)
    rates = integrals.theta_terms(problem, problem.Z[:, None], to_rows(problem, rule.u))
    by_row, count = curvature[0].sum(0), len(rates)
    # How the score in η falls with each parameter after β.
    mixed = jnp.concatenate([curvature[0] * rates, curvature[1:2]])
    first = X @ jnp.concatenate([X * by_row, mixed.sum(1)]).T
    second = jnp.tensordot(rates, mixed, ([1, 2], [1, 2]))
    if problem.distribution.has_dispersion:
        corner = curvature[2].sum() - normaliser[2] @ shares
        second = jnp.concatenate([second, jnp.append(second[:count, -1], corner)[None]])
    total = jnp.concatenate([first, jnp.concatenate([first[:, len(X) :].T, second], axis=1)])
    if problem.widths:
        centred = rule.joint.score - rule.means.score[:, None]
        total -= jnp.tensordot(centred * weights, centred, ([1, 2], [1, 2]))
    return total, jnp.abs(by_row).sum()


def drift(problem: Problem, values: Array, centre: Centre, means: Means, shares: Array) -> Array:
    """The part of the gradient that comes from the nodes' moving with the parameters.

    Under exact integration it is zero, since E h' = 0 and E z(Rh')' = -I. With it the gradient is that
    of the quadrature itself; for sampled z it is a control variate. The nodes move through the mode,
    which solves h' = 0, and through the Cholesky factor of A = -h''.
    """
    component, root, width = integrals.unpack(problem, values), centre.root, len(centre.root)
    turned, mode = blocks.transposed(root), centre.location[:, None]
    error = blocks.matmul(means.stretch, turned) + blocks.identity(width)
    halved = error * (np.tri(width) - 0.5 * np.eye(width))[:, :, None]
    in_precision = to_rows(problem, -shares * blocks.matmul(turned, blocks.matmul(halved, root)))

    def leverage(reach: Array) -> Array:
        return blocks.dot(reach, blocks.dot(in_precision, reach[:, None]))

    reach, eta = component.root.T @ problem.Z, integrals.predictor(problem, component, mode)[0]
    skew = along(lambda eta: modes.slopes(problem, component.dispersion, eta)[1], eta)
    in_mode = shares * means.pull + by_level(problem, reach * skew * leverage(reach))
    in_slope = to_rows(problem, blocks.condition_on(root, in_mode[None])[0])

    def change(values: Array) -> Array:
        component = integrals.unpack(problem, values)
        reach, eta = component.root.T @ problem.Z, integrals.predictor(problem, component, mode)[0]
        score, weights = modes.slopes(problem, component.dispersion, eta)
        return score @ blocks.dot(reach, in_slope) + weights @ leverage(reach)

    return jax.grad(change)(values)
