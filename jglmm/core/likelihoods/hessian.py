"""The exact Hessian of the Laplace objective, which gives a generalised fit its standard errors."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jglmm.core import solvers
from jglmm.core.covariances import covariance
from jglmm.core.likelihoods import laplace, modes
from jglmm.core.likelihoods.laplace import Sensitivity, along
from jglmm.core.likelihoods.modes import Mode
from jglmm.core.problem import Problem
from jglmm.core.runtime.resumable import may_pause


def second_derivatives(problem: Problem, nodes: int, x: Array, mode: Mode, sensitivity: Sensitivity) -> Array:
    """The exact Hessian.

    Adding the mode's equation times its multiplier to the objective makes the second derivatives of
    the modes drop out. What is left is a sum over the rows, with the leverages held, and the change
    of the selected inverse, which is taken one direction at a time to keep the memory of a gradient.
    """
    layout, X, Z, eta = problem.layout, problem.X, problem.Z, mode.eta
    theta, point = problem.unpack(x)
    size, dispersed, D = len(x), problem.dispersions, problem.dispersion_columns
    logs, last = jnp.log(problem.dispersion(point.log_dispersion)), slice(size - dispersed, None)
    around = (len(X), dispersed)
    effects, duals, leverage, bend = sensitivity
    expanded = solvers.expand(layout, Z, effects)
    moved, absorbed = expanded[:-1] + jnp.pad(X, ((0, size - len(X)), (0, 0))), expanded[-1]
    by_theta = jnp.pad(
        covariance.derivatives(problem.widths, theta, problem.generators), (around, (0, 0), (0, 0))
    )

    def rows(log_dispersion: Array, eta: Array) -> tuple[Array, Array]:
        dispersion = jnp.exp(log_dispersion)
        score, weights = modes.slopes(problem, dispersion, eta)
        return absorbed * score + 0.5 * leverage * weights - modes.kernel(problem, dispersion, eta), weights

    def in_eta(log_dispersion: Array, eta: Array) -> tuple[Array, Array]:
        return along(functools.partial(rows, log_dispersion), eta)

    def in_dispersion(log_dispersion: Array) -> tuple[Array, Array]:
        terms, weights = along(lambda d: rows(d, eta), log_dispersion)
        return terms - along(lambda d: laplace.row_normalisers(problem, jnp.exp(d)), log_dispersion), weights

    weights, skew = rows(logs, eta)[1], in_eta(logs, eta)[1]
    curvature = along(lambda eta: in_eta(logs, eta)[0], eta)
    of_weights = in_dispersion(logs)[1] if dispersed else None

    def inverse(weights: Array, matrix: Array) -> tuple[Array, Array]:
        found = solvers.invert(layout, modes.factorise(problem, point._replace(covariance=matrix), weights))
        return solvers.leverage(layout, Z, found.selected), found.precision

    change_inverse = jax.linearize(inverse, weights, point.covariance)[1]
    change_correction = (
        jax.linearize(lambda x: laplace.correction(problem, x, mode, nodes)[1], x)[1] if nodes > 1 else None
    )

    def fill(index: Array, matrix: Array) -> Array:
        may_pause(size, repeats_setup=True, directions=index)
        index = jnp.where(index < columns, index, index - columns + len(X))
        change = skew * moved[index]
        if of_weights is not None:
            change += of_weights * ((jnp.arange(size)[last] == index) @ D)
        of_leverage, of_precision = change_inverse(change, by_theta[index])
        row = moved @ (curvature * moved[index] + 0.5 * skew * of_leverage) + 0.5 * jnp.tensordot(
            by_theta, of_precision
        )
        if of_weights is not None:
            row = row.at[last].add(D @ (0.5 * of_weights * of_leverage))
        if change_correction is not None:
            row += change_correction((jnp.arange(size) == index).astype(float))
        return matrix.at[index].add(row)

    # Once symmetrised, these are da'Σ da and the multiplier's part of the second derivative of Σa.
    matrix = (effects[:-1] + solvers.mix(layout, by_theta, 2 * duals[-1] - mode.duals)) @ duals[:-1].T
    matrix += jnp.pad(bend, around) + problem.padding(size)
    if dispersed:
        mixed = (D * along(lambda d: in_eta(d, eta)[0], logs)) @ moved.T
        second = (D * along(lambda d: in_dispersion(d)[0], logs)) @ D.T
        matrix = matrix.at[last].add(2 * mixed).at[last, last].add(second)
    columns = problem.used.sum()
    matrix = lax.fori_loop(0, size - len(X) + columns, fill, matrix)
    return 0.5 * (matrix + matrix.T)
