"""What the tests of a batch of linear fits compute for each replicate, in the form that a `Source` maps."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core.covariances import covariance
from jglmm.core.postfit import curvature, structured_curvature
from jglmm.core.problem import Problem, weighted_gram
from jglmm.core.solvers import priors_on_boundary


class Units(NamedTuple):
    """A replicate's working units, which may be its own.

    x_basis, z_basis: the problem's. terms: its terms, as places among their `kinds`. delta: δ in these units.
    gram: X'X over the rows that count, without their weights.
    floor: that of `Directions`, relative to σ² unless the residuals have a structure.
    held: the entries of δ that its own level priors have on a boundary.
    """

    x_basis: Any
    z_basis: Any
    terms: Any
    delta: Any
    gram: Any
    floor: Any
    iterative: Any
    held: Any


def kinds(terms: covariance.Terms) -> covariance.Terms:
    """The distinct terms, in an order that does not depend on that of the elimination."""
    return tuple(sorted(set(terms), key=repr))


def units(_: None, problem: Problem, own: tuple[Array, Array]) -> Units:
    """At the user's β and δ."""
    (beta, delta), layout, weights = own, problem.layout, problem.weights
    gram, rank = weighted_gram(problem.X, (weights > 0) / problem.rows), len(beta)
    if problem.residuals.D is not None:
        count = problem.dispersions
        delta = delta.at[:count].set(problem.residuals.inverse_basis @ delta[:count])
    if problem.residuals.structured or (problem.structured and problem.distribution.linear):
        weights = weights / problem.dispersion(delta)
    information = problem.Z**2 @ weights
    levels = np.array([shape.levels for shape in layout.shapes for _ in range(shape.width)], float)
    held = jnp.zeros(len(delta), bool)
    if layout.priors:
        held = held.at[problem.prior_span].set(priors_on_boundary(layout, delta[problem.prior_span]))
    return Units(
        problem.x_basis[:rank, :rank],
        problem.z_basis,
        jnp.array([kinds(problem.terms).index(term) for term in problem.terms], int),
        delta,
        gram[:rank, :rank],
        levels / jnp.where(information > 0, information, 1.0),
        jnp.array(layout.iterative),
        held,
    )


def moments(_: None, problem: Problem, own: tuple[Array, ...]) -> curvature.Moments:
    """The moments of X and of the residual in units of σ, for whitened β, σ, Σ/σ² and its directions."""
    return moments_of(problem, *own)


@functools.singledispatch
def moments_of(problem: Problem, beta: Array, sigma: Array, *point: Array) -> curvature.Moments:
    """By the solver. A kind of problem may register a quicker way."""
    X = problem.X[: len(beta)]
    C = jnp.vstack([X, (problem.without_offset(problem.y) - beta @ X) / sigma])
    if not problem.widths:
        none = jnp.zeros((0, len(C), len(C)))
        return curvature.Moments(
            weighted_gram(C, problem.weights), none, none[None][:0], jnp.zeros(0), jnp.eye(0)
        )
    by_entry = bool(covariance.structured(problem.terms))
    return curvature.moments(by_entry, problem.layout, problem.Z, C, problem.weights, *point)


def sensitivities(reml: Array, problem: Problem, own: tuple[Array, tuple[Array, ...]]) -> Any:
    """Those of structured residuals, for as many columns as β has."""
    rank = len(own[0])
    found = structured_curvature.sensitivities(problem, reml, *own[1])
    return [(in_matrix, in_delta, vcov[..., :rank, :rank]) for in_matrix, in_delta, vcov in found]


def underestimate(_: None, problem: Problem, own: tuple[Array, tuple[Array, ...]]) -> Array:
    """That of structured residuals, for as many columns as β has."""
    rank = len(own[0])
    return structured_curvature.underestimate(problem, *own[1])[:rank, :rank]


def result_bytes(terms: covariance.Terms, columns: int, deltas: int) -> int:
    """A rough size of one replicate's directions and moments."""
    count = covariance.count(terms) + deltas + 1
    return 8 * count * ((count + 4) * (columns + 1) ** 2 + 4 * sum(covariance.widths_of(terms)) ** 2)
