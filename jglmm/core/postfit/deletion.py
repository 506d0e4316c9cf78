"""The derivatives from which the effect of changing or deleting rows follows, without a refit.

Every parameter reaches the likelihood through the rows: β through their offsets, the covariance through
their Z, and δ through their log dispersions. Derivatives are taken in those, so that each row's share
stays apart, and a covariance on its boundary needs no care.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jglmm.core import solvers
from jglmm.core.likelihoods import laplace, modes, quadrature
from jglmm.core.numerics import blocks, cholesky
from jglmm.core.numerics.indexing import gather
from jglmm.core.problem import Point, Problem


class Inputs(NamedTuple):
    """The rows' inputs to the likelihood, or changes of them, or derivatives in them."""

    offset: Array
    Z: Array
    log_dispersion: Array
    y: Array


class Pairs(NamedTuple):
    """Pairs of rows that share their levels of the chain, and the corner's cells between their columns."""

    left: Array
    right: Array
    place: Array | None


class RowTerms(NamedTuple):
    """What the likelihood of some rows, given all others, is made of.

    density, score, weights: a row's log-density at the modes, its slope in η, and minus its curvature.
    pull: the slope of half of Laplace's log-determinant in η. reply: ZCZ' times that.
    given: the covariance of η given β, for each pair of rows or else for each row with itself.
    moves: (columns, rows), whose products are what the error of β adds to that covariance.
    """

    density: Any
    score: Any
    weights: Any
    pull: Any
    reply: Any
    given: Any
    moves: Any


def _inputs(problem: Problem, point: Point) -> Inputs:
    zeros = jnp.zeros_like(problem.y)
    logs = zeros + jnp.log(problem.dispersion(point.log_dispersion))
    return Inputs(problem.with_offset(zeros), problem.Z, logs, problem.y)


def _moved(problem: Problem, inputs: Inputs) -> Problem:
    by_row = problem.residuals.held(inputs.log_dispersion, len(inputs.y))
    return dataclasses.replace(problem, offset=inputs.offset, Z=inputs.Z, y=inputs.y, residuals=by_row)


def find_pairs(layout: solvers.Layout, left: Array, right: Array) -> Pairs:
    """The layout must tie the two rows of each pair together, as it does those of a series."""
    if (complement := layout.complement) is None:
        return Pairs(left, right, None)
    both = jnp.concatenate([gather(complement.column, left), gather(complement.column, right)])
    place = complement.with_columns(layout, both, None).places(layout)[0]
    return Pairs(left, right, place[: len(both) // 2, len(both) // 2 :])


def _between(layout: solvers.Layout, Z: Array, selected: solvers.Gram, pairs: Pairs) -> Array:
    """The entries of Z C Z' at the pairs."""
    chain, rest, (left, right, place) = Z[: layout.chain_width], Z[layout.chain_width :], pairs
    total = jnp.zeros(len(left))
    if layout.stages:
        reach = 0.5 * blocks.dot(solvers.spread_to_rows(layout, selected.front), chain[:, None])
        if layout.complement is not None and selected.border is not None:
            border = gather(selected.border.reshape(len(chain), -1), layout.complement.entry)
            reach += (border * rest).sum(axis=1)
        total += blocks.dot(gather(chain, left), gather(reach, right))
        total += blocks.dot(gather(chain, right), gather(reach, left))
    if place is not None and selected.corner is not None:
        inner = blocks.dot(gather(selected.corner, place), gather(rest, left)[:, None])
        total += blocks.dot(inner, gather(rest, right))
    return total


def _densities(problem: Problem, eta: Array) -> tuple[Array, Array, Array, Array]:
    """Each row's log-density, and its `skewed_slopes`."""
    dispersion = problem.dispersion(jnp.zeros(0))
    density = modes.kernel(problem, dispersion, eta) + laplace.row_normalisers(problem, dispersion)
    return density, *modes.skewed_slopes(problem, dispersion, eta)


def row_terms(
    nodes: int, reml: bool, problem: Problem, point: Point, eta: Array, pairs: Pairs | None
) -> tuple[tuple[Inputs, RowTerms], Any]:
    """The derivatives of the log-likelihood, restricted if REML, and the terms; then both as linearised in
    the inputs, for `along`. `eta` is near the modes' predictor, and the rows must be independent given it."""
    mode = modes.locate(problem, point, eta)
    layout, X = problem.layout, problem.X

    def terms(inputs: Inputs) -> tuple[Inputs, RowTerms]:
        moved, Z = _moved(problem, inputs), inputs.Z
        eta, effects, _ = modes.track(moved, point, mode)
        density, score, weights, skew = _densities(moved, eta)
        at = modes.absorb(moved, point, weights)
        selected = solvers.invert(layout, at.factor).selected
        information = 0.5 * (at.information + at.information.T) + problem.padding(len(X))
        whiten = jnp.linalg.cholesky(cholesky.inverse(cholesky.factor(information))).T
        given, answer = solvers.leverage(layout, Z, selected), jnp.zeros((1, layout.size))
        pull = 0.5 * given * skew
        if problem.widths and not problem.distribution.linear:
            answer = solvers.solve(layout, at.factor, solvers.project(layout, Z, pull[None]))[0]

        def moves(Z: Array) -> Array:
            return whiten @ (X - solvers.expand(layout, Z, at.effects))

        def tangent_loglik(inputs: Inputs) -> Array:
            """Has the log-likelihood's gradient, but holds what comes from Henderson's system."""
            moved, Z = _moved(problem, inputs), inputs.Z
            density, score, weights, _ = _densities(moved, modes.predictor(moved, point.beta, effects))
            variance = solvers.leverage(layout, Z, selected) + ((moves(Z) ** 2).sum(axis=0) if reml else 0.0)
            value = (density - 0.5 * weights * variance - score * solvers.expand(layout, Z, answer)[0]).sum()
            if nodes > 1:
                value += quadrature.correction(moved, point, modes.track(moved, point, mode), nodes)
            return value

        between = given if pairs is None else _between(layout, Z, selected, pairs)
        reply = solvers.expand(layout, Z, answer)[0]
        found = RowTerms(density, score, weights, pull, reply, between, moves(Z))
        return jax.grad(tangent_loglik)(inputs), found

    return jax.linearize(terms, _inputs(problem, point))


def along(linearised: Any, direction: Inputs) -> tuple[Inputs, RowTerms]:
    """The derivatives of the results of `row_terms` in one direction."""
    return linearised(direction)
