"""Laplace's approximation of a generalised model, with its exact gradient and Hessian.

The objective is -Σ log f(y | η) + a'b/2 + log det(Λ'Z'WZΛ + I)/2 at the modes, with W the observed
curvature. The optimiser's vector x holds β, θ and the log dispersion. `nodes` above one adds the
quadrature's correction.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jglmm.core import covariance, modes, quadrature, solvers, start
from jglmm.core.modes import Mode
from jglmm.core.optimiser import Evaluation
from jglmm.core.problem import Point, Problem, weighted_gram

_ROUNDING = 4e-15
# The optimiser's scale for the log dispersion.
_DISPERSION_SCALE = 2.5


class Units(NamedTuple):
    """The size of a large change of η, and each effect's smallest meaningful SD."""

    predictor: Array
    effects: Array


class Extra(NamedTuple):
    """The mode, and the Monte Carlo error of the value."""

    mode: Mode
    error: Array


def unpack(problem: Problem, x: Array) -> tuple[Array, Point]:
    """θ, and the point that x stands for."""
    beta, theta, log_dispersion = jnp.split(x, np.cumsum([len(problem.X), covariance.count(problem.widths)]))
    return theta, Point(beta, covariance.from_theta(problem.widths, theta), log_dispersion)


def first_mode(problem: Problem) -> Mode:
    """A start for the modes that depends on the responses alone."""
    family = problem.distribution
    eta = family.transform.predictor(family.first_mean(problem.y, problem.trials, problem.weights))
    return Mode(eta, jnp.zeros(problem.layout.size), jnp.zeros(problem.layout.size))


def begin(problem: Problem) -> tuple[Array, Units, Extra]:
    """Starting values, from the linear model for the responses on the link's scale."""
    family, layout, mode = problem.distribution, problem.layout, first_mode(problem)
    prior = problem.weights if problem.trials is None else problem.weights * problem.trials

    def information(eta: Array, dispersion: Array) -> Array:
        mean, rate = jax.jvp(family.transform.mean, (eta,), (jnp.ones_like(eta),))
        variance = family.variance(mean, dispersion)
        if variance is None:
            return jnp.abs(modes.slopes(problem, dispersion, eta)[1])
        return prior * rate**2 / variance

    response, weights = mode.eta, information(mode.eta, jnp.ones(()))
    if family.support in ("binomial", "count"):
        mean, rate = jax.jvp(family.transform.mean, (response,), (jnp.ones_like(response),))
        observed = problem.y if problem.trials is None else problem.y / jnp.maximum(problem.trials, 1e-300)
        response += (observed - mean) / rate
    if family.support != "binomial":
        # Random effects, not the rows' own precision, limit what large responses say about β.
        weights = weights / (
            1 + weights / (prior + 1e-300) / jnp.average(weights / (prior + 1e-300), weights=prior)
        )
    beta = start.least_squares(problem, problem.without_offset(response), weights)[0]
    if family.restricted:
        level = family.transform.predictor(jnp.average(family.transform.mean(mode.eta), weights=prior))
        constant = start.least_squares(
            problem, problem.without_offset(jnp.full_like(response, level)), weights
        )[0]
        possible = jnp.isfinite(
            modes.kernel(problem, jnp.ones(()), problem.with_offset(beta @ problem.X)).sum()
        )
        beta = jnp.where(possible, beta, constant)
    eta = problem.with_offset(beta @ problem.X)
    residual = response - eta

    diagonal = solvers.project(layout, problem.Z**2, weights[None])[0]
    load = solvers.project(layout, problem.Z, residual[None], weights)[0]
    squares = weights @ residual**2
    found = start.moments(problem, diagonal, load, squares)
    log_dispersion, unit = jnp.zeros(0), found.unit
    if family.has_dispersion:
        # The dispersion is judged on residuals shrunk to the share that the effects leave unexplained.
        share = jnp.sqrt(found.residual * problem.rows / squares)
        dispersion = family.first_dispersion(problem.y, mode.eta + share * (eta - mode.eta), problem.weights)
        log_dispersion = jnp.log(dispersion)[None]
        unit *= jnp.sqrt(weights.sum() / information(mode.eta, dispersion).sum())
    spread = jnp.sqrt(jnp.maximum(squares, 0.0 if family.has_dispersion else problem.rows) / weights.sum())
    x = jnp.concatenate([beta, start.first_theta(problem, found.variances, unit), log_dispersion])
    return x, Units(2 * spread, unit), Extra(mode, jnp.zeros(()))


