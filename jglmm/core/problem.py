"""A design as the engine sees it: columns whitened, rows in working order."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jglmm.core import solvers
from jglmm.core.covariances import covariance
from jglmm.core.covariances.covariance import Terms, Widths
from jglmm.core.covariances.residuals.base import Correlation
from jglmm.core.families.distribution import Distribution
from jglmm.core.families.stack import Stack
from jglmm.core.numerics import blocks
from jglmm.core.numerics.chunks import LONG, accumulate, for_cache
from jglmm.core.numerics.pytree import Leaf, pytree, static
from jglmm.core.solvers import Layout

# Up to this many long columns, products with one at a time are faster than a product of matrices.
_NARROW = 8


class Point(NamedTuple):
    """The parameters in the problem's units.

    log_dispersion: δ: the coefficients γ of the log dispersion, the family's shapes, unconstrained, the
        level priors' parameters, and then
        the correlation's κ if there is one.
    """

    beta: Array
    covariance: Array
    log_dispersion: Array

    @property
    def dispersion(self) -> Array:
        """Where the family has its own single one, and the rows are independent."""
        return jnp.exp(self.log_dispersion.sum())


class Owners(NamedTuple):
    """The predictor that each row of X and of Z belongs to, as an index of the family's `predictors`. Those
    of Z are in working order, and those of X may leave out its padding."""

    X: tuple[int, ...]
    Z: tuple[int, ...]


@pytree
class Residuals:
    """How the rows vary beyond one common dispersion; by default they do not.

    The log dispersion is `known` + γ'D. D is (columns, rows) with orthogonal rows of mean square one, or
    None for the family's own single dispersion; the user's coefficients are `basis @ γ`.
    member: each row's response, where the families of stacked responses differ.
    omitted: in a condensed problem, what the rows left out add to log|R|: a constant, then its slopes in γ.
    """

    D: Leaf | None = None
    basis: Leaf = None
    inverse_basis: Leaf = None
    known: Leaf = None
    correlation: Correlation | None = None
    member: Leaf | None = None
    omitted: Leaf | None = None

    @property
    def structured(self) -> bool:
        return self.D is not None or self.correlation is not None

    @property
    def known_matrix(self) -> bool:
        return self.correlation is not None and not self.correlation.count

    def dispersions(self, family: Distribution) -> int:
        """The number of coefficients of the log dispersion."""
        return int(family.has_dispersion) if self.D is None else self.D.shape[-2]

    def held(self, log_dispersion: Leaf, rows: int) -> "Residuals":
        """With a known log dispersion: one, or one a row."""
        nothing = np.zeros((0, 0))
        return Residuals(np.zeros((0, rows)), nothing, nothing, log_dispersion, self.correlation, self.member)


@pytree
class Problem:
    """All that a compiled fit reads. It holds no names, so designs of one shape share a program.

    y, weights, offset, trials: (rows,). Padding rows have weight zero.
    X: (columns, rows), orthogonal; the user's coefficients are `x_basis @ beta`. A column of padding
        is zero in both. The search for a linear model's maximum needs only well-conditioned columns.
    Z: (K, rows), whitened within each of the `terms`; the user's effects are `z_basis @ b`.
    generators: what θ means to `unpack`, if not the symmetric root; see `covariance.from_theta`.
    owners: None if all columns are the first predictor's. Whitening never mixes the columns of two.
    offsets: (rows,) by name, for predictors after the first, whose own is `offset`.
    covariates: (rows,) by name, which the family reads itself. One may take the place of a shape.
    """

    y: Leaf
    X: Leaf
    Z: Leaf
    weights: Leaf
    x_basis: Leaf
    z_basis: Leaf
    layout: Layout
    distribution: Distribution = static()
    terms: Terms = static()
    offset: Leaf | None = None
    trials: Leaf | None = None
    generators: Array | None = None
    residuals: Residuals = dataclasses.field(default_factory=Residuals)
    owners: Owners | None = static(default=None)
    offsets: dict[str, Leaf] | None = None
    covariates: dict[str, Leaf] | None = None

    @property
    def widths(self) -> Widths:
        return covariance.widths_of(self.terms)

    @property
    def family(self) -> Distribution:
        """The distribution, ready to be evaluated on all rows if it is `plain`."""
        if isinstance(self.distribution, Stack):
            return self.distribution.on_rows(self.residuals.member)
        return self.distribution

    @property
    def plain(self) -> bool:
        """Whether a row's density depends on one predictor and the dispersion alone."""
        family = self.distribution
        return len(family.predictors) == 1 and not (self.shapes or self.covariates or family.named)

    @property
    def shapes(self) -> int:
        """The number of the family's shapes."""
        return len(self.distribution.shapes)

    @property
    def prior_count(self) -> int:
        """The number of the level priors' parameters."""
        return self.layout.prior_count

    @property
    def prior_span(self) -> slice:
        """Where they stand in δ."""
        return slice(start := self.dispersions + self.shapes, start + self.prior_count)

    @property
    def structured(self) -> bool:
        """Whether δ holds more than a linear model can profile out."""
        return self.residuals.structured or bool(self.layout.priors)

    def at(self, delta: Array) -> "Problem":
        """With the level priors bound to their parameters in δ."""
        if not self.layout.priors:
            return self
        return dataclasses.replace(self, layout=self.layout.at(delta[self.prior_span]))

    def bound(self, eta: Array | Sequence[Array], delta: Array) -> Distribution:
        """The family given all but the first of the (predictors, rows) η, δ's shapes and the covariates."""
        if self.plain:
            return self.family
        family = self.distribution
        values = dict(zip(list(family.predictors)[1:], eta[1:], strict=True))
        values |= {shape.name: delta[self.dispersions + i] for i, shape in enumerate(family.shapes)}
        return family.given(**values | (self.covariates or {}))

    @property
    def x_owners(self) -> np.ndarray:
        """(predictors, columns): whether each column of X is each predictor's."""
        return self._owned(self.owners.X if self.owners else (), len(self.X))

    @property
    def z_owners(self) -> np.ndarray:
        """The same for Z."""
        return self._owned(self.owners.Z if self.owners else (), len(self.Z))

    def _owned(self, owners: tuple[int, ...], count: int) -> np.ndarray:
        padded = np.array([*owners, *[0] * (count - len(owners))], int)
        return padded == np.arange(len(self.distribution.predictors))[:, None]

    def fixed_predictors(self, beta: Array) -> Array:
        """(predictors, rows): Xβ and the offsets."""
        first, *further = (self.x_owners * beta) @ self.X
        names, offsets = list(self.distribution.predictors)[1:], self.offsets or {}
        shifted = (eta + offsets[n] if n in offsets else eta for n, eta in zip(names, further, strict=True))
        return jnp.stack([self.with_offset(first), *shifted])

    def predictors(self, beta: Array, effects: Array) -> Array:
        """(predictors, rows): `fixed_predictors` and Zb, for a vector of working effects."""
        owners = tuple(self.z_owners.argmax(0).tolist())
        random = solvers.expand(self.layout, self.Z, effects[None], owners)[0]
        return self.fixed_predictors(beta).at[: len(random)].add(random)

    @property
    def correlation(self) -> Correlation | None:
        return self.residuals.correlation

    @property
    def correlations(self) -> int:
        """The length of κ."""
        return 0 if self.correlation is None else self.correlation.count

    @property
    def dispersion_columns(self) -> Array:
        """D, also where there is one dispersion or none."""
        if self.residuals.D is None:
            return jnp.ones((int(self.distribution.has_dispersion), len(self.weights)))
        return self.residuals.D

    @property
    def dispersions(self) -> int:
        return self.residuals.dispersions(self.distribution)

    @property
    def least_dispersion(self) -> float:
        """The family's bound, which only its own single dispersion is held to."""
        return 0.0 if self.residuals.structured else self.distribution.least_dispersion

    def dispersion(self, delta: Array) -> Array:
        """The dispersion at `Point.log_dispersion`: a number, or one for each row."""
        gamma = delta[: self.dispersions]
        if self.residuals.D is None:
            return jnp.exp(gamma.sum())
        if not len(gamma):
            return jnp.exp(self.residuals.known)
        return jnp.exp(self.residuals.known + gamma @ self.residuals.D)

    def on_dispersion_columns(self, values: Array) -> Array:
        """The coefficients that best give these values to the rows' log dispersions."""
        return self.dispersion_columns @ ((self.weights > 0) * values) / self.rows

    def user_delta(self, delta: Array) -> Array:
        """`Point.log_dispersion` with the coefficients of the user's columns."""
        if self.residuals.D is None:
            return delta
        return delta.at[: self.dispersions].set(self.residuals.basis @ delta[: self.dispersions])

    @property
    def log_volume(self) -> Array:
        """What whitening X adds to log|X'V⁻¹X|."""
        return jnp.log(jnp.where(self.used, blocks.diagonal(self.x_basis) ** 2, 1.0)).sum()

    @property
    def used(self) -> Array:
        """Which columns of X are real."""
        return blocks.diagonal(self.x_basis) != 0

    @property
    def rows(self) -> Array:
        """The number of rows that count."""
        return (self.weights > 0).sum(dtype=float)

    def padding(self, size: int) -> Array:
        """Unit curvature for the columns of X that are padding, among `size` parameters that begin with β."""
        return jnp.diag(jnp.pad(~self.used, (0, size - len(self.X))))

    def unpack(self, x: Array) -> tuple[Array, Point]:
        """θ, and the point that a vector of β, θ and δ stands for."""
        beta, theta, delta = jnp.split(x, np.cumsum([len(self.X), covariance.count(self.terms)]))
        return theta, Point(beta, covariance.from_theta(self.terms, theta, self.generators), delta)

    def with_offset(self, values: Array) -> Array:
        return values if self.offset is None else values + self.offset

    def without_offset(self, values: Array) -> Array:
        return values if self.offset is None else values - self.offset


def weighted_gram(X: Array, weights: Array) -> Array:
    """X W X', for X as (columns, rows)."""
    by_columns = 0 < len(X) <= _NARROW and for_cache(len(weights), LONG)

    def add(total: Array, X: Array, weights: Array) -> Array:
        return total + (
            lax.map(lambda column: X @ column, X * weights) if by_columns else (X * weights) @ X.T
        )

    return accumulate(add, (len(X), len(X)), X, weights)
