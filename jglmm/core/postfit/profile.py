"""The maximum of the likelihood over a flat slice of the parameters: one point of a profile.

Every model's vector x holds β, θ and the log dispersion, with θ the coordinates of a root of Σ in
`problem.generators`. The generators and the slice are inputs, so one compiled program serves every
parameter of a model.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jglmm.core import solvers
from jglmm.core.covariances import covariance
from jglmm.core.likelihoods import laplace, linear, structured
from jglmm.core.likelihoods.laplace_start import Units
from jglmm.core.optimise import optimiser
from jglmm.core.optimise.optimiser import Evaluation
from jglmm.core.problem import Problem

_ROUNDING = 2e-15


class Prepared(NamedTuple):
    """What all points of a model share: its units, its cross-products if it is linear, and a first
    `extra` for its objective. Where Σ is relative to σ², so are `units.effects`."""

    units: Units
    reduced: linear.CrossProducts | None
    extra: Any


class Slice(NamedTuple):
    """The points origin + directions @ p with p ≥ lower. A direction is as long as a large step, or zero."""

    origin: Any
    directions: Any
    lower: Any


class Minimum(NamedTuple):
    """The least negative log-likelihood on a slice. `gradient` and `curvature` are in all of x."""

    x: Any
    value: Any
    gradient: Any
    curvature: Any
    noise: Any
    converged: Any
    extra: Any


def prepare(problem: Problem) -> Prepared:
    """Make the passes over the rows that do not depend on the parameters."""
    if not problem.distribution.linear:
        _, units, extra = laplace.begin(problem)
        return Prepared(units, None, extra)
    if not problem.profiled:
        x, unit, _ = structured.begin(problem)
        weights = problem.weights / problem.dispersion(structured.split(problem, x)[1])
        spread = jnp.sqrt(problem.rows / jnp.where(problem.used, problem.X**2 @ weights, 1.0))
        return Prepared(Units(4 * spread, unit), None, ())
    reduced = linear.reduce(problem)
    spread = jnp.sqrt(reduced.squares[-1, -1] / problem.weights.sum())
    return Prepared(Units(2 * spread, linear.begin(problem, reduced)[1]), reduced, ())


def _linear(problem: Problem, reduced: linear.CrossProducts, x: Array, *_: Any) -> Evaluation:
    """Half the ML deviance of a linear model. Unlike in `gaussian.evaluate`, β and σ² are arguments,
    since either may be held, and holding an SD ties Σ/σ² to σ²."""
    layout, widths, generators = problem.layout, problem.widths, problem.generators
    theta, point = laplace.unpack(problem, x)
    dispersion, columns = point.dispersion, len(point.beta)
    relative = point.covariance / dispersion
    factor = solvers.factorise(layout, reduced.gram, relative)
    inverse = solvers.invert(layout, factor)
    effects, duals = solvers.solve(layout, factor, reduced.loads)
    squares = reduced.squares - reduced.loads @ effects.T
    residual = jnp.append(reduced.centre - point.beta, 1.0)
    own = residual @ duals
    misfit = residual @ squares @ residual / dispersion
    determinants = (
        inverse.log_determinant - reduced.log_weights + reduced.rows * jnp.log(2 * math.pi * dispersion)
    )

    slope = 0.5 * (inverse.precision - solvers.outer_sum(layout, own[None], own[None]) / dispersion)
    by_theta, bend = covariance.pull_back(widths, theta, slope / dispersion, generators)
    by_dispersion = 0.5 * (reduced.rows - misfit) - jnp.vdot(slope, relative)
    gradient = jnp.concatenate([-(squares @ residual)[:-1] / dispersion, by_theta, by_dispersion[None]])

    # J'V⁻¹J, where J is X for β and (∂V)V⁻¹r / √2 for the rest. Each is [X e] `direct` + Z `moves`.
    changes = covariance.derivatives(widths, theta, generators) / dispersion
    moves = solvers.mix(layout, jnp.concatenate([changes, -relative[None]]), own) / 2**0.5
    answers = solvers.solve(layout, factor, jnp.zeros_like(moves), moves)[1]
    direct = jnp.eye(len(x), columns + 1).at[columns:].set(0.0).at[-1].set(residual / 2**0.5)
    mixed = jnp.pad(moves @ duals.T @ direct.T, ((columns, 0), (0, 0)))
    information = direct @ squares @ direct.T + mixed + mixed.T - jnp.pad(moves @ answers.T, (columns, 0))

    size = jnp.abs(determinants) + 10 * reduced.rows + residual @ reduced.squares @ residual / dispersion
    curvature = information / dispersion + jnp.pad(bend, (columns, 1))
    noise = _ROUNDING * size + 0.5 * inverse.error + layout.rounding
    return Evaluation(0.5 * (determinants + misfit), gradient, curvature, jnp.ones_like(x), noise, ())


def minimise_on(
    nodes: int, problem: Problem, prepared: Prepared, on: Slice, goal: Array, max_iter: Array
) -> Minimum:
    """Search a slice from its origin, and for the modes from `prepared.extra`."""
    objective: optimiser.Objective
    if not problem.distribution.linear:
        objective = functools.partial(laplace.evaluate, problem, nodes, prepared.units)
    elif prepared.reduced is None:
        objective = functools.partial(structured.evaluate_with_beta, problem)
    else:
        objective = functools.partial(_linear, problem, prepared.reduced)
    directions, size = on.directions, len(on.origin)
    idle = jnp.diag(~directions.any(axis=0))

    def restricted(p: Array, extra: Any, accuracy: Array) -> Evaluation:
        at = objective(on.origin + directions @ p, extra[0], accuracy)
        return at._replace(
            gradient=at.gradient @ directions,
            curvature=directions.T @ at.curvature @ directions + idle,
            scale=jnp.ones(size),
            extra=(at.extra, at.gradient, at.curvature),
        )

    blank = (prepared.extra, jnp.zeros(size), jnp.zeros((size, size)))
    result = optimiser.minimise(restricted, jnp.zeros(size), blank, on.lower, goal, max_iter)
    at, (extra, gradient, curvature) = result.evaluation, result.evaluation.extra
    x = on.origin + directions @ result.x
    return Minimum(x, at.value, gradient, curvature, at.noise, result.converged, extra)
