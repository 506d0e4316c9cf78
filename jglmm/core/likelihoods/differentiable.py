"""The maximum of the likelihood as a differentiable function of the problem's data."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jglmm.core.likelihoods import maximum
from jglmm.core.likelihoods.base import Likelihood
from jglmm.core.numerics.implicit import implicit
from jglmm.core.problem import Problem

# The problem, reml, and the search that found the maximum.
_Inputs = tuple[Problem, Array, maximum.Search]


def maximiser(likelihood: Likelihood, settings: maximum.Settings) -> maximum.Solution:
    """A `Solution` whose parameters and likelihood have derivatives, without the covariance of β and the
    effects. x has the derivative -H⁻¹ ∂(gradient), which exists on the boundary too: there a root of zero is
    an ordinary minimum."""

    def on(problem: Problem, reml: Array) -> Likelihood:
        return dataclasses.replace(likelihood, problem=problem, reml=reml).reduce()

    def gradient(inputs: _Inputs, x: Array) -> Array:
        problem, reml, (result, units) = inputs
        return on(problem, reml).gradient(units, x, result.evaluation.extra)

    def respond(inputs: _Inputs, x: Array, change: Array) -> Array:
        hessian, scale = jax.jacfwd(gradient, 1)(inputs, x), inputs[2].result.evaluation.scale
        return -likelihood.invert(x, 0.5 * (hessian + hessian.T), scale) @ change

    data = likelihood.problem, likelihood.reml
    result, units = found = maximum.search(on(*lax.stop_gradient(data)), lax.stop_gradient(settings))
    x = implicit(gradient, respond)((*data, found), result.x) if len(result.x) else result.x
    value, extra = likelihood.reduce().tracked(units, x, result.evaluation.extra)
    solution = maximum.solution(likelihood, units, x, extra, result)
    return solution._replace(loglik=value, converged=result.converged & jnp.isfinite(value))
