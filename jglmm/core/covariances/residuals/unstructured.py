"""An unstructured correlation: each pair of visits has its own, which is tanh of its entry of κ.

The rows are set out on a grid of visits by series. A visit that a series lacks is independent of its others,
so that one factorisation of a stack of matrices serves every pattern of missing visits.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core.covariances.residuals.base import Correlation, with_levels_of
from jglmm.core.numerics import blocks
from jglmm.core.numerics.indexing import gather
from jglmm.core.numerics.pytree import Leaf, pytree, static
from jglmm.core.solvers import Layout
from jglmm.errors import InputError

# A correlation matrix with an eigenvalue below this is singular.
SINGULAR = 1e-7
# The shares of the identity that a start may be given, to make it positive definite.
_SHRINKAGES = np.array([1e-5, 1e-3, 0.01, 0.03, 0.1, 0.2, 0.4, 0.7, 1.0])


def pair_places(visits: int) -> np.ndarray:
    """For each entry of a matrix, one more than the place of its pair in κ; zero on the diagonal."""
    places = np.zeros((visits, visits), np.int32)
    places[np.triu_indices(visits, 1)] = np.arange(1, visits * (visits - 1) // 2 + 1)
    return places + places.T


def _is_definite(matrices: Array) -> Array:
    return jnp.isfinite(jnp.log(blocks.eliminate(matrices, matrices[:, :0])[2]).sum(0))


class Triangles(NamedTuple):
    """Each series' Cholesky factor and its inverse, as (visits, visits, series)."""

    grid: "Unstructured"
    root: Array
    inverse: Array
    log_determinant: Array

    def _times(self, matrices: Array, values: Array) -> Array:
        if not values.size:
            return values
        flat = values.reshape(-1, values.shape[-1])
        product = self.grid.on_rows(blocks.apply(matrices, self.grid.on_grid(flat)))
        return jnp.where(self.grid.slot < 0, values, product.reshape(values.shape))

    def whiten(self, values: Array) -> Array:
        return self._times(self.inverse, values)

    def colour(self, values: Array) -> Array:
        return self._times(self.root, values)

    def across(self, layout: Layout, Z: Array) -> tuple[Layout, Array]:
        """A row gets the complement's columns of every visit of its series."""
        grid = self.grid
        if not grid.crossed:
            return layout, self.whiten(Z)
        slot, series = jnp.maximum(grid.slot, 0), grid.row.shape[1]
        others = gather(jnp.asarray(grid.row), slot % series)
        others = jnp.where(others < 0, np.arange(len(slot)), others)
        shares = grid.on_rows(blocks.transposed(self.inverse))
        shares = jnp.where(grid.slot < 0, np.eye(grid.visits, 1), shares)
        chain, rest = Z[: layout.chain_width], Z[layout.chain_width :]
        mixed = (shares * gather(rest, others)).swapaxes(0, 1).reshape(-1, len(slot))
        return with_levels_of(layout, list(others)), jnp.concatenate([self.whiten(chain), mixed])


@pytree
class Unstructured(Correlation):
    """κ has the pairs in the order of `np.triu_indices`.

    row: (visits, series), each one's row, or -1. slot: each row's flat place in that grid, or -1.
    crossed: whether a factor changes its level within a series.
    copies: how many series of the data each one stands for in the determinant, if not just itself.
    condensed: a smaller problem with the same likelihood; see `likelihoods.linear.patterns`.
    """

    row: Leaf
    slot: Leaf
    crossed: bool = static()
    copies: Leaf | None = None
    condensed: Any = None

    @property
    def visits(self) -> int:
        return self.row.shape[-2]

    @property
    def count(self) -> int:
        return self.visits * (self.visits - 1) // 2

    def on_grid(self, values: Array) -> Array:
        return jnp.where(self.row < 0, 0.0, gather(values, jnp.maximum(self.row, 0)))

    def on_rows(self, values: Array) -> Array:
        return gather(values.reshape(*values.shape[:-2], -1), jnp.maximum(self.slot, 0))

    def matrix(self, kappa: Array) -> Array:
        return jnp.append(1.0, jnp.tanh(kappa))[pair_places(self.visits)]

    def _pairs(self, matrix: Array) -> Array:
        return matrix[np.triu_indices(self.visits, 1)]

    def filter(self, present: Array, kappa: Array) -> Triangles:
        seen, eye = self.on_grid(present.astype(float)), blocks.identity(self.visits)
        matrices = (self.matrix(kappa)[:, :, None] - eye) * seen * seen[:, None] + eye
        upper, inverse, pivots = blocks.eliminate(matrices, eye)
        logs = 2 * jnp.log(pivots).sum(0)
        total = logs.sum() if self.copies is None else logs @ self.copies
        return Triangles(self, blocks.transposed(upper) * np.tri(self.visits)[:, :, None], inverse, total)

    def changes(self, present: Array, kappa: Array, values: Array) -> Array:
        first, second = np.triu_indices(self.visits, 1)
        own, eye = self.on_grid(present * values), jnp.eye(self.visits)[:, :, None]
        swapped = eye[first] * own[second][:, None] + eye[second] * own[first][:, None]
        return self.on_rows(swapped) * (present & (self.slot >= 0)) / jnp.cosh(kappa)[:, None] ** 2

    def first(self, residual: Array, present: Array) -> Array:
        """Each pair's correlation in the series that have both, shrunk until the matrix is definite."""
        own, seen = self.on_grid(present * residual), self.on_grid(present.astype(float))
        squares, eye = own**2 @ seen.T + 1e-150, blocks.identity(self.visits)
        shrunk = (own @ own.T / jnp.sqrt(squares * squares.T))[:, :, None] * (1 - eye) * (1 - _SHRINKAGES)
        definite = _is_definite(shrunk + eye * (1 - _SHRINKAGES / 2))
        return jnp.arctanh(self._pairs(shrunk[:, :, jnp.argmax(definite)]))

    def kappa(self, value: Any) -> Array:
        value, shape = jnp.asarray(0.0 if value is None else value, float), (self.visits, self.visits)
        if value.shape not in ((), shape):
            raise InputError(f"The correlation must be a number or a {self.visits} x {self.visits} matrix.")
        return jnp.arctanh(self._pairs(jnp.broadcast_to(value, shape)))

    def flatness(self, kappa: Array, gradient: Array) -> Array:
        return jnp.zeros_like(kappa)

    def settled(self, kappa: Array) -> tuple[Array, Array]:
        return kappa, ~_is_definite((self.matrix(kappa) - SINGULAR * np.eye(self.visits))[:, :, None])[0]

    def from_partial(self, partial: Array) -> Array:
        """κ from Fisher's z of each pair's partial correlation given the visits before both. Any such
        values make a positive definite matrix."""
        z = jnp.append(0.0, partial)[np.tril(pair_places(self.visits))]
        left = jnp.exp(-jnp.log(jnp.cosh(z)) @ np.tri(self.visits, k=-1).T)
        root = (jnp.tanh(z) + np.eye(self.visits)) * left
        return jnp.arctanh(self._pairs(root @ root.T))

    def to_partial(self, kappa: Array) -> Array:
        """The inverse of `from_partial`."""
        upper = blocks.eliminate(self.matrix(kappa), jnp.zeros((self.visits, 0)))[0] * np.tri(self.visits).T
        later = np.tri(self.visits, k=-1).T @ upper**2
        return jnp.arcsinh(self._pairs(upper) / jnp.sqrt(self._pairs(later)))
