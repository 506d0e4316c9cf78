"""Starts for the loadings, from the principal components of each level's own estimates of its effects.

They depend on no seed, and a new order of the rows, the levels or the columns only permutes them.
"""

import jax.numpy as jnp
from jax import Array

from jglmm.core import solvers
from jglmm.core.covariances import covariance
from jglmm.core.covariances.terms.reduced_rank import ReducedRank, components
from jglmm.core.likelihoods import moments
from jglmm.core.likelihoods.rows import rows_of
from jglmm.core.numerics import blocks
from jglmm.core.problem import Point, Problem

# The components beyond a term's rank that a start may draw on.
SPARE = 4


def _correlations(problem: Problem) -> Array:
    """(K, K): those over the levels of the residuals' regressions on each column, on the link's scale."""
    layout, size, counted = problem.layout, len(problem.Z), (problem.weights > 0).astype(float)
    zero = Point(jnp.zeros(len(problem.X)), jnp.eye(size), jnp.zeros(problem.dispersions + problem.shapes))
    rows = rows_of(problem, zero)
    residual = jnp.atleast_2d(rows.first_predictor() - rows.predictor(jnp.zeros(layout.size)))[0]
    residual = jnp.where(jnp.isfinite(residual), residual, 0.0)
    residual -= moments.least_squares(problem, residual, counted)[0] @ problem.X
    loads = solvers.project(layout, problem.Z, residual[None], counted)
    lengths = solvers.project(layout, problem.Z**2, counted[None])
    estimates = loads / jnp.sqrt(lengths + 1e-100)
    # No reduced-rank term has a level prior, so any values of those serve.
    products = solvers.outer_sum(layout.at(jnp.zeros(layout.prior_count)), estimates, estimates)
    spread = jnp.sqrt(blocks.diagonal(products) + 1e-12 * products.trace() + 1e-100)
    return (products / jnp.outer(spread, spread)).at[jnp.diag_indices(size)].set(1.0)


def principal_start(
    problem: Problem, theta: Array, usual: Array, given: Point | None, restart: Array | None
) -> Array:
    """θ with the loadings of each reduced-rank term along the leading components, at the sizes that they
    have in `usual`, unless a covariance is `given`. A `restart` that is not NaN mixes the components: its
    rows are theirs, and its columns the factors."""
    correlations = _correlations(problem)
    for at in covariance.placed(problem.terms):
        if not isinstance(term := at.term, ReducedRank):
            continue
        count, own = min(term.rank + SPARE, term.width), term.loadings(usual[at.theta])
        mixture = jnp.eye(count, term.rank)
        kept = jnp.array(False) if given is None else ~jnp.isnan(at.block(given.covariance)).any()
        if restart is not None:
            wanted = term.loadings(restart[at.theta])[:count]
            mixture, kept = jnp.where(jnp.isnan(wanted), mixture, wanted), kept & jnp.isnan(wanted).all()
        sizes = jnp.sqrt((own**2).sum(1, keepdims=True))
        loadings = jnp.where(kept, own, sizes * components(at.block(correlations), count) @ mixture)
        theta = theta.at[at.theta].set(loadings.ravel())
    return theta
