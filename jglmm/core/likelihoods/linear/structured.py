"""The linear mixed model whose residuals have a structure: its deviance with β profiled out.

V = R(δ) + ZΣZ', where δ holds the coefficients of the log variance and then the correlation's parameter.
No scale is profiled out, so Σ is in the response's units and the variance may also be known. At a given δ
the rows are filtered into independent ones, which leaves an ordinary Henderson system.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jglmm.core import solvers
from jglmm.core.covariances import covariance
from jglmm.core.likelihoods import moments
from jglmm.core.likelihoods.base import Start
from jglmm.core.likelihoods.first_guess import Units
from jglmm.core.likelihoods.linear import gaussian
from jglmm.core.likelihoods.linear.filtering import decorrelate, row_moves
from jglmm.core.optimise.optimiser import Evaluation
from jglmm.core.problem import Problem

# Large changes of a log variance and of the correlation's parameter.
_LOG_STEP, _KAPPA_STEP = 2.0, 1.0
# The least residual variance beside a spatial term, as a share of that of least squares.
LEAST_NUGGET = 1e-8


class Slopes(NamedTuple):
    """The `marginal` likelihood of the `working` problem, whose rows are independent, and its gradient in δ.
    `left` is what the effects leave of its columns C, before they are filtered."""

    marginal: gaussian.Marginal
    in_delta: Array
    working: Problem
    left: Array


def slopes(problem: Problem, reml: Any, matrix: Array, delta: Array, beta: Array | None = None) -> Slopes:
    """At the covariance `matrix` of the effects, and at `beta` or else the GLS estimate. `reml` is 0 or 1."""
    problem = problem.at(delta)
    working, log_determinant = decorrelate(problem, delta)
    reduced = gaussian.reduce(working, log_determinant)
    at = gaussian.marginal(problem, reduced, reml, matrix, beta)

    # The effects are optimal for each column of C, so δ acts only through R on what they leave.
    residual = problem.without_offset(problem.y) - reduced.centre @ problem.X
    left = jnp.concatenate([problem.X, residual[None]]) - solvers.expand(
        problem.layout, problem.Z, at.effects
    )
    held = dataclasses.replace(problem, X=left[:-1], y=left[-1], offset=None)

    def through_rows(delta: Array) -> Array:
        moved, log_determinant = decorrelate(held, delta)
        white = jnp.concatenate([moved.X, moved.y[None]])
        leverage = solvers.leverage(moved.layout, moved.Z, at.selected)
        return 0.5 * (log_determinant + moved.weights @ (leverage + (at.form @ white * white).sum(0)))

    in_delta = jax.grad(through_rows)(delta)
    if at.by_prior is not None:
        in_delta = in_delta.at[problem.prior_span].set(at.by_prior)
    return Slopes(at, in_delta, working, left)


def products(found: Slopes, mean: Array, rows: Array) -> tuple[Array, Array]:
    """J'V⁻¹J and J'V⁻¹X, for J = Z mean + rows. The rows are decorrelated; if they are fewer than the columns
    of J, they belong to its last ones."""
    at, working, lead = found.marginal, found.working, len(mean) - len(rows)
    weighted, before = rows * working.weights, ((lead, 0), (0, 0))
    load = jnp.pad(solvers.project(working.layout, working.Z, weighted), before)
    effects, duals = solvers.solve(working.layout, at.factor, load, -mean)
    own = jnp.pad(weighted @ rows.T, (lead, 0)) + mean @ duals.T - load @ effects.T
    along = jnp.pad(weighted @ working.X.T, before) + mean @ at.duals[:-1].T - load @ at.effects[:-1].T
    return 0.5 * (own + own.T), along


def _damping(problem: Problem, delta: Array, in_delta: Array) -> Array:
    """Curvature that vanishes at a maximum. A variance or a correlation of zero lies at infinity, where the
    average information falls off faster than the gradient; with this the decrement falls to zero there."""
    damping, own = 0.5 * jnp.abs(in_delta), problem.correlation
    if own is not None:
        flat = own.flatness(own.kappa_of(delta), own.kappa_of(in_delta))
        damping = jnp.concatenate([damping[: len(delta) - own.count], flat])
    if not problem.prior_count:
        return damping
    at = problem.prior_span
    return damping.at[at].set(solvers.prior_damping(problem.at(delta).layout, in_delta[at]))


def _derivatives(problem: Problem, theta: Array, delta: Array, found: Slopes) -> tuple[Array, Array, Array]:
    """The gradient in θ and δ, the curvature with β held, and the curvature between these and β."""
    problem, at = problem.at(delta), found.marginal
    by_theta, bend = covariance.pull_back(problem.terms, theta, at.slope, problem.generators)
    # The average information is J'V⁻¹J / 2, where J has a column (∂V)V⁻¹r for each parameter.
    changes = covariance.derivatives(problem.terms, theta, problem.generators)
    mean = jnp.pad(solvers.mix(problem.layout, changes, at.residual @ at.duals), ((0, len(delta)), (0, 0)))
    if problem.prior_count:
        matrix = covariance.from_theta(problem.terms, theta, problem.generators)
        moves = solvers.prior_moves(problem.layout, matrix, at.residual @ at.duals)
        mean = mean.at[len(theta) + np.arange(len(delta))[problem.prior_span]].set(moves)
    own, along = products(found, mean, row_moves(problem, delta, at.residual @ found.left))
    added = jnp.pad(bend, (0, len(delta))) + jnp.diag(
        jnp.pad(_damping(problem, delta, found.in_delta), (len(theta), 0))
    )
    return jnp.concatenate([by_theta, found.in_delta]), 0.5 * own + added, along / 2**0.5


def split(problem: Problem, x: Array) -> tuple[Array, Array]:
    """θ and δ from the optimiser's vector."""
    count = covariance.count(problem.terms)
    return x[:count], x[count:]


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


