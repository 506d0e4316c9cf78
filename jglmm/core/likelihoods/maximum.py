"""From a problem to its maximum likelihood: the one compiled program behind a fit."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jglmm.core.covariances import covariance
from jglmm.core.likelihoods import laplace, linear, structured
from jglmm.core.likelihoods.hessian import second_derivatives
from jglmm.core.numerics import cholesky
from jglmm.core.numerics.pytree import pytree, static
from jglmm.core.optimise import optimiser
from jglmm.core.problem import Point, Problem


@pytree
class Settings:
    """How to fit. Only the static fields and whether there is a start change the program.

    tol: the goal for the squared Newton decrement, per row.
    start: a point in the problem's units, whose NaN entries are found as usual.
    seed: of a random method.
    estimator: "likelihood", or the name of another method; `options` are that method's own.
    """

    reml: Any
    tol: Any
    max_iter: Any
    start: Point | None = None
    nodes: int = static(default=1)
    optimizer: Any = static(default=None)
    seed: Any = None
    estimator: str = static(default="likelihood")
    options: tuple[tuple[str, Any], ...] = static(default=())


class Solution(NamedTuple):
    """A fit in the user's units, except that `effects` are still whitened and in working order.

    root: a root of the effects' covariance, with exact zeros on the boundary.
    dispersion: the geometric mean, if it differs by row.
    error: the Monte Carlo error of `loglik`.
    delta: the coefficients of the log dispersion, then the correlation's unconstrained parameter.
    details: what an estimator has to add, by name.
    """

    beta: Array
    vcov: Array
    root: Array
    dispersion: Array
    effects: Array
    loglik: Array
    error: Array
    converged: Array
    singular: Array
    iterations: Array
    decrement: Array
    delta: Array
    details: dict[str, Array]


class Search(NamedTuple):
    """The optimiser's result, and each effect's unit."""

    result: optimiser.Result
    unit: Array


def lower_bounds(problem: Problem, size: int) -> Array:
    """Only a family's single dispersion can have one; it comes last."""
    least = problem.distribution.least_dispersion if problem.residuals is None else 0.0
    bounds = jnp.full(size, -jnp.inf)
    return bounds.at[-1].set(math.log(least)) if least else bounds


def given_start(problem: Problem, start: Point, x: Array, dispersion: Array) -> Array:
    """x with the entries that `start` gives; `dispersion` is a rough residual variance."""
    if problem.profiled:
        dispersion = jnp.where(jnp.isnan(start.dispersion), dispersion, start.dispersion)
        given = covariance.to_theta(problem.widths, start.covariance / dispersion)
    else:
        beta = [] if problem.distribution.linear else [start.beta]
        given = jnp.concatenate(
            [*beta, covariance.to_theta(problem.widths, start.covariance), start.log_dispersion]
        )
    return jnp.where(jnp.isnan(given), x, given)


def _theta_span(problem: Problem) -> slice:
    first = 0 if problem.distribution.linear else len(problem.X)
    return slice(first, first + covariance.count(problem.widths))


def _curve(problem: Problem, unit: Array, x: Array, move: Array) -> Array:
    if max(problem.widths, default=1) == 1:
        return x + move
    at = _theta_span(problem)
    return (x + move).at[at].set(covariance.turned(problem.widths, x[at], unit, move[at]))


def sensible_moves(problem: Problem, unit: Array) -> optimiser.Frame | None:
    """The optimiser's frame; only correlated effects need one."""
    at = _theta_span(problem)

    def frame(x: Array, scale: Array) -> Array:
        return jnp.diag(scale).at[at, at].set(covariance.frame(problem.widths, x[at], unit))

    return frame if max(problem.widths, default=1) > 1 else None


def search(problem: Problem, settings: Settings) -> Search:
    """Run the optimiser on the model's objective."""
    extra: Any
    if problem.profiled:
        reduced = linear.reduce(problem)
        x, unit, extra = linear.begin(problem, reduced)
        objective = functools.partial(linear.evaluate, problem, reduced, settings.reml, unit)
        rough_dispersion = reduced.squares[-1, -1] / reduced.rows
    elif problem.distribution.linear:
        (x, unit, extra), rough_dispersion = structured.begin(problem), jnp.ones(())
        objective = functools.partial(structured.evaluate, problem, settings.reml, unit)
    else:
        x, units, extra = laplace.begin(problem)
        objective = functools.partial(laplace.evaluate, problem, settings.nodes, units)
        unit, rough_dispersion = units.effects, jnp.ones(())
    if settings.start is not None:
        x = given_start(problem, settings.start, x, rough_dispersion)
    lower, rows = lower_bounds(problem, len(x)), problem.rows
    x, spent = jnp.maximum(x, lower), jnp.array(0)
    if settings.optimizer is not None and len(x):
        x, extra, spent = optimiser.descend(
            settings.optimizer, objective, x, extra, lower, rows, settings.max_iter
        )
    frame = sensible_moves(problem, unit)
    # A linear model with independent effects needs no detour, and so need not compile one.
    may_crawl = frame is not None if problem.distribution.linear else bool(problem.widths)
    bounded = problem.distribution.least_dispersion > 0
    curve = functools.partial(_curve, problem, unit) if may_crawl and not bounded else None
    result = optimiser.minimise(
        objective, x, extra, lower, settings.tol * rows, settings.max_iter - spent, frame, curve
    )
    # Residuals that are only rounding errors, of y or of the cross-products, have no real maximum.
    if problem.distribution.linear and not problem.profiled:
        result = result._replace(
            converged=result.converged & structured.has_residuals(problem, result.x, rows)
        )
    if problem.profiled:
        floor = 1e-28 * (problem.weights * problem.y) @ problem.y + 1e-12 * reduced.squares[-1, -1]
        real = result.evaluation.extra.dispersion * rows > floor
        result = result._replace(converged=result.converged & real)
    return Search(result._replace(iterations=result.iterations + spent), unit)


