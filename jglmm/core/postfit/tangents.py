"""The map from θ to Σ of a structured term, for the host's tests and profiles."""

import jax
import jax.numpy as jnp
from jax import Array

from jglmm.core.covariances.terms.base import TermCovariance
from jglmm.core.covariances.terms.correlated import Correlated


def located(term: TermCovariance, matrix: Array) -> Array:
    return term.theta(matrix)


def around(term: TermCovariance, theta: Array, unit: Array) -> tuple[Array, Array, Array]:
    """A root of Σ, the scales of θ, and a θ nearby from which a search can start."""
    return term.root(theta), term.scales(term.matrix(theta), unit), term.inside(theta, unit)


def correlations(term: Correlated, angles: Array) -> tuple[Array, Array]:
    """With their derivatives."""
    return term.correlations(angles), jax.jacfwd(term.correlations)(angles)


def tangents(term: TermCovariance, matrices: Array, units: Array) -> tuple[Array, Array, Array, Array]:
    """For each of a stack of Σ: θ, its scales, and the first and second derivatives of Σ along each scale."""

    def one(matrix: Array, unit: Array) -> tuple[Array, Array, Array, Array]:
        theta, scales = term.theta(matrix), term.scales(matrix, unit)

        def along(move: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda theta: jax.jvp(term.matrix, (theta,), (move,))[1], (theta,), (move,))

        return theta, scales, *jax.vmap(along)(jnp.diag(scales))

    return jax.vmap(one)(matrices, units)


def bends(term: TermCovariance, thetas: Array, slopes: Array) -> Array:
    """The curvature that the map adds to a function with these gradients in Σ."""
    return jax.vmap(term.pull_back)(thetas, slopes)[1]
