"""The linearised methods: pql, engel_keen, mql, gar and gumbel.

Each fits a linear mixed model, by ML or REML, to a working response (`working_model.py`) until that no
longer changes (`loop.py`). None has a likelihood of the data.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jglmm.core.covariances import covariance
from jglmm.core.estimators.interface import Estimator
from jglmm.core.estimators.linearised.checks import check
from jglmm.core.estimators.linearised.derivatives import track
from jglmm.core.estimators.linearised.loop import FixedPoint, search
from jglmm.core.likelihoods import maximum, modes
from jglmm.core.likelihoods.linear import structured
from jglmm.core.likelihoods.maximum import Settings, Solution
from jglmm.core.numerics import cholesky
from jglmm.core.problem import Problem

_TOLERANCE = 1e-12
# The default of `estimate`, so that finite differences of it are smooth.
_TIGHT = 1e-18


def _in_user_units(problem: Problem, x: Array) -> Array:
    """Each term's lower triangle of Σ, with the terms in the user's order, and then δ."""
    theta, delta = structured.split(problem, x)
    matrix = problem.z_basis @ covariance.from_theta(problem.terms, theta) @ problem.z_basis.T
    return jnp.concatenate([matrix[maximum.user_triangle(problem)], problem.user_delta(delta)])


def _variance_vcov(found: FixedPoint) -> Array:
    """The covariance of `_in_user_units`, from the working model's average information."""
    working, x, at = found.working, found.result.x, found.result.evaluation
    if not len(x):
        return at.curvature
    jacobian = jax.jacfwd(_in_user_units, 1)(working.problem, x)
    return jacobian @ working.invert(x, at.curvature, at.scale) @ jacobian.T


def _working_loglik(found: FixedPoint, reml: Array) -> Array:
    """The normal log-density of the working response at the estimates; never the restricted one."""
    working, at = found.working.problem, found.result.evaluation
    volume = cholesky.log_determinant(cholesky.factor(at.extra.vcov)) + working.log_volume
    return -at.value - 0.5 * reml * (volume + working.used.sum() * math.log(2 * math.pi))


def _solution(found: FixedPoint, beta: Array, x: Array) -> Solution:
    """Without the covariance of β, the effects and the details."""
    result, profile = found.result, found.result.evaluation.extra
    ended = result._replace(converged=result.converged & jnp.isfinite(profile.vcov.sum()))
    return maximum.solution(found.working, found.units, x, profile._replace(beta=beta), ended)


def solve(problem: Problem, settings: Settings) -> Solution:
    """The fixed point, with the last working model's covariances, weights, residuals and log-likelihood."""
    found = search(problem, settings)
    working, x, profile = found.working.problem, found.result.x, found.result.evaluation.extra
    details = {
        "row_weights": working.weights / working.dispersion(structured.split(working, x)[1]),
        "row_residuals": working.y - modes.predictor(working, profile.beta, profile.effects),
        "variance_vcov": _variance_vcov(found),
        "working_loglik": _working_loglik(found, settings.reml),
    }
    vcov = problem.x_basis @ profile.vcov @ problem.x_basis.T
    return _solution(found, profile.beta, x)._replace(vcov=vcov, effects=profile.effects, details=details)


def estimate(problem: Problem, settings: Settings) -> Solution:
    """The fixed point, differentiable in the problem's data."""
    settings = dataclasses.replace(settings, tol=jnp.where(settings.tol == _TOLERANCE, _TIGHT, settings.tol))
    found = search(*lax.stop_gradient((problem, settings)))
    return _solution(found, *track(problem, settings.estimator, settings.reml, found))


ESTIMATOR = Estimator(check, solve, estimate, _TOLERANCE)
