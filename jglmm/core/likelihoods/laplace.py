"""Laplace's approximation of a generalised model, with its exact gradient.

The objective is -Σ log f(y | η) + a'b/2 + log det(Λ'Z'WZΛ + I)/2 at the modes, with W the observed
curvature. The optimiser's vector x holds β, θ and δ. `nodes` above
one adds the quadrature's correction.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core import solvers
from jglmm.core.covariances import covariance
from jglmm.core.likelihoods import modes, quadrature
from jglmm.core.likelihoods.modes import Mode
from jglmm.core.likelihoods.rows import Rows, rows_of
from jglmm.core.likelihoods.rows.interface import around_theta
from jglmm.core.likelihoods.rows.plain import along as along
from jglmm.core.likelihoods.rows.plain import normaliser as normaliser
from jglmm.core.likelihoods.rows.plain import row_normalisers as row_normalisers
from jglmm.core.problem import Point, Problem


class Sensitivity(NamedTuple):
    """What the gradient leaves behind for the Hessian.

    effects, duals: the derivatives of b and a in each parameter, in `inner_order`; then, as a last row, the
        solution for the load Z'`pull`, which stands for the modes' effect on the determinant.
    leverage: the diagonal of Z C Z'. bend: the curvature that Σ(θ) adds.
    """

    effects: Array
    duals: Array
    leverage: Array
    bend: Array


class Slope(NamedTuple):
    """`pull` is the derivative of half the log-determinant in each row's η."""

    gradient: Array
    curvature: Array | None
    pull: Array
    inverse: solvers.Inverse
    sensitivity: Sensitivity


def inner_order(problem: Problem) -> np.ndarray:
    """The entries of x with the level priors' parameters next to θ: both reach the rows only through the
    effects."""
    delta, own = len(problem.X) + covariance.count(problem.terms), problem.prior_span
    return np.r_[:delta, delta + own.start : delta + own.stop, delta : delta + own.start]


def differentiate(rows: Rows, x: Array, mode: Mode, factor: solvers.Factor, curvature: bool) -> Slope:
    """The gradient and, if asked, the approximate curvature, from a single solve.

    The modes move with x, which matters to the gradient only through W; one right-hand side accounts
    for that. The curvature is J'V⁻¹J for the linear model at the mode, J being how each parameter moves
    its working response: X for β, and (∂V)V⁻¹r / √2 for a spread, which gives the average information.
    """
    problem, layout, columns = rows.problem, rows.problem.layout, len(rows.problem.X)
    theta, inverse = x[columns : columns + rows.thetas - layout.prior_count], solvers.invert(layout, factor)
    leverage = rows.leverage(inverse.selected)
    own = rows.gradient(mode.eta, leverage)
    if curvature:
        scores = own.of_score()
        moves = solvers.mix(
            layout, covariance.derivatives(problem.terms, theta, problem.generators), mode.duals
        )
        if layout.priors:
            moves = jnp.concatenate([moves, solvers.prior_moves(layout, rows.point.covariance, mode.duals)])
        load = around_theta(rows.project(scores), columns, rows.thetas)
        mean = jnp.pad(moves, ((columns, len(own.spreads) + 1), (0, 0)))
        effects, duals = solvers.solve(layout, factor, load, mean)
    else:
        effects, duals = solvers.solve(layout, factor, rows.project(own.pull[None]))
    slope = 0.5 * inverse.precision + solvers.outer_sum(
        layout, duals[-1:] - 0.5 * mode.duals, mode.duals[None]
    )
    by_theta, bend = covariance.pull_back(problem.terms, theta, slope, problem.generators)
    by_beta, *by_delta = own.gradient(rows.expand(effects[-1:])[0])
    if inverse.by_prior is not None:
        form = solvers.prior_form(
            layout, rows.point.covariance, duals[-1:] - 0.5 * mode.duals, mode.duals[None]
        )
        by_delta.append(0.5 * inverse.by_prior + form)
    information = None
    if curvature:
        half = np.where(np.r_[np.zeros(columns), np.ones(rows.thetas), own.spreads], 0.5**0.5, 1.0)
        absorbed = np.outer(half, half) * (load @ effects.T + mean @ duals.T)[:-1, :-1]
        information = own.curvature(scores) + problem.padding(len(x)) - absorbed
        information += jnp.pad(bend, (columns, len(own.spreads) + layout.prior_count))
        if layout.priors:
            back, damping = np.argsort(inner_order(problem)), solvers.prior_damping(layout, by_delta[-1])
            information = information[back][:, back] + jnp.diag(jnp.pad(damping, (len(x) - len(damping), 0)))
    gradient = jnp.concatenate([by_beta, by_theta, *by_delta])
    return Slope(gradient, information, own.pull, inverse, Sensitivity(effects, duals, leverage, bend))


def correction(problem: Problem, x: Array, mode: Mode, nodes: int) -> tuple[Array, Array]:
    """What quadrature adds to the objective, and its gradient."""

    def added(x: Array) -> Array:
        point = problem.unpack(x)[1]
        return -quadrature.correction(problem, point, modes.track(problem, point, mode), nodes)

    return jax.value_and_grad(added)(x)


def value(problem: Problem, point: Point, nodes: int, mode: Mode) -> Array:
    """The marginal log-likelihood, with derivatives if `mode` comes from `modes.track`."""
    problem = problem.at(point.log_dispersion)
    rows = rows_of(problem, point)
    gram = rows.assemble(rows.slopes(mode.eta)[1])
    penalty = mode.duals @ mode.effects + solvers.log_determinant(problem.layout, gram, point.covariance)
    total = rows.kernel(mode.eta).sum() + rows.normaliser() - 0.5 * penalty
    return total + quadrature.correction(problem, point, mode, nodes) if nodes > 1 else total
