"""One step of EM or of Harville's iteration, for the variances of a linear mixed model.

Let P be V⁻¹, or for REML its projection off X, and r the GLS residual. Summed over the levels, T holds
the blocks of Z'PZ and U the squares of Z'V⁻¹r. The log-likelihood's gradient in Σ is (U - T) / 2, and
both methods step to Σ + A (U - T) A:

EM, with A = Σ / √q for q levels: the mean over the levels of E(bb' | y).
Harville, with the positive A for which ATA = Σ: for one effect, b'b / (q - tr C / σ²).
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jglmm.core import solvers
from jglmm.core.covariances import covariance
from jglmm.core.likelihoods.linear import structured
from jglmm.core.likelihoods.linear.filtering import decorrelate
from jglmm.core.numerics import blocks, cholesky
from jglmm.core.problem import Point, Problem, weighted_gram

# T is singular along an effect that the data say nothing of, so T and U gain this share of their usual size.
_RIDGE = 1e-11
_LOG_ACCURACY, _MOST_NEWTON_STEPS = 1e-7, 100


class Step(NamedTuple):
    """The objective where a step begins, with its uncertainty; the step's end; and the fall of the
    objective along it, to first order."""

    value: Array
    noise: Array
    end: Point
    gain: Array


def level_counts(problem: Problem) -> Array:
    """For each row of Z, how many levels of its factor have data. The others are integrated out."""
    present = 1.0 * (problem.weights > 0)
    rows = solvers.project(problem.layout, jnp.ones_like(problem.Z), present[None])[0]
    counts = [(part > 0).sum(-1) for part in solvers.split(problem.layout.shapes, rows)]
    return jnp.concatenate([jnp.zeros(0), *counts])


def _em_covariance(matrix: Array, slope: Array, levels: Array) -> tuple[Array, Array]:
    """A and the next Σ, given `slope` = (T - U) / 2."""
    side = matrix / jnp.sqrt(levels)
    return side, matrix - 2 * side @ slope @ side


def _harville_covariance(
    widths: covariance.Widths, matrix: Array, slope: Array, squares: Array
) -> tuple[Array, Array]:
    """The same, given U too. With T = LL', A is L⁻ᵀ (L'ΣL)^½ L⁻¹."""
    upper, inverse, _ = blocks.eliminate(2 * slope + squares, np.eye(len(matrix)))
    theta = covariance.to_theta(covariance.unstructured(widths), upper @ matrix @ upper.T)
    side = inverse.T @ jnp.tensordot(theta, covariance.symmetric_generators(widths), 1) @ inverse
    return side, side @ squares @ side


def _leverages(found: structured.Slopes, reml: Array) -> Array:
    """Each row's conditional variance of Zb, or for REML of Xβ + Zb, over its residual variance."""
    at, working, layout = found.marginal, found.working, found.working.layout
    of_effects = solvers.leverage(layout, working.Z, at.selected)
    left = working.X - solvers.expand(layout, working.Z, at.effects)[:-1]
    return working.weights * (of_effects + reml * (at.profile.vcov @ left * left).sum(0))


def _log_variance_change(columns: Array, counts: Array, squares: Array) -> Array:
    """The γ that minimises the sum of counts η + squares exp(-η) over the rows, for η = γ'columns.

    Where the columns split the rows into classes, exp(η) is a class's squares over its counts. Newton's
    steps are shortened just enough to be sure of descent.
    """

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        gamma, _, steps = state
        left = squares * jnp.exp(-gamma @ columns)
        move = cholesky.solve(cholesky.factor(weighted_gram(columns, left)), columns @ (left - counts))
        size = jnp.abs(move @ columns).max() + 1e-300
        return gamma + move * (jnp.log1p(size) / size), size, steps + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] > _LOG_ACCURACY) & (state[2] < _MOST_NEWTON_STEPS)

    return lax.while_loop(unfinished, advance, (jnp.zeros(len(columns)), jnp.ones(()), jnp.array(0)))[0]


def step(problem: Problem, em: bool, reml: Array, levels: Array, unit: Array, point: Point) -> Step:
    """From the variances of `point`, with β at its GLS estimate. Correlated residuals must have one
    dispersion and no other parameter, since only sums over the rows then mean anything."""
    matrix, gamma = point.covariance, point.log_dispersion
    found, gain = structured.slopes(problem, reml, matrix, gamma), jnp.zeros(())
    at = found.marginal
    if problem.widths:
        same = jnp.asarray(covariance.same_term(problem.widths))
        slope = same * at.slope
        if em:
            side, matrix = _em_covariance(matrix, slope, levels)
        else:
            duals = (at.residual @ at.duals)[None]
            ridge = jnp.diag(_RIDGE * levels / (jnp.diagonal(matrix) + unit**2))
            squares = same * solvers.outer_sum(problem.layout, duals, duals) + ridge
            side, matrix = _harville_covariance(problem.widths, matrix, slope, squares)
        gain += 2 * jnp.vdot(side @ slope, slope @ side)
    if problem.dispersions:
        columns, leverages = problem.dispersion_columns, _leverages(found, reml)
        white = decorrelate(dataclasses.replace(problem, y=at.residual @ found.left, offset=None), gamma)[0]
        counts, squares = 1.0 * (problem.weights > 0), white.weights * white.y**2
        # EM adds the leverages to the squared residuals, and Harville takes them off the degrees of freedom.
        counts, squares = (counts, squares + leverages) if em else (counts - leverages, squares)
        change = _log_variance_change(columns, counts, squares)
        gamma, gain = gamma + change, gain + 0.5 * change @ (columns @ (squares - counts))
    return Step(at.value, at.noise, Point(point.beta, 0.5 * (matrix + matrix.T), gamma), gain)
