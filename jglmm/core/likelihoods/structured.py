"""The linear mixed model whose residuals have a structure: its deviance with β profiled out.

V = R(δ) + ZΣZ', where δ holds the coefficients of the log variance and then the correlation's parameter.
No scale is profiled out, so Σ is in the response's units and the variance may also be known. At a given δ
the rows are filtered into independent ones, which leaves an ordinary Henderson system.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jglmm.core import solvers
from jglmm.core.covariances import covariance
from jglmm.core.covariances.correlation import Autoregression, Exchangeable, make_filter
from jglmm.core.likelihoods import linear, moments
from jglmm.core.numerics import cholesky
from jglmm.core.optimise.optimiser import Evaluation
from jglmm.core.problem import Point, Problem

_ROUNDING = 2e-15
# Large changes of a log variance and of the correlation's parameter.
_LOG_STEP, _KAPPA_STEP = 2.0, 1.0


def _filter(problem: Problem, delta: Array) -> tuple[Array, Autoregression | Exchangeable]:
    """Each row's inverse SD, and the filter for rows that are scaled by it."""
    assert problem.correlation is not None
    present = problem.weights > 0
    scale = present * jnp.sqrt(jnp.where(present, problem.weights / problem.dispersion(delta), 1.0))
    return scale, make_filter(problem.correlation, present, delta[-1])


def decorrelate(problem: Problem, delta: Array) -> tuple[Problem, Array]:
    """The same problem with independent residuals of variance 1 / weight and no offset, and log|R|."""
    weights, present = problem.weights / problem.dispersion(delta), problem.weights > 0
    y, log_determinant = problem.without_offset(problem.y), -jnp.log(jnp.where(present, weights, 1.0)).sum()
    plain = dataclasses.replace(problem, y=y, offset=None, weights=weights, residuals=None)
    if problem.correlation is None:
        return plain, log_determinant
    scale, rows = _filter(problem, delta)
    if problem.correlation.crossed and isinstance(rows, Autoregression):
        layout, Z = rows.across(problem.layout, scale * problem.Z)
    else:
        layout, Z = problem.layout, rows.whiten(scale * problem.Z)
    both = rows.whiten(scale * jnp.concatenate([problem.X, y[None]]))
    plain = dataclasses.replace(plain, y=both[-1], X=both[:-1], Z=Z, layout=layout, weights=1.0 * present)
    return plain, log_determinant + rows.log_determinant


def row_moves(problem: Problem, delta: Array, residual: Array) -> Array:
    """(∂R) R⁻¹ times the conditional residuals, a row for each entry of δ, on the decorrelated scale."""
    if problem.correlation is None:
        return problem.dispersion_columns * residual

    def whiten(delta: Array, values: Array) -> Array:
        scale, rows = _filter(problem, delta)
        return rows.whiten(scale * values)

    scale, rows = _filter(problem, delta)
    white = whiten(delta, residual)

    def both_sides(delta: Array) -> tuple[Array, Array]:
        there, transpose = jax.vjp(lambda values: whiten(delta, values), residual)
        return there, transpose(white)[0]

    # With R⁻¹ = A'A, the result is -(∂A e + A⁻ᵀ ∂A' A e).
    direct, back = (part.T for part in jax.jacfwd(both_sides)(delta))
    return -direct - jax.vjp(rows.colour, back)[1](back / jnp.where(scale > 0, scale, 1.0))[0]


class Slopes(NamedTuple):
    """The objective and its first derivatives: a matrix in Σ, and a vector in δ.

    The other fields are what the curvature reuses. `squares` is C'V⁻¹C, for C = [X, least-squares
    residual]; `duals` is Z'V⁻¹C, and C `residual` is y - Xβ. `left` is C - Z `effects`.
    """

    value: Array
    in_covariance: Array
    in_delta: Array
    noise: Array
    profile: linear.Profile
    working: Problem
    factor: solvers.Factor
    squares: Array
    effects: Array
    duals: Array
    residual: Array
    left: Array


