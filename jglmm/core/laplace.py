"""Laplace's approximation of a generalised model, with its exact gradient.

The objective is -Σ log f(y | η) + a'b/2 + log det(Λ'Z'WZΛ + I)/2 at the modes, with W the observed
curvature. The optimiser's vector x holds β, θ and the coefficients of the log dispersion. `nodes` above
one adds the quadrature's correction.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jglmm.core import covariance, modes, quadrature, solvers, start
from jglmm.core.modes import Mode
from jglmm.core.optimiser import Evaluation
from jglmm.core.problem import Point, Problem
from jglmm.core.stack import Stack

_ROUNDING = 4e-15
# The optimiser's scale for the log dispersion.
_DISPERSION_SCALE = 2.5


class Units(NamedTuple):
    """The size of a large change of η, and each effect's smallest meaningful SD."""

    predictor: Array
    effects: Array


class Sensitivity(NamedTuple):
    """What the gradient leaves behind for the Hessian.

    effects, duals: the derivatives of b and a in each parameter; then, as a last row, the solution for
        the load Z'`pull`, which stands for the modes' effect on the determinant.
    leverage: the diagonal of Z C Z'. bend: the curvature that Σ(θ) adds.
    """

    effects: Array
    duals: Array
    leverage: Array
    bend: Array


class Extra(NamedTuple):
    """The mode, the Monte Carlo error of the value, and the sensitivity."""

    mode: Mode
    error: Array
    sensitivity: Sensitivity


def unpack(problem: Problem, x: Array) -> tuple[Array, Point]:
    """θ, and the point that x stands for."""
    beta, theta, log_dispersion = jnp.split(x, np.cumsum([len(problem.X), covariance.count(problem.widths)]))
    return theta, Point(
        beta, covariance.from_theta(problem.widths, theta, problem.generators), log_dispersion
    )


def first_mode(problem: Problem) -> Mode:
    """A start for the modes that depends on the responses alone."""
    family = problem.family
    eta = family.transform.predictor(family.first_mean(problem.y, problem.trials, problem.weights))
    return Mode(eta, jnp.zeros(problem.layout.size), jnp.zeros(problem.layout.size))


class _Guess(NamedTuple):
    beta: Array
    variances: Array
    dispersion: Array
    units: Units


def _guess(problem: Problem) -> _Guess:
    """From the linear model for the responses on the link's scale."""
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
        own = weights / jnp.where(prior > 0, prior, 1.0)
        weights = weights / (1 + own / jnp.average(own, weights=prior))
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
    dispersion, unit = jnp.ones(()), found.unit
    if family.has_dispersion:
        # The dispersion is judged on residuals shrunk to the share that the effects leave unexplained.
        share = jnp.sqrt(found.residual * problem.rows / squares)
        dispersion = family.first_dispersion(problem.y, mode.eta + share * (eta - mode.eta), problem.weights)
        unit *= jnp.sqrt(weights.sum() / information(mode.eta, dispersion).sum())
    spread = jnp.sqrt(jnp.maximum(squares, 0.0 if family.has_dispersion else problem.rows) / weights.sum())
    return _Guess(beta, found.variances, dispersion, Units(2 * spread, unit))


def _guess_by_response(problem: Problem, stack: Stack) -> _Guess:
    """Each response guesses for its own rows, columns of X and effects."""
    guesses = []
    for index, part in enumerate(stack.parts):
        own = stack.member == index
        weights, trials = problem.weights * own, problem.trials if part.support == "binomial" else None
        columns, effects = problem.X**2 @ weights > 0, problem.Z**2 @ weights > 0
        alone = dataclasses.replace(
            problem,
            y=stack.harmless(part, own, problem.y),
            weights=weights,
            trials=trials,
            distribution=part,
            offset=jnp.where(own, problem.with_offset(jnp.zeros(())), 0.5),
            x_basis=problem.x_basis * columns,
            residuals=None,
        )
        places = _Guess(columns, effects, own, Units(columns, effects))
        guesses.append(jax.tree.map(lambda at, values: jnp.where(at, values, 0.0), places, _guess(alone)))
    total = jax.tree.map(lambda *values: sum(values), *guesses)
    return total._replace(units=jax.tree.map(lambda unit: jnp.where(unit > 0, unit, 1.0), total.units))


