"""A design as the engine sees it: columns whitened, rows in working order."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jglmm.core.chunks import accumulate
from jglmm.core.covariance import Widths
from jglmm.core.distribution import Distribution
from jglmm.core.pytree import Leaf, pytree, static
from jglmm.core.solvers import Layout


@pytree
class Problem:
    """All that a compiled fit reads. It holds no names, so designs of one shape share a program.

    y, weights, offset, trials: (rows,). Padding rows have weight zero.
    X: (columns, rows), orthogonal; the user's coefficients are `x_basis @ beta`. A column of padding
        is zero in both.
    Z: (K, rows), orthogonal within each term; the user's effects are `z_basis @ b`.
    generators: what θ means to `laplace`, if not the symmetric root; see `covariance.from_theta`.
    """

    y: Leaf
    X: Leaf
    Z: Leaf
    weights: Leaf
    offset: Leaf | None
    trials: Leaf | None
    x_basis: Leaf
    z_basis: Leaf
    layout: Layout
    distribution: Distribution = static()
    widths: Widths = static()
    generators: Array | None = None

    @property
    def used(self) -> Array:
        """Which columns of X are real."""
        return jnp.diagonal(self.x_basis) != 0

    @property
    def rows(self) -> Array:
        """The number of rows that count."""
        return (self.weights > 0).sum(dtype=float)

    def with_offset(self, values: Array) -> Array:
        return values if self.offset is None else values + self.offset

    def without_offset(self, values: Array) -> Array:
        return values if self.offset is None else values - self.offset


class Point(NamedTuple):
    """The parameters in the problem's units. `log_dispersion` has one entry, or none."""

    beta: Array
    covariance: Array
    log_dispersion: Array

    @property
    def dispersion(self) -> Array:
        return jnp.exp(self.log_dispersion.sum())


def weighted_gram(X: Array, weights: Array) -> Array:
    """X W X', for X as (columns, rows)."""
    return accumulate(lambda total, X, weights: total + (X * weights) @ X.T, (len(X), len(X)), X, weights)
