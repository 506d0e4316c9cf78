"""Filtering the rows of a linear model into independent ones, at given parameters δ of its residuals."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jglmm.core.covariances.residuals.base import Filter
from jglmm.core.problem import Problem, Residuals


def log_variances(weights: Array) -> Array:
    """log|R| for independent rows; those of weight zero are left out."""
    return -jnp.log(jnp.where(weights > 0, weights, 1.0)).sum()


def _filter(problem: Problem, delta: Array) -> tuple[Array, Filter]:
    """Each row's inverse SD, and the filter for rows that are scaled by it."""
    assert problem.correlation is not None
    present = problem.weights > 0
    scale = present * jnp.sqrt(jnp.where(present, problem.weights / problem.dispersion(delta), 1.0))
    return scale, problem.correlation.filter(present, problem.correlation.kappa_of(delta))


def decorrelate(problem: Problem, delta: Array) -> tuple[Problem, Array]:
    """The same problem with independent residuals of variance 1 / weight and no offset, and log|R|."""
    problem = problem.at(delta)
    weights, present = problem.weights / problem.dispersion(delta), problem.weights > 0
    y, log_determinant = problem.without_offset(problem.y), log_variances(weights)
    plain = dataclasses.replace(problem, y=y, offset=None, weights=weights, residuals=Residuals())
    if problem.correlation is None:
        return plain, log_determinant
    if (omitted := problem.residuals.omitted) is not None:
        log_determinant += omitted[0] + omitted[1:] @ delta[: problem.dispersions]
    scale, rows = _filter(problem, delta)
    layout, Z = rows.across(problem.layout, scale * problem.Z)
    both = rows.whiten(scale * jnp.concatenate([problem.X, y[None]]))
    plain = dataclasses.replace(plain, y=both[-1], X=both[:-1], Z=Z, layout=layout, weights=1.0 * present)
    return plain, log_determinant + rows.log_determinant


def precision_times(problem: Problem, delta: Array, values: Array) -> Array:
    """R⁻¹ times a value for each row."""

    def half_square(values: Array) -> Array:
        white = decorrelate(dataclasses.replace(problem, y=values, offset=None), delta)[0]
        return 0.5 * white.weights @ white.y**2

    return jax.grad(half_square)(values)


def move_along(problem: Problem, delta: Array, direction: Array, values: Array) -> Array:
    """(∂R) R⁻¹ times each row of the values, along one direction of δ, on the decorrelated scale."""
    if problem.correlation is None:
        return direction[: problem.dispersions] @ problem.dispersion_columns * values
    scale, rows = _filter(problem, delta)
    white = rows.whiten(scale * values)

    def both_sides(delta: Array) -> tuple[Array, Array]:
        scale, rows = _filter(problem, delta)
        there, transpose = jax.vjp(lambda values: rows.whiten(scale * values), values)
        return there, transpose(white)[0]

    # With R⁻¹ = A'A, the result is -(∂A e + A⁻ᵀ ∂A' A e).
    direct, back = jax.jvp(both_sides, (delta,), (direction,))[1]
    return -direct - jax.vjp(rows.colour, back)[1](back / jnp.where(scale > 0, scale, 1.0))[0]


def row_moves(problem: Problem, delta: Array, residual: Array) -> Array:
    """(∂R) R⁻¹ times the conditional residuals, a row for each entry of δ, on the decorrelated scale."""
    if problem.correlation is None:
        moves = problem.dispersion_columns * residual
        return jnp.pad(moves, ((0, problem.prior_count), (0, 0))) if problem.prior_count else moves

    scale, rows = _filter(problem, delta)
    white, kappa = rows.whiten(scale * residual), problem.correlation.kappa_of(delta)
    (solved,) = jax.vjp(rows.whiten, white)[1](white)
    if (changes := problem.correlation.changes(scale > 0, kappa, solved)) is not None:
        # In units of the SDs, a column D of the log variance changes the matrix C by (DC + CD) / 2.
        D = problem.dispersion_columns
        by_gamma = rows.whiten(D * scale * residual) + jax.vjp(rows.colour, D)[1](D * solved)[0]
        between = jnp.zeros((len(delta) - len(D) - len(kappa), len(white)))
        return jnp.concatenate([0.5 * by_gamma, between, rows.whiten(changes)])
    return jax.vmap(lambda direction: move_along(problem, delta, direction, residual))(jnp.eye(len(delta)))