def begin(problem: Problem) -> tuple[Array, Units, Extra]:
    """The first x, the units, and a first `Extra`."""
    family, layout, mode = problem.family, problem.layout, first_mode(problem)
    beta, variances, dispersion, units = (
        _guess_by_response(problem, family) if isinstance(family, Stack) else _guess(problem)
    )
    if problem.residuals is None:
        log_dispersion = jnp.full(problem.dispersions, jnp.log(dispersion))
    else:
        known = problem.dispersion(jnp.zeros(problem.dispersions))
        log_dispersion = problem.on_dispersion_columns(jnp.log(dispersion / known))
    x = jnp.concatenate([beta, start.first_theta(problem, variances, units.effects), log_dispersion])
    responses, bend = jnp.zeros((len(x) + 1, layout.size)), jnp.zeros((covariance.count(problem.widths),) * 2)
    blank = Sensitivity(responses, responses, jnp.zeros_like(mode.eta), bend)
    return x, units, Extra(mode, jnp.zeros(()), blank)


def row_normalisers(problem: Problem, dispersion: Array) -> Array:
    """Each row's part of `normaliser`."""
    return problem.family.normaliser(problem.y, dispersion, problem.trials, problem.weights)


def normaliser(problem: Problem, dispersion: Array) -> Array:
    """The part of the log-likelihood that does not depend on η."""
    return row_normalisers(problem, dispersion).sum()


def along(function: Callable[[Array], Any], at: Array) -> Any:
    """The derivative of an elementwise function."""
    return jax.jvp(function, (at,), (jnp.ones_like(at),))[1]


def _dispersion_slopes(problem: Problem, log_dispersion: Array, eta: Array) -> tuple[Array, Array, Array]:
    """The derivatives of each row's log-density, score and weight in its own log dispersion."""

    def parts(log_dispersion: Array) -> tuple[Array, ...]:
        dispersion = jnp.exp(log_dispersion)
        density = modes.kernel(problem, dispersion, eta) + row_normalisers(problem, dispersion)
        return density, *modes.slopes(problem, dispersion, eta)

    return along(parts, log_dispersion)


class _Slope(NamedTuple):
    gradient: Array
    curvature: Array | None
    # The derivative of half the log-determinant in each row's η.
    pull: Array
    inverse: solvers.Inverse
    sensitivity: Sensitivity


def differentiate(problem: Problem, x: Array, mode: Mode, factor: solvers.Factor, curvature: bool) -> _Slope:
    """The gradient and, if asked, the approximate curvature, from a single solve.

    The modes move with x, which matters to the gradient only through W; one right-hand side accounts
    for that. The curvature is J'V⁻¹J for the linear model at the mode, J being how each parameter moves
    its working response: X for β, and (∂V)V⁻¹r / √2 for the others, which gives the average information.
    """
    layout, X, Z = problem.layout, problem.X, problem.Z
    theta, point = unpack(problem, x)
    dispersion = problem.dispersion(point.log_dispersion)
    (score, weights), (_, skew) = jax.jvp(
        lambda eta: modes.slopes(problem, dispersion, eta), (mode.eta,), (jnp.ones_like(mode.eta),)
    )
    inverse = solvers.invert(layout, factor)
    leverage = solvers.leverage(layout, Z, inverse.selected)
    pull = 0.5 * leverage * skew
    D, dispersed, logs = problem.dispersion_columns, problem.dispersions, jnp.log(dispersion)
    if dispersed:
        of_density, of_score, of_weights = _dispersion_slopes(problem, logs, mode.eta)
    if curvature:
        rows = jnp.concatenate([-weights * X, *([D * of_score] if dispersed else []), pull[None]])
        moves = solvers.mix(
            layout, covariance.derivatives(problem.widths, theta, problem.generators), mode.duals
        )
        load = _around_theta(solvers.project(layout, Z, rows), len(X), len(theta))
        mean = jnp.pad(moves, ((len(X), dispersed + 1), (0, 0)))
        effects, duals = solvers.solve(layout, factor, load, mean)
    else:
        effects, duals = solvers.solve(layout, factor, solvers.project(layout, Z, pull[None]))
    absorbed = solvers.expand(layout, Z, effects[-1:])[0]
    slope = 0.5 * inverse.precision + solvers.outer_sum(
        layout, duals[-1:] - 0.5 * mode.duals, mode.duals[None]
    )
    by_theta, bend = covariance.pull_back(problem.widths, theta, slope, problem.generators)
    gradient = [X @ (pull - weights * absorbed - score), by_theta]
    if dispersed:
        gradient.append(D @ (0.5 * leverage * of_weights + absorbed * of_score - of_density))
    information = None
    if curvature:
        direct = _around_theta(-rows[:-1] @ X.T, len(X), len(theta))
        information = jnp.pad(direct, ((0, 0), (0, len(x) - len(X)))) + padding(problem, len(x))
        information -= (load @ effects.T + mean @ duals.T)[:-1, :-1]
        if dispersed:
            second = along(lambda d: _dispersion_slopes(problem, d, mode.eta)[0], logs)
            last = slice(-dispersed, None)
            information = information.at[:, last].set(information[last].T)
            information = information.at[last, last].add(-2 * (D * second) @ D.T)
        half = np.where(np.arange(len(x)) < len(X), 1.0, 0.5**0.5)
        information = np.outer(half, half) * information + jnp.pad(bend, (len(X), dispersed))
    return _Slope(
        jnp.concatenate(gradient), information, pull, inverse, Sensitivity(effects, duals, leverage, bend)
    )


