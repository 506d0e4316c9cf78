"""The exact Hessian of the Laplace objective, which gives a generalised fit its standard errors."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jglmm.core import solvers
from jglmm.core.covariances import covariance
from jglmm.core.likelihoods import laplace
from jglmm.core.likelihoods.laplace import Sensitivity
from jglmm.core.likelihoods.modes import Mode
from jglmm.core.likelihoods.rows import rows_of
from jglmm.core.problem import Problem
from jglmm.core.runtime.resumable import may_pause


def second_derivatives(problem: Problem, nodes: int, x: Array, mode: Mode, sensitivity: Sensitivity) -> Array:
    """The exact Hessian.

    Adding the mode's equation times its multiplier to the objective makes the second derivatives of
    the modes drop out. What is left is a sum over the rows, with the leverages held, and the change
    of the selected inverse, which is taken one direction at a time to keep the memory of a gradient.
    """
    layout, X, size, (theta, point) = problem.layout, problem.X, len(x), problem.unpack(x)
    rows, around = rows_of(problem, point), (len(X), len(point.log_dispersion))
    effects, duals, leverage, bend = sensitivity
    own = rows.hessian(mode.eta, leverage, effects)
    by_theta = jnp.pad(
        covariance.derivatives(problem.terms, theta, problem.generators), (around, (0, 0), (0, 0))
    )

    def inverse(weights: Array, matrix: Array) -> tuple[Array, Array]:
        found = solvers.invert(layout, rows.factorise(weights, matrix))
        return rows.leverage(found.selected), found.precision

    change_inverse = jax.linearize(inverse, own.weights, point.covariance)[1]
    change_correction = (
        jax.linearize(lambda x: laplace.correction(problem, x, mode, nodes)[1], x)[1] if nodes > 1 else None
    )

    def fill(index: Array, matrix: Array) -> Array:
        may_pause(size, repeats_setup=True, directions=index)
        index = jnp.where(index < columns, index, index - columns + len(X))
        of_leverage, of_precision = change_inverse(own.change(index), by_theta[index])
        row = own.column(index, of_leverage) + 0.5 * jnp.tensordot(by_theta, of_precision)
        if change_correction is not None:
            row += change_correction((jnp.arange(size) == index).astype(float))
        return matrix.at[index].add(row)

    # Once symmetrised, these are da'Σ da and the multiplier's part of the second derivative of Σa.
    matrix = (effects[:-1] + solvers.mix(layout, by_theta, 2 * duals[-1] - mode.duals)) @ duals[:-1].T
    matrix = own.add_rest(matrix + jnp.pad(bend, around) + problem.padding(size))
    columns = problem.used.sum()
    matrix = lax.fori_loop(0, size - len(X) + columns, fill, matrix)
    return 0.5 * (matrix + matrix.T)