def user_root(problem: Problem, theta: Array, unit: Array, dispersion: Array) -> tuple[Array, Array]:
    """A root of the covariance in the user's units, and whether it is singular."""
    root, singular = covariance.snap(problem.widths, covariance.from_theta(problem.widths, theta), unit)
    return problem.z_basis @ root * (jnp.sqrt(dispersion) if problem.profiled else 1.0), singular


def user_triangle(problem: Problem) -> tuple[Array, Array]:
    """The rows and columns of the terms' triangles in the user's covariance, whose factors may be in
    another order. Each factor's block of `z_basis` is upper triangular, which shows where it lies."""
    count = len(problem.Z)
    last = jnp.where(problem.z_basis != 0, jnp.arange(count)[:, None], -count).max(0, initial=-count)
    shifts = [
        jnp.full(at.stop - at.start, (last - np.arange(count))[at].max()) for at in problem.layout.columns
    ]
    place = jnp.concatenate([jnp.zeros(0, int), *shifts]) + np.arange(count)
    rows, columns = (place[index] for index in covariance.triangle(problem.widths))
    order = jnp.argsort(rows * count + columns)
    return rows[order], columns[order]


def typical_dispersion(problem: Problem, delta: Array) -> Array:
    """The dispersion, or the geometric mean of those of the rows."""
    dispersion = problem.dispersion(delta)
    return (
        jnp.exp((problem.weights > 0) @ jnp.log(dispersion) / problem.rows) if dispersion.ndim else dispersion
    )


def inverse_hessian(problem: Problem, x: Array, hessian: Array, scale: Array) -> Array:
    """The inverse of the Hessian, with a parameter on its bound held fixed.

    Where the data leave a variance parameter free the Hessian is singular. The smallest ridge that
    makes it positive definite then holds that direction, and changes no other.
    """
    free = x > lower_bounds(problem, len(x))
    units = jnp.outer(scale * free, scale * free)
    scaled = units * hessian + jnp.diag(~free)
    variance = jnp.arange(len(x)) >= (0 if problem.distribution.linear else len(problem.X))
    ridge = jnp.diag(variance * (1 + 1e-3 * jnp.abs(jnp.diagonal(lax.stop_gradient(scaled)))))

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return 100 * state[0], cholesky.factor(lax.stop_gradient(scaled) + 100 * state[0] * ridge).root

    def failed(state: tuple[Array, Array]) -> Array:
        return ~jnp.isfinite(state[1].sum()) & (state[0] < 5e-3)

    amount, root = lax.while_loop(failed, attempt, (jnp.array(1e-12), jnp.full(hessian.shape, jnp.nan)))
    return units * cholesky.inverse(cholesky.Factored(scaled + amount * ridge, root))


def maximise(problem: Problem, settings: Settings) -> Solution:
    """Fit, with the covariance of the coefficients."""
    result, unit = search(problem, settings)
    at, converged, decrement = result.evaluation, result.converged, result.decrement
    if problem.distribution.linear:
        beta, vcov, dispersion, effects, error = at.extra
        theta, delta = structured.split(problem, result.x + result.move)
        delta = jnp.log(dispersion)[None] if problem.profiled else delta
    else:
        hessian = second_derivatives(problem, settings.nodes, result.x, at.extra.mode, at.extra.sensitivity)
        inverse = inverse_hessian(problem, result.x, hessian, at.scale)
        move = -inverse @ at.gradient
        decrement = -move @ at.gradient
        converged &= decrement <= jnp.maximum(1e3 * settings.tol * problem.rows, 1e-4)
        x = result.x + jnp.where(converged & (jnp.abs(move) < 1e-2 * at.scale).all(), move, 0.0)
        theta, point = laplace.unpack(problem, jnp.maximum(x, lower_bounds(problem, len(x))))
        beta, delta, effects, error = point.beta, point.log_dispersion, at.extra.mode.effects, at.extra.error
        vcov = inverse[: len(beta), : len(beta)]
    dispersion = typical_dispersion(problem, delta)
    root, singular = user_root(problem, theta, unit, dispersion)
    basis = problem.x_basis
    converged &= jnp.isfinite(vcov.sum() + at.value)
    return Solution(
        basis @ beta, basis @ vcov @ basis.T, root, dispersion, effects, -at.value, error,
        converged, singular, result.iterations, decrement, problem.user_delta(delta), {},
    )  # fmt: skip
