"""The maximum of the likelihood as a differentiable function of the problem's data."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jglmm.core.likelihoods import laplace, linear, maximum, structured
from jglmm.core.numerics.implicit import implicit
from jglmm.core.optimise.optimiser import Evaluation
from jglmm.core.problem import Problem


def _linear(problem: Problem, reml: Array, found: maximum.Search, x: Array) -> Evaluation:
    if not problem.profiled:
        return structured.evaluate(problem, reml, found.unit, x)
    return linear.evaluate(problem, linear.reduce(problem), reml, found.unit, x)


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


def maximiser(
    problem: Problem, settings: maximum.Settings, found: maximum.Search | None = None
) -> maximum.Solution:
    """A `Solution` whose parameters and likelihood have derivatives. `found` is the maximum, if it is known.
    The covariance of β and the effects are left out."""
    if found is None:
        found = maximum.search(*lax.stop_gradient((problem, settings)))
    x, result = _track(problem, settings, found), found.result
    if problem.distribution.linear:
        at = _linear(problem, settings.reml, found, x)
        (theta, delta), beta, value = structured.split(problem, x), at.extra.beta, -at.value
        delta = jnp.log(at.extra.dispersion)[None] if problem.profiled else delta
    else:
        theta, point = laplace.unpack(problem, x)
        beta, delta = point.beta, point.log_dispersion
        value = laplace.condition(problem, point, settings.nodes, result.evaluation.extra.mode)[0]
    dispersion, nothing = maximum.typical_dispersion(problem, delta), jnp.zeros(0)
    root, singular = maximum.user_root(problem, theta, found.unit, dispersion)
    return maximum.Solution(
        problem.x_basis @ beta, nothing, root, dispersion, nothing, value, jnp.zeros(()),
        result.converged & jnp.isfinite(value), singular, result.iterations, result.decrement,
        problem.user_delta(delta), {},
    )  # fmt: skip
