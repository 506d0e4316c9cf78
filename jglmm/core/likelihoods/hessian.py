"""The exact Hessian of the Laplace objective, which gives a generalised fit its standard errors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jglmm.core import solvers
from jglmm.core.covariances import covariance
from jglmm.core.likelihoods import laplace
from jglmm.core.likelihoods.laplace import Sensitivity
from jglmm.core.likelihoods.modes import Mode
from jglmm.core.likelihoods.rows import rows_of
from jglmm.core.problem import Problem
from jglmm.core.runtime.resumable import may_pause


def _prior_bend(
    layout: solvers.Layout, matrix: Array, changes: Array, priors: slice, multiplier: Array, mode: Mode
) -> Array:
    """The level priors' rows of the second derivative of (multiplier - a/2)'Ga, with both vectors held. Their
    entries against θ are doubled, since the transposed ones are left out."""

    def slopes(values: Array) -> tuple[Array, Array]:
        bound, left, right = layout.at(values), (multiplier - 0.5 * mode.duals)[None], mode.duals[None]
        by_theta = jnp.tensordot(changes, solvers.outer_sum(bound, left, right))
        return by_theta, solvers.prior_form(bound, matrix, left, right)

    mixed, own = jax.jacfwd(slopes)(layout.values)
    return (2 * mixed.T).at[:, priors].set(own)


def second_derivatives(problem: Problem, nodes: int, x: Array, mode: Mode, sensitivity: Sensitivity) -> Array:
    """The exact Hessian.

    Adding the mode's equation times its multiplier to the objective makes the second derivatives of
    the modes drop out. What is left is a sum over the rows, with the leverages held, and the change
    of the selected inverse, which is taken one direction at a time to keep the memory of a gradient.
    """
    X, size, (theta, point) = problem.X, len(x), problem.unpack(x)
    problem = problem.at(point.log_dispersion)
    layout, priors = problem.layout, slice(start := len(X) + len(theta), start + problem.prior_count)
    rows, around = rows_of(problem, point), (len(X), len(point.log_dispersion))
    effects, duals, leverage, bend = sensitivity
    own = rows.hessian(mode.eta, leverage, effects)
    by_theta = jnp.pad(
        covariance.derivatives(problem.terms, theta, problem.generators), (around, (0, 0), (0, 0))
    )

    def inverse(weights: Array, matrix: Array, values: Any) -> tuple[Array, Array, Array | None]:
        moved = layout.at(values)
        found = solvers.invert(moved, solvers.factorise(moved, rows.assemble(weights), matrix))
        return rows.leverage(found.selected), found.precision, found.by_prior

    change_inverse = jax.linearize(inverse, own.weights, point.covariance, layout.values)[1]
    change_correction = (
        jax.linearize(lambda x: laplace.correction(problem, x, mode, nodes)[1], x)[1] if nodes > 1 else None
    )

    def fill(index: Array, matrix: Array) -> Array:
        may_pause(size, repeats_setup=True, directions=index)
        index = jnp.where(index < columns, index, index - columns + len(X))
        by_prior = (jnp.arange(size)[priors] == index).astype(float) if layout.priors else None
        of_leverage, of_precision, of_prior = change_inverse(own.change(index), by_theta[index], by_prior)
        row = own.column(index, of_leverage) + 0.5 * jnp.tensordot(by_theta, of_precision)
        if of_prior is not None:
            row = row.at[priors].add(0.5 * of_prior)
        if change_correction is not None:
            row += change_correction((jnp.arange(size) == index).astype(float))
        return matrix.at[index].add(row)

    # Once symmetrised, these are da'Σ da and the multiplier's part of the second derivative of Σa.
    matrix = (effects[:-1] + solvers.mix(layout, by_theta, 2 * duals[-1] - mode.duals)) @ duals[:-1].T
    if layout.priors:
        moved = solvers.prior_moves(layout, point.covariance, 2 * duals[-1] - mode.duals) @ duals[:-1].T
        matrix = matrix.at[priors].add(
            moved + _prior_bend(layout, point.covariance, by_theta, priors, duals[-1], mode)
        )
    matrix = own.add_rest(matrix + jnp.pad(bend, around) + problem.padding(size))
    columns = problem.used.sum()
    matrix = lax.fori_loop(0, size - len(X) + columns, fill, matrix)
    if layout.priors:
        back = np.argsort(laplace.inner_order(problem))
        matrix = matrix[back][:, back]
    return 0.5 * (matrix + matrix.T)
