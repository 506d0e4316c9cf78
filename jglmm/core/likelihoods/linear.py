"""The linear mixed model: its deviance with β and σ² profiled out, from cross-products.

With V = W⁻¹ + ZΣZ' (Σ relative to σ²) and r the GLS residual, the objective is half of
    log|V| + f (1 + log(2π r'V⁻¹r / f)) [+ log|X'V⁻¹X|],
where f is n, or n - p for REML, which also takes the last term. The rows are reduced once, so an
evaluation costs nothing in n.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jglmm.core import solvers
from jglmm.core.covariances import covariance
from jglmm.core.likelihoods import moments
from jglmm.core.numerics import cholesky
from jglmm.core.optimise.optimiser import Evaluation
from jglmm.core.problem import Point, Problem

_ROUNDING = 2e-15


class CrossProducts(NamedTuple):
    """With e = y - offset - X centre: Z'WZ, Z'W[X e] as rows, and [X e]'W[X e].

    Taking the least-squares fit out first keeps the digits that a large mean would cancel.
    """

    gram: solvers.Gram
    loads: Array
    squares: Array
    centre: Array
    rows: Array
    log_weights: Array


class Profile(NamedTuple):
    """What is profiled out at given Σ: β, its GLS covariance, σ², and the modes."""

    beta: Array
    vcov: Array
    dispersion: Array
    effects: Array
    error: Array


def log_weights(weights: Array) -> Array:
    """The sum of the logarithms of the weights that are not zero."""
    return jnp.log(jnp.where(weights > 0, weights, 1.0)).sum()


def reduce(problem: Problem) -> CrossProducts:
    """The only pass over the rows."""
    layout, X, Z, weights = problem.layout, problem.X, problem.Z, problem.weights
    response = problem.without_offset(problem.y)
    centre, gram = moments.least_squares(problem, response, weights)
    centre = lax.stop_gradient(centre)
    residual = response - centre @ X
    weighted = weights * residual
    mixed = X @ weighted
    squares = jnp.block([[gram, mixed[:, None]], [mixed, weighted @ residual]])
    loads = [solvers.project(layout, Z, X, weights), solvers.project(layout, Z, weighted[None])]
    return CrossProducts(
        solvers.assemble(layout, Z, weights),
        jnp.concatenate(loads),
        squares,
        centre,
        problem.rows,
        log_weights(weights),
    )


def blank_profile(problem: Problem) -> Profile:
    """Zeros in the shapes of a `Profile`."""
    columns, zero = len(problem.X), jnp.zeros(())
    return Profile(
        jnp.zeros(columns), jnp.zeros((columns, columns)), zero, jnp.zeros(problem.layout.size), zero
    )


def begin(problem: Problem, reduced: CrossProducts) -> tuple[Array, Array, Profile]:
    """The first θ, each effect's unit, and a blank `Profile`."""
    information = solvers.diagonal(problem.layout, reduced.gram)
    found = moments.moments(problem, information, reduced.loads[-1], reduced.squares[-1, -1])
    theta = moments.first_theta(problem, found.variances / found.residual, found.unit)
    return theta, found.unit, blank_profile(problem)


def evaluate(
    problem: Problem, reduced: CrossProducts, reml: Array, unit: Array, theta: Array, *_: Any
) -> Evaluation:
    """The objective at θ, with its gradient and average information. `reml` is 0 or 1."""
    layout, widths = problem.layout, problem.widths
    relative = covariance.from_theta(widths, theta)
    factor = solvers.factorise(layout, reduced.gram, relative)
    inverse = solvers.invert(layout, factor)
    effects, duals = solvers.solve(layout, factor, reduced.loads)
    squares = reduced.squares - reduced.loads @ effects.T
    fixed = cholesky.factor(squares[:-1, :-1])
    vcov = cholesky.inverse(fixed)
    beta = vcov @ squares[:-1, -1]
    residual = jnp.append(-beta, 1.0)
    sum_of_squares = residual @ squares @ residual
    freedom = reduced.rows - reml * problem.used.sum()
    dispersion = sum_of_squares / freedom

    determinants = (
        inverse.log_determinant
        - reduced.log_weights
        + reml * (cholesky.log_determinant(fixed) - problem.log_volume)
    )
    value = 0.5 * (determinants + freedom * (1 + jnp.log(2 * math.pi * dispersion)))

    # Both the REML term and the residual's term of the gradient in Σ are quadratic forms in the duals.
    restricted = jnp.pad(vcov, (0, 1))
    form = reml * restricted + jnp.outer(residual, residual) / dispersion
    slope = 0.5 * (inverse.precision - solvers.outer_sum(layout, form @ duals, duals))
    gradient, bend = covariance.pull_back(widths, theta, slope)

    # Average information: v'Pv / 2σ² for v = (∂V) V⁻¹r, less what re-estimating σ² takes back.
    moves = solvers.mix(layout, covariance.derivatives(widths, theta), residual @ duals)
    answers = solvers.solve(layout, factor, jnp.zeros_like(moves), moves)[1]
    along = moves @ duals.T
    profiled = restricted + jnp.outer(residual, residual) / sum_of_squares
    information = (-moves @ answers.T - along @ profiled @ along.T) / (2 * dispersion)

    noise = _ROUNDING * (jnp.abs(determinants) + freedom * (10 + reduced.squares[-1, -1] / sum_of_squares))
    profile = Profile(
        reduced.centre + beta, dispersion * vcov, dispersion, residual @ effects, 0.5 * inverse.error
    )
    scale = covariance.scales(widths, relative, unit)
    return Evaluation(
        value, gradient, information + bend, scale, noise + profile.error + layout.rounding, profile
    )


def condition(problem: Problem, point: Point) -> tuple[Array, Array]:
    """The marginal log-likelihood at `point`, and the modes there."""
    layout, weights, dispersion = problem.layout, problem.weights, point.dispersion
    residual = problem.without_offset(problem.y) - point.beta @ problem.X
    gram, relative = solvers.assemble(layout, problem.Z, weights), point.covariance / dispersion
    load = solvers.project(layout, problem.Z, residual[None], weights)
    effects = solvers.solve(layout, solvers.factorise(layout, gram, relative), load)[0]
    squares = (weights * residual) @ residual - jnp.vdot(load, effects)
    determinants = solvers.log_determinant(layout, gram, relative) - log_weights(weights)
    return -0.5 * (
        determinants + problem.rows * jnp.log(2 * math.pi * dispersion) + squares / dispersion
    ), effects[0]
