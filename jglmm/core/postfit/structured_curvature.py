"""What the tests of a linear model with structured residuals need of its second derivatives.

A direction moves Σ by a row of `of_matrix` and δ by the same row of `of_delta`.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jglmm.core import solvers
from jglmm.core.likelihoods.linear.filtering import move_along
from jglmm.core.likelihoods.linear.structured import products, slopes
from jglmm.core.problem import Problem


def sensitivities(
    problem: Problem, reml: Array, matrix: Array, delta: Array, of_matrix: Array, of_delta: Array
) -> tuple[tuple[Array, Array, Array], tuple[Array, Array, Array]]:
    """The slopes in Σ and δ and the covariance of β, then the derivatives of all three along each direction.
    Directions are taken one at a time, so that memory stays that of one evaluation."""

    def first(matrix: Array, delta: Array) -> tuple[Array, Array, Array]:
        at = slopes(problem, reml, matrix, delta)
        return at.marginal.slope, at.in_delta, at.marginal.profile.vcov

    found, derivative = jax.linearize(first, matrix, delta)
    return found, lax.map(lambda direction: derivative(*direction), (of_matrix, of_delta))


def underestimate(problem: Problem, matrix: Array, delta: Array, of_matrix: Array, of_delta: Array) -> Array:
    """The sum over the directions of Φ X'V⁻¹ (∂V) P (∂V) V⁻¹X Φ, with Φ the covariance of β.

    If the directions are a root of the parameters' covariance, twice this is Kenward and Roger's addition
    to Φ, less their term in the second derivatives of V.
    """
    problem = problem.at(delta)
    at = slopes(problem, 1.0, matrix, delta)
    vcov, duals = at.marginal.profile.vcov, at.marginal.duals[:-1]

    def add(total: Array, direction: tuple[Array, Array]) -> tuple[Array, None]:
        mean = jax.vmap(lambda dual: solvers.mix(problem.layout, direction[0][None], dual)[0])(duals)
        if problem.prior_count:
            moves = jax.vmap(lambda dual: solvers.prior_moves(problem.layout, matrix, dual))(duals)
            mean += direction[1][problem.prior_span] @ moves
        own, along = products(at, mean, move_along(problem, delta, direction[1], at.left[:-1]))
        return total + own - along @ vcov @ along.T, None

    return vcov @ lax.scan(add, jnp.zeros_like(vcov), (of_matrix, of_delta))[0] @ vcov
