"""The derivatives from which the effect of changing or deleting rows follows, without a refit.

Every parameter reaches the likelihood through the rows: β through their offsets, the covariance through
their Z, and δ through their log dispersions. Derivatives are taken in those, so that each row's share
stays apart, and a covariance on its boundary needs no care.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jglmm.core import solvers
from jglmm.core.likelihoods import laplace, modes
from jglmm.core.numerics import cholesky
from jglmm.core.problem import Point, Problem


class Inputs(NamedTuple):
    """The rows' inputs to the likelihood, or changes of them, or derivatives in them."""

    offset: Array
    Z: Array
    log_dispersion: Array
    y: Array


class RowTerms(NamedTuple):
    """slopes: the derivatives of the log-likelihood, restricted if REML.
    loss: what the log-likelihood loses without each row, once β and the modes have adapted.
    leverage: the diagonal of the working linear model's hat matrix."""

    slopes: Inputs
    loss: Array
    leverage: Array


def _inputs(problem: Problem, point: Point) -> Inputs:
    zeros = jnp.zeros_like(problem.y)
    logs = zeros + jnp.log(problem.dispersion(point.log_dispersion))
    return Inputs(problem.with_offset(zeros), problem.Z, logs, problem.y)


def _loglik(
    inputs: Inputs, problem: Problem, point: Point, nodes: int, mode: modes.Mode
) -> tuple[Array, tuple[Problem, Array]]:
    """The log-likelihood; then the problem with these inputs, and its linear predictor at the modes."""
    by_row = problem.residuals.held(inputs.log_dispersion, len(inputs.y))
    moved = dataclasses.replace(problem, offset=inputs.offset, Z=inputs.Z, y=inputs.y, residuals=by_row)
    mode = modes.track(moved, point, mode)
    return laplace.value(moved, point, nodes, mode), (moved, mode.eta)


def row_scores(nodes: int, problem: Problem, x: Array, eta: Array) -> Inputs:
    """The derivatives of the marginal log-likelihood at the vector x of β, θ and δ.

    Changing β, Σ or the dispersion for one independent cluster is the same as changing these for its
    rows, so the sums over a cluster give its scores in all parameters.
    """
    point = problem.unpack(x)[1]
    mode = modes.locate(problem, point, eta)
    return jax.grad(_loglik, has_aux=True)(_inputs(problem, point), problem, point, nodes, mode)[0]


def _losses(problem: Problem, eta: Array, at: modes.Absorbed, reml: bool) -> tuple[Array, Array]:
    """With a row's score s and weight w, and the variance of its η given β (v) or not given β (V):

        log f(y | η) - s²V / 2(1 - wV) + log(1 - wv) / 2,

    with V for v under REML. For a linear model this is exact. Otherwise the row's removal also moves the
    other rows' weights, and so Laplace's determinant, which is added to first order.
    """
    layout, Z, dispersion = problem.layout, problem.Z, problem.dispersion(jnp.zeros(0))
    score, weights, skew = modes.skewed_slopes(problem, dispersion, eta)
    given = solvers.leverage(layout, Z, solvers.invert(layout, at.factor).selected)
    moves = problem.X - solvers.expand(layout, Z, at.effects)
    total = given + (moves * (cholesky.inverse(cholesky.factor(at.information)) @ moves)).sum(axis=0)
    loss = modes.kernel(problem, dispersion, eta) + laplace.row_normalisers(problem, dispersion)
    loss += 0.5 * (
        jnp.log1p(-weights * (total if reml else given)) - score**2 * total / (1 - weights * total)
    )
    if problem.widths and not problem.distribution.linear:
        pull = 0.5 * given * skew
        reply = solvers.solve(layout, at.factor, solvers.project(layout, Z, pull[None]))[0]
        loss -= (solvers.expand(layout, Z, reply)[0] - given * pull) * score / (1 - weights * given)
    return loss, weights * total


def row_terms(
    nodes: int, reml: bool, problem: Problem, point: Point, eta: Array, direction: Inputs
) -> tuple[RowTerms, RowTerms]:
    """The terms at `point`, whose predictor is near `eta`, and their derivatives along `direction`.

    The rows must be independent given the effects.
    """
    mode = modes.locate(problem, point, eta)

    def loglik(inputs: Inputs) -> tuple[Array, tuple[Problem, Array, modes.Absorbed]]:
        value, (moved, eta) = _loglik(inputs, problem, point, nodes, mode)
        at = modes.absorb(moved, point, modes.slopes(moved, jnp.exp(inputs.log_dispersion), eta)[1])
        information = 0.5 * (at.information + at.information.T) + problem.padding(len(problem.X))
        value -= 0.5 * cholesky.log_determinant(cholesky.factor(information)) if reml else 0.0
        return value, (moved, eta, at._replace(information=information))

    def terms(inputs: Inputs) -> RowTerms:
        slopes, (moved, eta, at) = jax.grad(loglik, has_aux=True)(inputs)
        return RowTerms(slopes, *_losses(moved, eta, at, reml))

    return jax.jvp(terms, (_inputs(problem, point),), (direction,))