def _around_theta(values: Array, before: int, count: int) -> Array:
    """Put rows of zeros where θ belongs."""
    return jnp.concatenate([values[:before], jnp.zeros((count, values.shape[1])), values[before:]])


def padding(problem: Problem, size: int) -> Array:
    """Unit curvature for the columns of X that are padding."""
    return jnp.diag(jnp.pad(~problem.used, (0, size - len(problem.X))))


def correction(problem: Problem, x: Array, mode: Mode, nodes: int) -> tuple[Array, Array]:
    """What quadrature adds to the objective, and its gradient."""

    def added(x: Array) -> Array:
        point = unpack(problem, x)[1]
        return -quadrature.correction(problem, point, modes.track(problem, point, mode), nodes)

    return jax.value_and_grad(added)(x)


def evaluate(
    problem: Problem, nodes: int, units: Units, x: Array, extra: Extra, accuracy: Array
) -> Evaluation:
    """The objective at x, searching for the modes from the last ones."""
    point = unpack(problem, x)[1]
    found = modes.find(problem, point, extra.mode, accuracy)
    slope = differentiate(problem, x, found.mode, found.factor, curvature=True)
    # The factor is one Newton step old; the pull brings its determinant up to date.
    determinant = 0.5 * slope.inverse.log_determinant + slope.pull @ found.move
    constant = normaliser(problem, problem.dispersion(point.log_dispersion))
    value, gradient = determinant - found.penalised - constant, slope.gradient
    if nodes > 1:
        added, its_gradient = correction(problem, x, found.mode, nodes)
        value, gradient = value + added, gradient + its_gradient

    after = len(point.log_dispersion)
    by_theta = covariance.scales(problem.widths, point.covariance, units.effects)
    scale = jnp.concatenate(
        [jnp.where(problem.used, units.predictor, 1.0), by_theta, jnp.full(after, _DISPERSION_SCALE)]
    )
    error = 0.5 * slope.inverse.error
    noise = _ROUNDING * (jnp.abs(found.penalised) + jnp.abs(constant) + problem.rows) + accuracy + error
    noise += problem.layout.rounding
    assert slope.curvature is not None
    return Evaluation(
        value, gradient, slope.curvature, scale, noise, Extra(found.mode, error, slope.sensitivity)
    )


def gradient(problem: Problem, nodes: int, x: Array, mode: Mode) -> tuple[Array, Mode]:
    """The gradient and the mode, both differentiable in x and the data, given the mode at x."""
    point = unpack(problem, x)[1]
    tracked = modes.track(problem, point, mode)
    factor = modes.factorise(
        problem, point, modes.slopes(problem, problem.dispersion(point.log_dispersion), tracked.eta)[1]
    )
    total = differentiate(problem, x, tracked, factor, curvature=False).gradient
    return total + correction(problem, x, mode, nodes)[1] if nodes > 1 else total, tracked


def condition(problem: Problem, point: Point, nodes: int, mode: Mode | None = None) -> tuple[Array, Array]:
    """The marginal log-likelihood at `point` and the modes, both differentiable; `mode` if it is known."""
    reached = jnp.array(True)
    if mode is None:
        frozen = lax.stop_gradient((problem, point))
        found = modes.find(*frozen, first_mode(frozen[0]), jnp.asarray(1e-14))
        mode, reached = found.mode, jnp.isfinite(found.penalised)
    mode, dispersion = modes.track(problem, point, mode), problem.dispersion(point.log_dispersion)
    gram = solvers.assemble(problem.layout, problem.Z, modes.slopes(problem, dispersion, mode.eta)[1])
    penalty = mode.duals @ mode.effects + solvers.log_determinant(problem.layout, gram, point.covariance)
    value = (
        modes.kernel(problem, dispersion, mode.eta).sum() + normaliser(problem, dispersion) - 0.5 * penalty
    )
    if nodes > 1:
        value += quadrature.correction(problem, point, mode, nodes)
    failure = jnp.where(reached, 1.0, jnp.nan)
    return failure * value, failure * mode.effects
