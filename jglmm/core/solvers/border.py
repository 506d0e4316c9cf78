"""The coupling between the levels of an eliminated factor and the columns of the complement.

A border's values have shape (k, *entries): a short vector for each pair of a level and a column.
A dense border stores every pair; a sparse one lists those that occur.
"""

import jax.numpy as jnp
from jax import Array

from jglmm.core.numerics import blocks
from jglmm.core.numerics.chunks import by_columns
from jglmm.core.numerics.indexing import gather, scatter
from jglmm.core.numerics.pytree import Leaf, pytree, static


@pytree
class DenseBorder:
    """All pairs, as a (levels, columns) grid; products are matrix products."""

    levels: int = static()
    columns: int = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.levels, self.columns)

    def spread(self, by_level: Array) -> Array:
        """Give each entry the value of its level."""
        return by_level[..., None]

    def outer(self, a: Array, b: Array) -> Array:
        """For each level, the sum of a b' over its entries: (r, c, levels)."""
        return (a[:, None] * b[None]).sum(-1)

    def apply(self, values: Array, vectors: Array) -> Array:
        """B v: (m, columns) to (m, k, levels)."""
        return jnp.einsum("klq,mq->mkl", values, vectors)

    def apply_transposed(self, values: Array, vectors: Array) -> Array:
        """B'v: (m, k, levels) to (m, columns)."""
        return vectors.reshape(vectors.shape[0], -1) @ values.reshape(-1, self.columns)

    def gram(self, values: Array) -> Array:
        """B'B, dense."""
        flat = values.reshape(-1, self.columns)
        return flat.T @ flat

    def times(self, values: Array, matrix: Array) -> tuple[Array, Array]:
        """For a symmetric C, the entries of B C and the diagonal blocks of B C B'."""
        product = values @ matrix
        return product, self.outer(product, values)


@pytree
class Pairs:
    """Every two entries of one level, each two listed once, and their cell in the corner."""

    first: Leaf
    second: Leaf
    place: Leaf


@pytree
class SparseBorder:
    """The pairs that occur. For each column of each factor of the complement in turn, that factor's
    cells follow in the same order; `cells` counts them, a number a factor."""

    level: Leaf
    column: Leaf
    pairs: Pairs | None
    cells: tuple[int, ...] = static()
    levels: int = static()
    columns: int = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.level.shape

    def spread(self, by_level: Array) -> Array:
        return gather(by_level, self.level)

    def outer(self, a: Array, b: Array) -> Array:
        return scatter(a[:, None] * b[None], self.level, self.levels)

    def apply(self, values: Array, vectors: Array) -> Array:
        def product(vectors: Array) -> Array:
            return scatter(values * gather(vectors, self.column)[:, None], self.level, self.levels)

        return by_columns(product, vectors, len(self.level))

    def apply_transposed(self, values: Array, vectors: Array) -> Array:
        def product(vectors: Array) -> Array:
            return scatter(blocks.apply(values[None], self.spread(vectors))[:, 0], self.column, self.columns)

        return by_columns(product, vectors, len(self.level))

    def halves(self, values: Array, cells: int) -> tuple[Array, Array]:
        """B'B as H + H' + D: H in the corner's cells, and the diagonal D."""
        assert self.pairs is not None
        products = blocks.dot(gather(values, self.pairs.first), gather(values, self.pairs.second))
        diagonal = scatter(blocks.dot(values, values), self.column, self.columns)
        return scatter(products, self.pairs.place, cells), diagonal

    def gram(self, values: Array) -> Array:
        half, diagonal = self.halves(values, self.columns**2)
        half = half.reshape(self.columns, self.columns)
        return half + half.T + jnp.diag(diagonal)

    def times(self, values: Array, matrix: Array) -> tuple[Array, Array]:
        return self.times_cells(values, matrix.ravel(), jnp.diagonal(matrix))

    def times_cells(self, values: Array, cells: Array, diagonal: Array) -> tuple[Array, Array]:
        """`times`, for C in the corner's cells."""
        assert self.pairs is not None
        first, second, between = self.pairs.first, self.pairs.second, gather(cells, self.pairs.place)
        own = 0.5 * values * gather(diagonal, self.column)
        forward = own + scatter(gather(values, first) * between, second, self.shape[0])
        backward = own + scatter(gather(values, second) * between, first, self.shape[0])
        # The blocks need only one of the two passes, so a caller that wants no entries pays for one.
        half = self.outer(forward, values)
        return forward + backward, half + blocks.transposed(half)


Border = DenseBorder | SparseBorder
