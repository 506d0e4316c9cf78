"""The map from θ to Σ of a structured term, around each of a stack of estimates."""

import jax
import jax.numpy as jnp
from jax import Array

from jglmm.core.covariances.terms.base import TermCovariance


def tangents(term: TermCovariance, matrices: Array, units: Array) -> tuple[Array, Array, Array, Array]:
    """θ and its scales; and the first and second derivatives of Σ along each scale, as (parameters, k, k)."""

    def around(matrix: Array, unit: Array) -> tuple[Array, Array, Array, Array]:
        theta, scales = term.theta(matrix), term.scales(matrix, unit)

        def along(move: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda theta: jax.jvp(term.matrix, (theta,), (move,))[1], (theta,), (move,))

        return theta, scales, *jax.vmap(along)(jnp.diag(scales))

    return jax.vmap(around)(matrices, units)


def bends(term: TermCovariance, thetas: Array, slopes: Array) -> Array:
    """The curvature that the map adds to a function with these gradients in Σ."""
    return jax.vmap(term.pull_back)(thetas, slopes)[1]
