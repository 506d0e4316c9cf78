"""The estimate as a differentiable function of the data."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jglmm.core import covariance, gaussian, laplace, maximum, methods
from jglmm.core.design import Design, Params, kept_columns, require_x64, to_point, to_problem
from jglmm.core.implicit import implicit
from jglmm.core.optimiser import Evaluation
from jglmm.core.problem import Problem

# Tighter than a fit's, so that finite differences of an estimate are smooth.
_TOLERANCE = 1e-17


class Estimate(NamedTuple):
    """The maximising parameters, the maximum (the REML one with `reml`), and how the search ended."""

    params: Params
    loglik: Array
    converged: Array
    singular: Array
    iterations: Array


def _linear(problem: Problem, reml: Array, found: maximum.Search, x: Array) -> Evaluation:
    return gaussian.evaluate(problem, gaussian.reduce(problem), reml, found.unit, x)


def _track(problem: Problem, settings: maximum.Settings, found: maximum.Search) -> Array:
    """The optimiser's vector with the derivative -H⁻¹ ∂(gradient), which exists on the boundary too:
    there a root of zero is an ordinary minimum."""

    def gradient(inputs: tuple[Problem, Array, maximum.Search], x: Array) -> Array:
        problem, _, found = inputs
        if problem.distribution.linear:
            return _linear(*inputs, x).gradient
        return laplace.gradient(problem, settings.nodes, x, found.result.evaluation.extra.mode)[0]

    def respond(inputs: tuple[Problem, Array, maximum.Search], x: Array, change: Array) -> Array:
        hessian = jax.jacfwd(gradient, 1)(inputs, x)
        scale = inputs[2].result.evaluation.scale
        return -maximum.inverse_hessian(inputs[0], x, 0.5 * (hessian + hessian.T), scale) @ change

    x = found.result.x
    return implicit(gradient, respond)((problem, settings.reml, found), x) if len(x) else x


@jax.jit
def _estimate(design: Design, settings: maximum.Settings, start: Params | None) -> Estimate:
    problem = to_problem(design)
    if start is not None:
        point = to_point(start, design)
        # The columns of the whitened X are orthonormal, so projecting on them changes the basis.
        fixed = design._structure.arrange(design.X[:, kept_columns(design)] @ point.beta)
        point = point._replace(beta=problem.X @ (fixed * design._structure.real) / design._structure.rows)
        settings = dataclasses.replace(settings, start=point)
    found = maximum.search(*lax.stop_gradient((problem, settings)))
    x = _track(problem, settings, found)
    if problem.distribution.linear:
        at = _linear(problem, settings.reml, found, x)
        theta, beta, log_dispersion, value = x, at.extra.beta, jnp.log(at.extra.dispersion)[None], -at.value
    else:
        theta, point = laplace.unpack(problem, x)
        beta, log_dispersion = point.beta, point.log_dispersion
        value = laplace.condition(problem, point, settings.nodes, found.result.evaluation.extra.mode)[0]
    root, singular = maximum.user_root(problem, theta, found.unit, jnp.exp(log_dispersion.sum()))
    beta = jnp.zeros(len(design._aliased)).at[kept_columns(design)].set(problem.x_basis @ beta)
    params = Params(beta, covariance.to_cholesky(design._structure.user_widths, root), log_dispersion)
    converged = found.result.converged & jnp.isfinite(value) & (design.weights >= 0).all()
    return Estimate(params, value, converged, singular, found.result.iterations)


def estimate(
    design: Design,
    reml: bool = False,
    method: str = "auto",
    *,
    nodes: int | None = None,
    start: Params | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    optimizer: Any = None,
) -> Estimate:
    """Maximise `loglik`, or the restricted likelihood. Check `converged`: nothing is raised on values.

    The result is differentiable in the design's y, X, weights and offset, to any order, by the
    implicit function theorem. A variance that is zero stays zero under a small change of the data, so
    its derivative is zero. The options are those of `jglmm.fit`.
    """
    require_x64()
    chosen = methods.for_design(design, method, nodes, reml)
    tol, max_iter = methods.limits(tol, max_iter, optimizer, _TOLERANCE)
    return _estimate(
        design, maximum.Settings(float(chosen.reml), tol, max_iter, None, chosen.nodes, optimizer), start
    )
