"""A design as the engine sees it: columns whitened, rows in working order."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jglmm.core.covariances.correlation import Correlation
from jglmm.core.covariances.covariance import Widths
from jglmm.core.families.distribution import Distribution
from jglmm.core.families.stack import Stack
from jglmm.core.numerics.chunks import accumulate
from jglmm.core.numerics.pytree import Leaf, pytree, static
from jglmm.core.solvers import Layout


@pytree
class Residuals:
    """How the rows vary beyond one common dispersion.

    The log dispersion is `known` + γ'D. D is (columns, rows) with orthogonal rows of mean square one, or
    None for the family's own single dispersion; the user's coefficients are `basis @ γ`.
    member: each row's response, where the families of stacked responses differ.
    """

    D: Leaf | None = None
    basis: Leaf = None
    inverse_basis: Leaf = None
    known: Leaf = None
    correlation: Correlation | None = None
    member: Leaf | None = None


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
    residuals: Residuals | None = None

    @property
    def family(self) -> Distribution:
        """The distribution, ready to be evaluated on all rows."""
        if isinstance(self.distribution, Stack) and self.residuals is not None:
            return self.distribution.on_rows(self.residuals.member)
        return self.distribution

    @property
    def profiled(self) -> bool:
        """Whether the model is linear with one free residual variance, to which Σ is then relative."""
        return self.distribution.linear and self.residuals is None

    @property
    def correlation(self) -> Correlation | None:
        return None if self.residuals is None else self.residuals.correlation

    @property
    def dispersion_columns(self) -> Array:
        """D, also where there is one dispersion or none."""
        if self.residuals is None or self.residuals.D is None:
            return jnp.ones((int(self.distribution.has_dispersion), len(self.weights)))
        return self.residuals.D

    @property
    def dispersions(self) -> int:
        """The number of coefficients of the log dispersion."""
        if self.residuals is None or self.residuals.D is None:
            return int(self.distribution.has_dispersion)
        return len(self.residuals.D)

    def dispersion(self, delta: Array) -> Array:
        """The dispersion at `Point.log_dispersion`: a number, or one for each row."""
        gamma = delta[: self.dispersions]
        if self.residuals is None or self.residuals.D is None:
            return jnp.exp(gamma.sum())
        if not len(gamma):
            return jnp.exp(self.residuals.known)
        return jnp.exp(self.residuals.known + gamma @ self.residuals.D)

    def on_dispersion_columns(self, values: Array) -> Array:
        """The coefficients that best give these values to the rows' log dispersions."""
        return self.dispersion_columns @ ((self.weights > 0) * values) / self.rows

    def user_delta(self, delta: Array) -> Array:
        """`Point.log_dispersion` with the coefficients of the user's columns."""
        if self.residuals is None or self.residuals.D is None:
            return delta
        return delta.at[: self.dispersions].set(self.residuals.basis @ delta[: self.dispersions])

    @property
    def log_volume(self) -> Array:
        """What whitening X adds to log|X'V⁻¹X|."""
        return jnp.log(jnp.where(self.used, jnp.diagonal(self.x_basis) ** 2, 1.0)).sum()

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
    """The parameters in the problem's units.

    log_dispersion: δ, which is one entry or none; or under `Residuals` γ and then the correlation's κ.
    """

    beta: Array
    covariance: Array
    log_dispersion: Array

    @property
    def dispersion(self) -> Array:
        """For a problem without `Residuals`."""
        return jnp.exp(self.log_dispersion.sum())


def weighted_gram(X: Array, weights: Array) -> Array:
    """X W X', for X as (columns, rows)."""
    return accumulate(lambda total, X, weights: total + (X * weights) @ X.T, (len(X), len(X)), X, weights)
