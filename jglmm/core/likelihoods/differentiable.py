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
# x followed by β and δ, which may be profiled out of x; and the objective.
_Unknowns = tuple[Array, Array]


def maximiser(likelihood: Likelihood, settings: maximum.Settings) -> maximum.Solution:
    """A `Solution` whose parameters and likelihood have derivatives, without the covariance of β and the
    effects. x has the derivative -H⁻¹ ∂(gradient), which exists on the boundary too: there a root of zero is
    an ordinary minimum.

    All values are the search's own. All derivatives come from one evaluation, which keeps programs small.
    """

    def on(problem: Problem, reml: Array) -> Likelihood:
        return dataclasses.replace(likelihood, problem=problem, reml=reml).reduce()

    data = likelihood.problem, likelihood.reml
    result, units = found = maximum.search(on(*lax.stop_gradient(data)), lax.stop_gradient(settings))
    size, columns, at = len(result.x), len(likelihood.problem.X), result.evaluation

    @jax.jit
    def evaluate(inputs: _Inputs, x: Array) -> _Unknowns:
        """As the unknowns, but with the gradient in the place of x."""
        problem, reml, (result, units) = inputs
        own = on(problem, reml)
        value, gradient, extra = own.tracked(units, x, result.evaluation.extra)
        return jnp.concatenate([gradient, *own.unpack(x, extra)]), value

    def residual(inputs: _Inputs, unknowns: _Unknowns) -> _Unknowns:
        vector, value = evaluate(inputs, unknowns[0][:size])
        return vector - unknowns[0].at[:size].set(0.0), value - unknowns[1]

    def respond(inputs: _Inputs, unknowns: _Unknowns, change: _Unknowns) -> _Unknowns:
        """At a maximum the move of x does not change the objective, which so needs no Hessian."""
        if not size:
            return change
        x, scale = unknowns[0][:size], inputs[2].result.evaluation.scale
        hessian, slopes = jnp.split(jax.jacfwd(lambda x: evaluate(inputs, x)[0])(x), [size])
        move = -likelihood.invert(x, 0.5 * (hessian + hessian.T), scale) @ change[0][:size]
        return jnp.concatenate([move, change[0][size:] + slopes @ move]), change[1]

    vector = jnp.concatenate([result.x, *likelihood.unpack(result.x, at.extra)])
    vector, value = implicit(residual, respond)((*data, found), (vector, at.value))
    x, beta, delta = jnp.split(vector, [size, size + columns])
    solution = maximum.in_user_units(likelihood, units, x[likelihood.theta_span], beta, delta, result)
    return solution._replace(loglik=-value, converged=result.converged & jnp.isfinite(value))
