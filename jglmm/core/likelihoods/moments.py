"""Starting values from moments, at the cost of no factorisation."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jglmm.core import solvers
from jglmm.core.covariances import covariance
from jglmm.core.numerics import cholesky
from jglmm.core.problem import Problem, weighted_gram


class Moments(NamedTuple):
    """For each row of Z: a variance, and `unit`, the SD with which one level alone measures its
    effect at unit residual variance. Then the residual variance."""

    variances: Array
    unit: Array
    residual: Array


def least_squares(problem: Problem, response: Array, weights: Array) -> tuple[Array, Array]:
    """The weighted least-squares coefficients of X, and X W X' with ones for its padding."""
    X = problem.X
    # Chunks of rows would cut across the devices' shards.
    gram = weighted_gram(X, weights) if problem.layout.shards == 1 else (X * weights) @ X.T
    gram += jnp.diag(~problem.used)
    return cholesky.solve(cholesky.factor(gram), problem.X @ (weights * response)), gram


def moments(problem: Problem, information: Array, load: Array, squares: Array) -> Moments:
    """A one-way analysis of variance for each row of Z on its own.

    information: the diagonal of Z'WZ. load: Z'Wr and squares: r'Wr, for least-squares residuals r.
    """
    rows = problem.rows
    overall = squares / rows
    if not problem.widths:
        return Moments(jnp.zeros(0), jnp.zeros(0), overall)
    seen = information > 0
    terms = jnp.stack([seen, information, jnp.where(seen, load**2 / jnp.where(seen, information, 1.0), 0.0)])
    parts = solvers.split(problem.layout.shapes, terms)
    levels, total, between = jnp.concatenate([part.sum(-1) for part in parts], axis=1)
    within = jnp.maximum(squares - between, 1e-12 * squares) / jnp.maximum(rows - levels, 1)
    within = jnp.where(rows > 1.2 * levels, within, 0.5 * overall)
    explained = jnp.maximum(between - levels * within, 0)
    residual = jnp.clip(overall - explained.sum() / rows, 0.5 * within.min(), within.min())
    same = covariance.same_term(problem.widths).astype(float)
    unit = jnp.where(same @ total > 0, jnp.sqrt((same @ levels) / (same @ total)), 1.0)
    return Moments(jnp.where(total > 0, explained / total, 0.0), unit, residual)


def of_residuals(problem: Problem, residual: Array, weights: Array) -> Moments:
    """`moments` from the rows' least-squares residuals."""
    information = solvers.project(problem.layout, problem.Z**2, weights[None])[0]
    load = solvers.project(problem.layout, problem.Z, residual[None], weights)[0]
    return moments(problem, information, load, weights @ residual**2)


def first_theta(problem: Problem, variances: Array, unit: Array) -> Array:
    """Independent effects, none so near zero that its gradient vanishes."""
    return covariance.first(problem.terms, jnp.maximum(variances, 0.1 * unit**2))


def constant(problem: Problem, values: Array) -> Array:
    """The β that comes nearest to one value for each predictor, offsets included."""
    targets = values[:, None] - problem.fixed_predictors(jnp.zeros(len(problem.X)))
    owners, counted = problem.x_owners, problem.weights > 0
    gram = weighted_gram(problem.X, counted) * (owners.T @ owners) + jnp.diag(~problem.used)
    return cholesky.solve(cholesky.factor(gram), (owners * ((targets * counted) @ problem.X.T)).sum(0))
