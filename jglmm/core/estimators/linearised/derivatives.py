"""The fixed point of a linearised method as a differentiable function of the data.

The unknowns u are β, the effects and the optimiser's x. One sweep G(u) linearises at u, solves Henderson's
equations, and takes a Newton step in x with a constant curvature. At u = G(u) a change of the data moves u
by the solution of (I - ∂G/∂u) Δu = ΔG. That matrix is never formed.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jglmm.core.covariances import covariance
from jglmm.core.estimators.linearised.loop import FixedPoint
from jglmm.core.estimators.linearised.working_model import expansion, linearise
from jglmm.core.likelihoods.first_guess import Units
from jglmm.core.likelihoods.linear import structured
from jglmm.core.likelihoods.linear.structured import Structured
from jglmm.core.numerics.implicit import implicit
from jglmm.core.problem import Problem

_KEPT, _MOST_STEPS = 40, 200
# For the residual's squared length, relative to that of the right-hand side.
_GOAL, _ENOUGH = 1e-26, 1e-16

# The problem, reml, the likelihood's units, the inverse curvature in x, and the unit of each entry of u.
_Inputs = tuple[Problem, Array, Units, Array, Array]


def _conjugate_residuals(multiply: Callable[[Array], Array], right: Array) -> Array:
    """Solve a system that is not symmetric, by generalised conjugate residuals; NaN if that fails."""

    def advance(state: Any) -> Any:
        solution, residual, directions, images, count = state
        image = multiply(residual)
        shares = images @ image
        direction, image = residual - shares @ directions, image - shares @ images
        direction, image = (vector / jnp.linalg.norm(image) for vector in (direction, image))
        length, place = image @ residual, count % _KEPT
        directions, images = directions.at[place].set(direction), images.at[place].set(image)
        return solution + length * direction, residual - length * image, directions, images, count + 1

    size, blank = right @ right, jnp.zeros((_KEPT, len(right)))
    solution, residual, *_ = lax.while_loop(
        lambda state: (state[1] @ state[1] > _GOAL * size) & (state[-1] < _MOST_STEPS),
        advance,
        (jnp.zeros_like(right), right, blank, blank, jnp.array(0)),
    )
    return jnp.where(residual @ residual <= _ENOUGH * size, solution, jnp.nan)


def _parts(problem: Problem, values: Array) -> list[Array]:
    return jnp.split(values, [len(problem.X), len(problem.X) + problem.layout.size])


def _residual(method: str, inputs: _Inputs, scaled: Array) -> Array:
    """G(u) - u, in the units of u."""
    problem, reml, own, inverse, units = inputs
    beta, effects, x = _parts(problem, scaled * units)
    matrix = covariance.from_theta(problem.terms, structured.split(problem, x)[0])
    working = linearise(problem, method, expansion(problem, beta, effects, matrix).read_by(method))
    at = Structured(working, reml).evaluate(own, x, None, None)
    return jnp.concatenate([at.extra.beta - beta, at.extra.effects - effects, -inverse @ at.gradient]) / units


def _respond(method: str, inputs: _Inputs, scaled: Array, change: Array) -> Array:
    derivative = jax.linearize(functools.partial(_residual, method, inputs), scaled)[1]
    return -lax.custom_linear_solve(derivative, change, _conjugate_residuals, _conjugate_residuals)


def track(problem: Problem, method: str, reml: Array, found: FixedPoint) -> tuple[Array, Array]:
    """β and x of a fixed point that was found for this problem, with their derivatives."""
    working, x, at = found.working.problem, found.result.x, found.result.evaluation
    values = jnp.concatenate([at.extra.beta, at.extra.effects, x])
    if not len(values):
        return at.extra.beta, x
    weights = working.weights / working.dispersion(structured.split(working, x)[1])
    units = jnp.append(jnp.full(len(values) - len(x), jnp.sqrt(working.rows / weights.sum())), at.scale)
    inverse = found.working.invert(x, at.curvature, at.scale) if len(x) else at.curvature
    follow = implicit(functools.partial(_residual, method), functools.partial(_respond, method))
    beta, _, x = _parts(problem, units * follow((problem, reml, found.units, inverse, units), values / units))
    return beta, x