def slopes(problem: Problem, reml: Any, matrix: Array, delta: Array, beta: Array | None = None) -> Slopes:
    """At the covariance `matrix` of the effects, and at `beta` or else the GLS estimate. `reml` is 0 or 1."""
    working, log_determinant = decorrelate(problem, delta)
    layout, reduced = problem.layout, linear.reduce(working)
    factor = solvers.factorise(layout, reduced.gram, matrix)
    inverse = solvers.invert(layout, factor)
    effects, duals = solvers.solve(layout, factor, reduced.loads)
    squares = reduced.squares - reduced.loads @ effects.T
    fixed = cholesky.factor(squares[:-1, :-1])
    vcov = cholesky.inverse(fixed)
    residual = jnp.append(-vcov @ squares[:-1, -1] if beta is None else reduced.centre - beta, 1.0)

    restriction = (
        cholesky.log_determinant(fixed) - problem.log_volume - problem.used.sum() * math.log(2 * math.pi)
    )
    parts = [
        inverse.log_determinant,
        log_determinant,
        reml * restriction,
        reduced.rows * math.log(2 * math.pi),
    ]
    value = 0.5 * (sum(parts) + residual @ squares @ residual)
    form = reml * jnp.pad(vcov, (0, 1)) + jnp.outer(residual, residual)
    in_covariance = 0.5 * (inverse.precision - solvers.outer_sum(layout, form @ duals, duals))

    # The effects are optimal for each column of C, so δ acts only through R on what they leave.
    columns = jnp.concatenate(
        [problem.X, (problem.without_offset(problem.y) - reduced.centre @ problem.X)[None]]
    )
    left = columns - solvers.expand(layout, problem.Z, effects)
    held = dataclasses.replace(problem, X=left[:-1], y=left[-1], offset=None)

    def through_rows(delta: Array) -> Array:
        moved, log_determinant = decorrelate(held, delta)
        white = jnp.concatenate([moved.X, moved.y[None]])
        leverage = solvers.leverage(moved.layout, moved.Z, inverse.selected)
        return 0.5 * (log_determinant + moved.weights @ (leverage + (form @ white * white).sum(0)))

    size = sum(jnp.abs(part) for part in parts) + 10 * reduced.rows + residual @ reduced.squares @ residual
    error = 0.5 * inverse.error
    profile = linear.Profile(reduced.centre - residual[:-1], vcov, jnp.ones(()), residual @ effects, error)
    return Slopes(
        value, in_covariance, jax.grad(through_rows)(delta), _ROUNDING * size + error + layout.rounding,
        profile, working, factor, squares, effects, duals, residual, left,
    )  # fmt: skip


def products(at: Slopes, mean: Array, rows: Array) -> tuple[Array, Array]:
    """J'V⁻¹J and J'V⁻¹X, for J = Z mean + rows. The rows are decorrelated; if they are fewer than the columns
    of J, they belong to its last ones."""
    working, lead = at.working, len(mean) - len(rows)
    weighted, before = rows * working.weights, ((lead, 0), (0, 0))
    load = jnp.pad(solvers.project(working.layout, working.Z, weighted), before)
    effects, duals = solvers.solve(working.layout, at.factor, load, -mean)
    own = jnp.pad(weighted @ rows.T, (lead, 0)) + mean @ duals.T - load @ effects.T
    along = jnp.pad(weighted @ working.X.T, before) + mean @ at.duals[:-1].T - load @ at.effects[:-1].T
    return 0.5 * (own + own.T), along


def _damping(problem: Problem, in_delta: Array) -> Array:
    """Curvature that vanishes at a maximum. A variance or a correlation of zero lies at infinity, where the
    average information falls off faster than the gradient; with this the decrement falls to zero there."""
    logs = jnp.arange(len(in_delta)) < problem.dispersions
    return jnp.where(logs, 0.5 * jnp.abs(in_delta), jnp.maximum(in_delta, 0))


def _derivatives(problem: Problem, theta: Array, delta: Array, at: Slopes) -> tuple[Array, Array, Array]:
    """The gradient in θ and δ, the curvature with β held, and the curvature between these and β."""
    by_theta, bend = covariance.pull_back(problem.widths, theta, at.in_covariance, problem.generators)
    # The average information is J'V⁻¹J / 2, where J has a column (∂V)V⁻¹r for each parameter.
    changes = covariance.derivatives(problem.widths, theta, problem.generators)
    mean = jnp.pad(solvers.mix(problem.layout, changes, at.residual @ at.duals), ((0, len(delta)), (0, 0)))
    own, along = products(at, mean, row_moves(problem, delta, at.residual @ at.left))
    added = jnp.pad(bend, (0, len(delta))) + jnp.diag(
        jnp.pad(_damping(problem, at.in_delta), (len(theta), 0))
    )
    return jnp.concatenate([by_theta, at.in_delta]), 0.5 * own + added, along / 2**0.5


