"""A known covariance of the residuals, which falls into independent blocks of rows."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jglmm.core.covariances.residuals.base import Correlation
from jglmm.core.numerics import cholesky
from jglmm.core.numerics.indexing import gather
from jglmm.core.numerics.pytree import Leaf, pytree, static
from jglmm.core.solvers import Layout
from jglmm.core.solvers.mixing import Pairs, mixed
from jglmm.errors import InputError


@pytree
class Blocks:
    """Blocks of similar size, padded to one with rows of the identity.

    rows: (blocks, size), the working rows; padding has the number of rows, which stands for a zero.
    matrix: (blocks, size, size), their correlations LL'. inverse_root: L⁻¹.
    """

    rows: Leaf
    matrix: Leaf
    inverse_root: Leaf

    def of(self, values: Array) -> Array:
        """(..., blocks, size) from (..., rows)."""
        return gather(jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, 1)]), self.rows)

    def without(self, absent: Array) -> "Blocks":
        """With these rows cut off from the others."""
        cut = self.of(absent)
        matrix = jnp.where(cut[:, None] | cut[..., None], jnp.eye(cut.shape[1]), self.matrix)
        return Blocks(self.rows, matrix, jax.vmap(cholesky.inverse_root)(matrix))


def _precisions(blocks: Sequence[Blocks]) -> Array:
    return jnp.concatenate([(own.inverse_root.mT @ own.inverse_root).ravel() for own in blocks])


@pytree
class BlockFilter:
    """`sd` is 1 for a row that is not `present`. The other fields are those of `KnownCovariance`."""

    blocks: tuple[Blocks, ...]
    slot: Leaf
    sd: Leaf
    present: Leaf
    pairs: Pairs | None
    precision: Leaf

    @property
    def log_determinant(self) -> Array:
        pivots = (jnp.diagonal(own.inverse_root, axis1=1, axis2=2) for own in self.blocks)
        return 2 * (jnp.log(self.sd).sum() - sum(jnp.log(own).sum() for own in pivots))

    def _times(self, matrices: Sequence[Array], values: Array, indices: str = "bij") -> Array:
        lead, values = values.shape[:-1], values * self.present
        parts = [
            jnp.einsum(f"{indices},...bj->...bi", matrix, own.of(values)).reshape(*lead, own.rows.size)
            for own, matrix in zip(self.blocks, matrices, strict=True)
        ]
        return self.present * gather(jnp.concatenate(parts, -1), self.slot)

    def whiten(self, values: Array) -> Array:
        return self._times([own.inverse_root for own in self.blocks], values / self.sd)

    def adjoint(self, values: Array) -> Array:
        return self._times([own.inverse_root for own in self.blocks], values, "bji") / self.sd

    def colour(self, values: Array) -> Array:
        return self.sd * self._times([own.matrix for own in self.blocks], self.sd * self.adjoint(values))

    def across(self, layout: Layout, Z: Array) -> tuple[Layout, Array]:
        if self.pairs is None:
            return layout, self.whiten(Z)
        sizes = gather(self.sd, self.pairs.left) * gather(self.sd, self.pairs.right)
        return mixed(layout, self, self.pairs, self.precision / sizes), Z


@pytree
class KnownCovariance(Correlation):
    """It has no parameters, and unlike the other kinds a diagonal of its own.

    slot: each row's place among the rows of all blocks. sd: the root of its variance.
    member: whether a row is in a block. complete: the promise that no such row gets weight zero, which
        spares the program the factoring of blocks. If it is broken, the results are NaN.
    pairs, precision: if a factor changes within a block, the entries of the correlations' inverse.
    """

    blocks: tuple[Blocks, ...]
    slot: Leaf
    sd: Leaf
    member: Leaf
    pairs: Pairs | None
    precision: Leaf | None
    complete: bool = static()

    @property
    def count(self) -> int:
        return 0

    def standardised(self, weights: Array) -> Array:
        return weights / self.sd**2

    def filter(self, present: Array, kappa: Array) -> BlockFilter:
        def factor_again() -> tuple[tuple[Blocks, ...], Array | None]:
            blocks = tuple(own.without(~present) for own in self.blocks)
            return blocks, None if self.pairs is None else self.pairs.take(_precisions(blocks))

        found, gaps = (self.blocks, self.precision), (self.member & ~present).any()
        if not self.complete:
            found = lax.cond(gaps, factor_again, lambda: found)
        sd = jnp.where(present, self.sd, jnp.where(gaps & self.complete, jnp.nan, 1.0))
        blocks, sd, precision = lax.stop_gradient((found[0], sd, found[1]))
        return BlockFilter(blocks, self.slot, sd, present, self.pairs, precision)

    def first(self, residual: Array, present: Array) -> Array:
        return jnp.zeros(0)

    def kappa(self, value: Any) -> Array:
        if value is not None and not (isinstance(value, float) and value != value):
            raise InputError("The residuals of this design have a known covariance. Leave correlation out.")
        return jnp.zeros(0)
