"""From the last state to a solution in the user's units."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from jglmm.core.covariances import covariance
from jglmm.core.estimators.monte_carlo import approximation, tallies
from jglmm.core.estimators.monte_carlo.iteration import Plan, State
from jglmm.core.likelihoods import maximum
from jglmm.core.likelihoods.generalised import Laplace
from jglmm.core.likelihoods.maximum import Ending, Solution
from jglmm.core.numerics.chunks import library
from jglmm.core.problem import Problem
from jglmm.core.solvers.layout import spans

# An SD is zero if it is within so many Monte Carlo errors of zero; but never beyond so many standard errors.
_ERRORS, _FARTHEST = 3.0, 0.15


def user_parameters(problem: Problem, x: Array) -> tuple[Array, Array, Array]:
    """The coefficients, a root of the covariance, and δ."""
    theta, point = problem.unpack(x)
    root = problem.z_basis @ approximation.symmetric_root(problem, theta)
    return problem.x_basis @ point.beta, root, problem.user_delta(point.log_dispersion)


def _principal_axes(matrix: Array) -> Array:
    if len(matrix) == 1:
        return jnp.ones((1, 1))
    return library(lambda matrix: jnp.linalg.eigh(matrix)[1], matrix)


def _on_boundary(problem: Problem, plan: Plan, state: State) -> Array:
    """x, without the principal SDs that cannot be told from zero. The noise keeps steps from reaching it."""
    if not problem.widths:
        return state.x
    at = slice(len(problem.X), len(state.x) - problem.dispersions)
    root = approximation.symmetric_root(problem, state.x[at])
    axes = block_diag(*(_principal_axes(root[own, own]) for own in spans(problem.widths)))
    slopes = jnp.einsum("ia,tij,ja->at", axes, covariance.symmetric_generators(problem.widths), axes)
    error, se = (
        jnp.sqrt(jnp.abs(((slopes @ matrix[at, at]) * slopes).sum(1)))
        for matrix in (state.ascent.errors, state.ascent.covariance)
    )
    sd = slopes @ state.x[at]
    zero = state.converged & (jnp.abs(sd) <= jnp.minimum(_ERRORS * error + plan.tol * se, _FARTHEST * se))
    return state.x.at[at].set(
        ((axes * jnp.where(zero, 0.0, sd)) @ axes.T)[covariance.triangle(problem.widths)]
    )


def finish(problem: Problem, plan: Plan, state: State) -> Solution:
    """The estimates, with Louis's covariance and the sampler's figures."""
    x, columns, counted = _on_boundary(problem, plan, state), len(problem.X), state.batch.tallies
    likelihood, found = Laplace(problem), approximation.find_modes(problem, x, state.mode)
    inverse = likelihood.invert(x, state.pool.information, likelihood.scales(state.units, x))
    inverse = jnp.where(jnp.isfinite(inverse.sum()), inverse, state.ascent.covariance)
    triangle = maximum.user_triangle(problem)

    def reported(x: Array) -> Array:
        beta, root, delta = user_parameters(problem, x)
        return jnp.concatenate([beta, (root @ root.T)[triangle], delta])

    jacobian = jax.jacfwd(reported)(x)
    vcov = jacobian @ inverse @ jacobian.T
    levels, error = tallies.bridge(counted, state.level)
    error = jnp.where(jnp.isfinite(error), jnp.hypot(error, state.pool.error), jnp.nan)
    loglik = jnp.where(jnp.isfinite(error), state.pool.value + levels.sum(), jnp.nan)
    converged = state.converged & jnp.isfinite(found.penalised + vcov.sum())
    finite = jnp.isfinite(state.pool.value + state.pool.information.sum())
    details = {
        "acceptance_rate": counted.accepted / counted.sweeps,
        "r_hat": tallies.r_hat(counted),
        "draws": state.pooled * plan.chains if problem.widths else jnp.zeros((), int),
        "monte_carlo_error": state.ascent.error,
        "impossible_rate": counted.impossible / counted.sweeps,
        "variance_vcov": vcov[columns:, columns:],
    }
    ended = Ending(converged, state.iterations, jnp.where(finite, state.ascent.decrement, jnp.nan))
    return maximum.solution(likelihood, state.units, x, None, ended)._replace(
        vcov=vcov[:columns, :columns], effects=found.mode.effects, loglik=loglik, error=error, details=details
    )