def split(problem: Problem, x: Array) -> tuple[Array, Array]:
    """θ and δ from the optimiser's vector."""
    count = covariance.count(problem.widths)
    return x[:count], x[count:]


def has_residuals(problem: Problem, x: Array, rows: Array) -> Array:
    """False if the variances estimated at x are no more than the rounding errors of `rows` responses."""
    if not problem.dispersions:
        return jnp.array(True)
    weights = problem.weights / problem.dispersion(split(problem, x)[1])
    return 1e-27 * weights @ problem.y**2 < rows


def evaluate(problem: Problem, reml: Array, unit: Array, x: Array, *_: Any) -> Evaluation:
    """The objective at x = (θ, δ), with its gradient and average information."""
    theta, delta = split(problem, x)
    matrix = covariance.from_theta(problem.widths, theta)
    at = slopes(problem, reml, matrix, delta)
    gradient, curvature, along = _derivatives(problem, theta, delta, at)
    steps = jnp.where(jnp.arange(len(delta)) < problem.dispersions, _LOG_STEP, _KAPPA_STEP)
    scale = jnp.concatenate([covariance.scales(problem.widths, matrix, unit), steps])
    return Evaluation(
        at.value, gradient, curvature - along @ at.profile.vcov @ along.T, scale, at.noise, at.profile
    )


def evaluate_with_beta(problem: Problem, x: Array, *_: Any) -> Evaluation:
    """The ML objective at x = (β, θ, δ), for a profile, which may hold a coefficient."""
    beta, (theta, delta) = x[: len(problem.X)], split(problem, x[len(problem.X) :])
    at = slopes(problem, 0.0, covariance.from_theta(problem.widths, theta, problem.generators), delta, beta)
    gradient, curvature, along = _derivatives(problem, theta, delta, at)
    gradient = jnp.concatenate([-(at.squares @ at.residual)[:-1], gradient])
    curvature = jnp.block([[at.squares[:-1, :-1], along.T], [along, curvature]])
    return Evaluation(at.value, gradient, curvature, jnp.ones_like(x), at.noise, ())


def _first_log_variances(problem: Problem, response: Array) -> Array:
    """Fit the log variance to the least-squares residuals: by their logarithms, then by scoring."""
    residual = response - moments.least_squares(problem, response, problem.weights)[0] @ problem.X
    squares = problem.weights * (residual**2 + 1e-28 * response**2) + 1e-300

    def step(index: int, gamma: Array) -> Array:
        ratio = squares / problem.dispersion(gamma)
        # The logarithm of a squared standard normal has a mean of about -1.3.
        change = jnp.where(index < 2, jnp.log(ratio) + 1.3, jnp.minimum(ratio - 1, 12.0))
        most = jnp.where(index < 2, jnp.inf, _LOG_STEP)
        return gamma + jnp.clip(problem.on_dispersion_columns(change), -most, most)

    return lax.fori_loop(0, 14, step, jnp.zeros(problem.dispersions))


def begin(problem: Problem) -> tuple[Array, Array, linear.Profile]:
    """The first x, each effect's unit, and a blank `Profile`."""
    response = problem.without_offset(problem.y)
    gamma = _first_log_variances(problem, response) if problem.dispersions else jnp.zeros(0)
    layout, weights = problem.layout, problem.weights / problem.dispersion(gamma)
    residual = response - moments.least_squares(problem, response, weights)[0] @ problem.X
    information = solvers.project(layout, problem.Z**2, weights[None])[0]
    load = solvers.project(layout, problem.Z, residual[None], weights)[0]
    found = moments.moments(problem, information, load, weights @ residual**2)
    unit = found.unit
    if problem.dispersions:
        gamma += problem.on_dispersion_columns(jnp.log(found.residual))
        unit *= jnp.sqrt(found.residual)
    kappa = [] if problem.correlation is None else [problem.correlation.first_kappa()[None]]
    x = jnp.concatenate([moments.first_theta(problem, found.variances, unit), gamma, *kappa])
    return x, unit, linear.blank_profile(problem)


def condition(problem: Problem, point: Point) -> tuple[Array, Array]:
    """The marginal log-likelihood at `point`, and the modes there."""
    working, log_determinant = decorrelate(problem, point.log_dispersion)
    value, effects = linear.condition(working, point._replace(log_dispersion=jnp.zeros(1)))
    return value - 0.5 * (log_determinant + linear.log_weights(working.weights)), effects
