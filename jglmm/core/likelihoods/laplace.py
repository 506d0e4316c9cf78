"""Laplace's approximation of a generalised model, with its exact gradient.

The objective is -Σ log f(y | η) + a'b/2 + log det(Λ'Z'WZΛ + I)/2 at the modes, with W the observed
curvature. The optimiser's vector x holds β, θ and the coefficients of the log dispersion. `nodes` above
one adds the quadrature's correction.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core import solvers
from jglmm.core.covariances import covariance
from jglmm.core.likelihoods import modes, quadrature
from jglmm.core.likelihoods.modes import Mode
from jglmm.core.problem import Point, Problem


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


class Slope(NamedTuple):
    """`pull` is the derivative of half the log-determinant in each row's η."""

    gradient: Array
    curvature: Array | None
    pull: Array
    inverse: solvers.Inverse
    sensitivity: Sensitivity


def differentiate(problem: Problem, x: Array, mode: Mode, factor: solvers.Factor, curvature: bool) -> Slope:
    """The gradient and, if asked, the approximate curvature, from a single solve.

    The modes move with x, which matters to the gradient only through W; one right-hand side accounts
    for that. The curvature is J'V⁻¹J for the linear model at the mode, J being how each parameter moves
    its working response: X for β, and (∂V)V⁻¹r / √2 for the others, which gives the average information.
    """
    layout, X, Z = problem.layout, problem.X, problem.Z
    theta, point = problem.unpack(x)
    dispersion = problem.dispersion(point.log_dispersion)
    score, weights, skew = modes.skewed_slopes(problem, dispersion, mode.eta)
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
        information = jnp.pad(direct, ((0, 0), (0, len(x) - len(X)))) + problem.padding(len(x))
        information -= (load @ effects.T + mean @ duals.T)[:-1, :-1]
        if dispersed:
            second = along(lambda d: _dispersion_slopes(problem, d, mode.eta)[0], logs)
            last = slice(-dispersed, None)
            information = information.at[:, last].set(information[last].T)
            information = information.at[last, last].add(-2 * (D * second) @ D.T)
        half = np.where(np.arange(len(x)) < len(X), 1.0, 0.5**0.5)
        information = np.outer(half, half) * information + jnp.pad(bend, (len(X), dispersed))
    return Slope(
        jnp.concatenate(gradient), information, pull, inverse, Sensitivity(effects, duals, leverage, bend)
    )


def _around_theta(values: Array, before: int, count: int) -> Array:
    """Put rows of zeros where θ belongs."""
    return jnp.concatenate([values[:before], jnp.zeros((count, values.shape[1])), values[before:]])


def correction(problem: Problem, x: Array, mode: Mode, nodes: int) -> tuple[Array, Array]:
    """What quadrature adds to the objective, and its gradient."""

    def added(x: Array) -> Array:
        point = problem.unpack(x)[1]
        return -quadrature.correction(problem, point, modes.track(problem, point, mode), nodes)

    return jax.value_and_grad(added)(x)


def value(problem: Problem, point: Point, nodes: int, mode: Mode) -> Array:
    """The marginal log-likelihood, with derivatives if `mode` comes from `modes.track`."""
    dispersion = problem.dispersion(point.log_dispersion)
    gram = solvers.assemble(problem.layout, problem.Z, modes.slopes(problem, dispersion, mode.eta)[1])
    penalty = mode.duals @ mode.effects + solvers.log_determinant(problem.layout, gram, point.covariance)
    total = (
        modes.kernel(problem, dispersion, mode.eta).sum() + normaliser(problem, dispersion) - 0.5 * penalty
    )
    return total + quadrature.correction(problem, point, mode, nodes) if nodes > 1 else total