def _normaliser(problem: Problem, dispersion: Array) -> Array:
    return problem.distribution.normaliser(problem.y, dispersion, problem.trials, problem.weights).sum()


def _dispersion_slopes(problem: Problem, point: Point, eta: Array) -> tuple[Array, Array, Array]:
    """The derivatives in the log dispersion of the log-density's sum, the scores and the weights."""

    def parts(dispersion: Array) -> tuple[Array, ...]:
        total = modes.kernel(problem, dispersion, eta).sum() + _normaliser(problem, dispersion)
        return total, *modes.slopes(problem, dispersion, eta)

    return jax.jvp(parts, (point.dispersion,), (point.dispersion,))[1]


class _Slope(NamedTuple):
    gradient: Array
    bend: Array
    # The derivative of half the log-determinant in each row's η.
    pull: Array
    inverse: solvers.Inverse


def _slope(problem: Problem, x: Array, mode: Mode, factor: solvers.Factor) -> _Slope:
    """The gradient. The modes move with x, which matters only through W; one solve accounts for it."""
    layout, Z = problem.layout, problem.Z
    theta, point = unpack(problem, x)
    (score, weights), (_, skew) = jax.jvp(
        lambda eta: modes.slopes(problem, point.dispersion, eta), (mode.eta,), (jnp.ones_like(mode.eta),)
    )
    inverse = solvers.invert(layout, factor)
    half_leverage = 0.5 * solvers.leverage(layout, Z, inverse.selected)
    pull = half_leverage * skew
    effects, duals = solvers.solve(layout, factor, solvers.project(layout, Z, pull[None]))
    absorbed = solvers.expand(layout, Z, effects)[0]
    slope = 0.5 * inverse.precision + solvers.outer_sum(layout, duals - 0.5 * mode.duals, mode.duals[None])
    by_theta, bend = covariance.pull_back(problem.widths, theta, slope)
    gradient = [problem.X @ (pull - weights * absorbed - score), by_theta]
    if problem.distribution.has_dispersion:
        of_density, of_score, of_weights = _dispersion_slopes(problem, point, mode.eta)
        gradient.append((half_leverage @ of_weights + absorbed @ of_score - of_density)[None])
    return _Slope(jnp.concatenate(gradient), bend, pull, inverse)


def _information(problem: Problem, x: Array, mode: Mode, factor: solvers.Factor) -> Array:
    """J'V⁻¹J for the linear model at the mode, J being how each parameter moves its working response.

    That is X for β. For a variance parameter it is (∂V)V⁻¹r / √2, which gives the average information.
    """
    layout, X = problem.layout, problem.X
    theta, point = unpack(problem, x)
    weights = modes.slopes(problem, point.dispersion, mode.eta)[1]
    moves = solvers.mix(layout, covariance.derivatives(problem.widths, theta), mode.duals) / 2**0.5
    loads = [solvers.project(layout, problem.Z, X, weights), jnp.zeros_like(moves)]
    direct = jnp.pad(weighted_gram(X, weights) + jnp.diag(~problem.used), (0, len(x) - len(X)))
    if problem.distribution.has_dispersion:

        def slopes(log_dispersion: Array) -> tuple[Array, ...]:
            return _dispersion_slopes(problem, point._replace(log_dispersion=log_dispersion), mode.eta)

        (_, of_score, _), (second, _, _) = jax.jvp(slopes, (point.log_dispersion,), (jnp.ones(1),))
        loads.append(solvers.project(layout, problem.Z, -of_score[None] / 2**0.5))
        mixed = -X @ of_score / 2**0.5
        direct = direct.at[-1, : len(X)].set(mixed).at[: len(X), -1].set(mixed).at[-1, -1].set(-second)
    load = jnp.concatenate(loads)
    mean = jnp.pad(moves, ((len(X), len(point.log_dispersion)), (0, 0)))
    effects, duals = solvers.solve(layout, factor, load, -mean)
    return direct - load @ effects.T + mean @ duals.T