def has_least_nugget(problem: Problem) -> bool:
    """Whether a spatial term may take all of a linear model's one residual variance."""
    return problem.layout.bounded and problem.distribution.linear and problem.residuals.D is None


def least_log_nugget(problem: Problem) -> Array:
    """The bound of its logarithm, if the effects can reproduce the response. Nearer to zero the likelihood
    would gain nothing but rounding errors, which a search would take for a maximum."""
    response, weights = problem.without_offset(problem.y), problem.weights
    residual = response - moments.least_squares(problem, response, weights)[0] @ problem.X
    least = jnp.log(LEAST_NUGGET * (weights @ residual**2) / problem.rows)
    return lax.stop_gradient(
        jnp.where(problem.rows <= problem.layout.size + problem.used.sum(), least, -jnp.inf)
    )


class Structured(gaussian.Gaussian):
    """x is θ and δ. It serves any linear model."""

    @staticmethod
    def serves(problem: Problem) -> bool:
        return problem.distribution.linear

    def lower_bounds(self, size: int) -> Array:
        bounds, problem = super().lower_bounds(size), self.problem
        if not has_least_nugget(problem):
            return bounds
        return bounds.at[self.theta_span.stop].set(least_log_nugget(problem))

    def begin(self) -> Start:
        problem = self.problem
        if problem.correlation is not None:
            problem = dataclasses.replace(problem, weights=problem.correlation.standardised(problem.weights))
        response = problem.without_offset(problem.y)
        gamma = _first_log_variances(problem, response) if problem.dispersions else jnp.zeros(0)
        weights = problem.weights / problem.dispersion(gamma)
        residual = response - moments.least_squares(problem, response, weights)[0] @ problem.X
        found = moments.of_residuals(problem, residual, weights)
        unit = found.unit
        if problem.dispersions:
            gamma += problem.on_dispersion_columns(jnp.log(found.residual))
            unit *= jnp.sqrt(found.residual)
        correlation, scaled = problem.correlation, residual * jnp.sqrt(weights)
        kappa = [] if correlation is None else [correlation.first(scaled, problem.weights > 0)]
        if problem.prior_count:
            scores = solvers.project(problem.layout, problem.Z, residual[None], weights)[0]
            kappa.insert(0, solvers.first_priors(problem.layout, scores))
        x = jnp.concatenate([moments.first_theta(problem, found.variances, unit), gamma, *kappa])
        information = problem.X**2 @ (problem.weights / problem.dispersion(gamma))
        spread = jnp.sqrt(problem.rows / jnp.where(problem.used, information, 1.0))
        return Start(x, Units(4 * spread, unit), gaussian.blank_profile(problem))

    def evaluate(self, units: Units, x: Array, extra: Any, accuracy: Any) -> Evaluation:
        problem, (theta, delta) = self.problem, split(self.problem, x)
        matrix = covariance.from_theta(problem.terms, theta)
        found = slopes(problem, self.reml, matrix, delta)
        at, (gradient, curvature, along) = found.marginal, _derivatives(problem, theta, delta, found)
        steps = jnp.where(jnp.arange(len(delta)) < problem.dispersions, _LOG_STEP, _KAPPA_STEP)
        if problem.prior_count:
            steps = steps.at[problem.prior_span].set(solvers.prior_steps(problem.layout))
        scale = jnp.concatenate([covariance.scales(problem.terms, matrix, units.effects), steps])
        curvature -= along @ at.profile.vcov @ along.T
        if problem.prior_count and problem.residuals.D is None:
            # Related levels often leave no residual variance. On the way there its slope is all that can be
            # gained, and the rounding grows: so go no further than where they meet.
            # The slope keeps its derivatives, which `tracked` needs at an inner maximum too.
            slope = lax.stop_gradient(gradient[len(theta)])
            gradient = gradient.at[len(theta)].add(jnp.where((slope > 0) & (slope < at.noise), -slope, 0.0))
        return Evaluation(at.value, gradient, curvature, scale, at.noise, at.profile)

    def is_real(self, x: Array, extra: Any) -> Array | bool:
        problem = self.problem
        weights = problem.weights / problem.dispersion(split(problem, x)[1])
        return not problem.dispersions or 1e-27 * weights @ problem.y**2 < problem.rows

    def evaluate_joint(self, units: Units, x: Array, extra: Any, accuracy: Any) -> Evaluation:
        theta, point = self.problem.unpack(x)
        found = slopes(self.problem, 0.0, point.covariance, point.log_dispersion, point.beta)
        gradient, curvature, along = _derivatives(self.problem, theta, point.log_dispersion, found)
        at = found.marginal
        gradient = jnp.concatenate([-(at.squares @ at.residual)[:-1], gradient])
        curvature = jnp.block([[at.squares[:-1, :-1], along.T], [along, curvature]])
        return Evaluation(at.value, gradient, curvature, jnp.ones_like(x), at.noise, ())
