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
from jglmm.core.problem import Point, Problem, weighted_gram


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


class _Working(NamedTuple):
    """The linear model at the mode: each row's η and weight, the factor, the modes' response to β, and
    X'V⁻¹X."""

    eta: Array
    weights: Array
    factor: solvers.Factor
    effects: Array
    information: cholesky.Factored


def _working(problem: Problem, point: Point, mode: modes.Mode) -> _Working:
    eta, X = modes.track(problem, point, mode).eta, problem.X
    weights = modes.slopes(problem, problem.dispersion(point.log_dispersion), eta)[1]
    factor = modes.factorise(problem, point, weights)
    loads = solvers.project(problem.layout, problem.Z, X, weights)
    effects = solvers.solve(problem.layout, factor, loads)[0]
    information = weighted_gram(X, weights) - loads @ effects.T + problem.padding(len(X))
    return _Working(eta, weights, factor, effects, cholesky.factor(0.5 * (information + information.T)))


def _losses(problem: Problem, dispersion: Array, at: _Working, reml: bool) -> tuple[Array, Array]:
    """With a row's score s and weight w, and the variance of its η given β (v) or not given β (V):

        log f(y | η) - s²V / 2(1 - wV) + log(1 - wv) / 2,

    with V for v under REML. For a linear model this is exact. Otherwise the row's removal also moves the
    other rows' weights, and so Laplace's determinant, which is added to first order.
    """
    layout, Z, weights = problem.layout, problem.Z, at.weights
    given = solvers.leverage(layout, Z, solvers.invert(layout, at.factor).selected)
    moves = problem.X - solvers.expand(layout, Z, at.effects)
    total = given + (moves * (cholesky.inverse(at.information) @ moves)).sum(axis=0)
    (score, _), (_, skew) = jax.jvp(
        lambda eta: modes.slopes(problem, dispersion, eta), (at.eta,), (jnp.ones_like(at.eta),)
    )
    loss = modes.kernel(problem, dispersion, at.eta) + laplace.row_normalisers(problem, dispersion)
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
    mode, zeros = modes.locate(problem, point, eta), jnp.zeros_like(eta)

    def moved(inputs: Inputs) -> Problem:
        by_row = problem.residuals.held(inputs.log_dispersion, len(eta))
        return dataclasses.replace(problem, offset=inputs.offset, Z=inputs.Z, y=inputs.y, residuals=by_row)

    def loglik(inputs: Inputs) -> tuple[Array, _Working]:
        own = moved(inputs)
        value, at = (
            laplace.value(own, point, nodes, modes.track(own, point, mode)),
            _working(own, point, mode),
        )
        return value - 0.5 * cholesky.log_determinant(at.information) if reml else value, at

    def terms(inputs: Inputs) -> RowTerms:
        slopes, at = jax.grad(loglik, has_aux=True)(inputs)
        loss, leverage = _losses(moved(inputs), jnp.exp(inputs.log_dispersion), at, reml)
        return RowTerms(slopes, loss, jnp.where(jnp.isfinite(mode.eta), leverage, jnp.nan))

    log_dispersion = zeros + jnp.log(problem.dispersion(point.log_dispersion))
    return jax.jvp(
        terms, (Inputs(problem.with_offset(zeros), problem.Z, log_dispersion, problem.y),), (direction,)
    )