def _quadrature(problem: Problem, x: Array, mode: Mode, nodes: int) -> tuple[Array, Array]:
    def correction(x: Array) -> Array:
        point = unpack(problem, x)[1]
        return -quadrature.correction(problem, point, modes.track(problem, point, mode), nodes)

    return jax.value_and_grad(correction)(x)


def evaluate(
    problem: Problem, nodes: int, units: Units, x: Array, extra: Extra, accuracy: Array
) -> Evaluation:
    """The objective at x, searching for the modes from the last ones."""
    point = unpack(problem, x)[1]
    found = modes.find(problem, point, extra.mode, accuracy)
    slope = _slope(problem, x, found.mode, found.factor)
    # The factor is one Newton step old; the pull brings its determinant up to date.
    determinant = 0.5 * slope.inverse.log_determinant + slope.pull @ found.move
    normaliser = _normaliser(problem, point.dispersion)
    value, gradient = determinant - found.penalised - normaliser, slope.gradient
    if nodes > 1:
        correction, its_gradient = _quadrature(problem, x, found.mode, nodes)
        value, gradient = value + correction, gradient + its_gradient

    before, after = len(point.beta), len(point.log_dispersion)
    curvature = _information(problem, x, found.mode, found.factor) + jnp.pad(slope.bend, (before, after))
    by_theta = covariance.scales(problem.widths, point.covariance, units.effects)
    scale = jnp.concatenate(
        [jnp.where(problem.used, units.predictor, 1.0), by_theta, jnp.full(after, _DISPERSION_SCALE)]
    )
    error = 0.5 * slope.inverse.error
    noise = _ROUNDING * (jnp.abs(found.penalised) + jnp.abs(normaliser) + problem.rows) + accuracy + error
    return Evaluation(value, gradient, curvature, scale, noise, Extra(found.mode, error))


def gradient(problem: Problem, nodes: int, x: Array, mode: Mode) -> tuple[Array, Mode]:
    """The gradient and the mode, both differentiable in x and the data, given the mode at x."""
    point = unpack(problem, x)[1]
    tracked = modes.track(problem, point, mode)
    factor = modes.factorise(problem, point, modes.slopes(problem, point.dispersion, tracked.eta)[1])
    total = _slope(problem, x, tracked, factor).gradient
    return total + _quadrature(problem, x, mode, nodes)[1] if nodes > 1 else total, tracked


def hessian(problem: Problem, nodes: int, x: Array, mode: Mode) -> tuple[Array, Array]:
    """The gradient and the exact Hessian, a column at a time so that memory stays that of a gradient."""
    slope, derivative = jax.linearize(lambda x: gradient(problem, nodes, x, mode)[0], x)
    real = jnp.pad(problem.used, (0, len(x) - len(problem.X)), constant_values=True)
    columns = problem.used.sum()

    def fill(index: Array, matrix: Array) -> Array:
        index = jnp.where(index < columns, index, index - columns + len(problem.X))
        return matrix.at[index].set(derivative((jnp.arange(len(x)) == index).astype(float)))

    matrix = lax.fori_loop(0, real.sum(), fill, jnp.eye(len(x)))
    return slope, 0.5 * (matrix + matrix.T)


def condition(problem: Problem, point: Point, nodes: int, mode: Mode | None = None) -> tuple[Array, Array]:
    """The marginal log-likelihood at `point` and the modes, both differentiable; `mode` if it is known."""
    reached = jnp.array(True)
    if mode is None:
        frozen = lax.stop_gradient((problem, point))
        found = modes.find(*frozen, first_mode(frozen[0]), jnp.asarray(1e-14))
        mode, reached = found.mode, jnp.isfinite(found.penalised)
    mode, dispersion = modes.track(problem, point, mode), point.dispersion
    gram = solvers.assemble(problem.layout, problem.Z, modes.slopes(problem, dispersion, mode.eta)[1])
    penalty = mode.duals @ mode.effects + solvers.log_determinant(problem.layout, gram, point.covariance)
    value = (
        modes.kernel(problem, dispersion, mode.eta).sum() + _normaliser(problem, dispersion) - 0.5 * penalty
    )
    if nodes > 1:
        value += quadrature.correction(problem, point, mode, nodes)
    failure = jnp.where(reached, 1.0, jnp.nan)
    return failure * value, failure * mode.effects
