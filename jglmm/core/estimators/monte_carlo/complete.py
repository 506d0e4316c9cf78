"""The part of EM's Q that holds β and δ: the rows' log-density, given draws of the effects themselves."""

import jax
import jax.numpy as jnp
from jax import Array

from jglmm.core.covariances import covariance
from jglmm.core.likelihoods import modes
from jglmm.core.likelihoods.laplace import along, row_normalisers
from jglmm.core.problem import Problem, weighted_gram


def no_expansion(problem: Problem) -> Array:
    return jnp.zeros((6 if problem.dispersions else 3, len(problem.weights)))


def expansion(problem: Problem, dispersion: Array, eta: Array) -> Array:
    """Each row's mean log-density over the (draws, rows) predictors, and its two derivatives in η. With a
    dispersion, then those in its log: the first, the mixed one and the second."""
    zero = jnp.zeros(eta.shape[1])

    def density(shift: Array, change: Array) -> Array:
        own = dispersion * jnp.exp(change) if problem.dispersions else dispersion
        kernels = jax.vmap(lambda eta: modes.kernel(problem, own, eta + shift))(eta).mean(0)
        return kernels + row_normalisers(problem, own) if problem.dispersions else kernels

    def by_eta(shift: Array, change: Array) -> Array:
        return along(lambda shift: density(shift, change), shift)

    def by_log(change: Array) -> Array:
        return along(lambda change: density(zero, change), change)

    parts = [density(zero, zero), by_eta(zero, zero), along(lambda shift: by_eta(shift, zero), zero)]
    if problem.dispersions:
        parts += [by_log(zero), along(lambda change: by_eta(zero, change), zero), along(by_log, zero)]
    return jnp.stack(parts)


def quadratic(problem: Problem, rows: Array) -> tuple[Array, Array, Array]:
    """Minus the sum of an `expansion`, with its gradient and Hessian in β, θ and δ. Those in θ are zero."""
    X, thetas = problem.X, covariance.count(problem.terms)
    gradient, hessian = jnp.pad(X @ rows[1], (0, thetas)), jnp.pad(weighted_gram(X, rows[2]), (0, thetas))
    if problem.dispersions:
        D = problem.dispersion_columns
        mixed = jnp.pad((X * rows[4]) @ D.T, ((0, thetas), (0, 0)))
        gradient = jnp.concatenate([gradient, D @ rows[3]])
        hessian = jnp.block([[hessian, mixed], [mixed.T, weighted_gram(D, rows[5])]])
    return -rows[0].sum(), -gradient, -hessian
