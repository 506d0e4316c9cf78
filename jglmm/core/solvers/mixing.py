"""Products with AZ, where A makes the rows of each block independent by mixing all of them.

Such a row has the columns of its whole block, so AZ is not formed. The chain's factors keep their level
within a block, and the complement needs only the entries of the precision A'A for the pairs of its rows.
"""

import dataclasses
import math
from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core.numerics.indexing import gather, scatter
from jglmm.core.numerics.pytree import Leaf, pytree
from jglmm.core.solvers import rows
from jglmm.core.solvers.layout import Gram, Layout
from jglmm.core.solvers.planning.ordering import Index, bucket, extend


class Whitening(Protocol):
    """A and A' on the last axis. Both give zero to a row that does not count."""

    def whiten(self, values: Array) -> Array: ...
    def adjoint(self, values: Array) -> Array: ...


@pytree
class Pairs:
    """The ordered pairs of working rows that share a block.

    place: (c, c, pairs), the cell of the corner for each column of the one row with each of the other.
    entry: where the pair's precision stands in an array of the caller's. Padding has -1.
    """

    left: Leaf
    right: Leaf
    place: Leaf
    entry: Leaf

    @classmethod
    def of(cls, layout: Layout, left: Index, right: Index, entry: Index) -> "Pairs":
        """On the host."""
        assert layout.complement is not None
        size, column = bucket(len(left), 256), np.asarray(layout.complement.column)
        left, right = (extend(own.astype(np.int32), size, own[0]) for own in (left, right))
        place = layout.complement.locate(layout, column[:, None, left], column[None, :, right])
        return cls(left, right, place, extend(entry.astype(np.int32), size, -1))

    def take(self, values: Array) -> Array:
        """Each pair's entry."""
        return (self.entry >= 0) * gather(values, jnp.maximum(self.entry, 0))


@pytree
class Mixed:
    """What `rows` does for a layout that holds this, given the unfiltered Z. The weights of the filtered rows
    must be 1, or 0 where a row does not count."""

    whitening: Whitening
    pairs: Pairs
    precision: Leaf

    def _parts(self, layout: Layout, Z: Array) -> tuple[Array, Array, Array, Array]:
        """The chain's columns, the precision times those, the other columns, and their terms by pair."""
        chain, rest = Z[: layout.chain_width], Z[layout.chain_width :]
        weighted = self.whitening.adjoint(self.whitening.whiten(chain)) if len(chain) else chain
        left, right = gather(rest, self.pairs.left), gather(rest, self.pairs.right)
        return chain, weighted, rest, left[:, None] * (right * self.precision)

    def assemble(self, layout: Layout, Z: Array) -> Gram:
        assert layout.complement is not None
        chain, weighted, rest, products = self._parts(layout, Z)
        corner = scatter(products.ravel(), self.pairs.place.ravel(), layout.complement.places(layout)[1])
        if not layout.stages:
            return Gram(jnp.zeros((0, 0, 0)), None, corner)
        pattern = layout.stages[0].border
        assert pattern is not None
        across = (weighted[:, None] * rest).reshape(len(chain), -1)
        border = scatter(across, layout.complement.entry.ravel(), math.prod(pattern.shape))
        front = rows.sum_by_level(layout, chain[:, None] * weighted)
        return Gram(front, border.reshape(len(chain), *pattern.shape), corner)

    def leverage(self, layout: Layout, Z: Array, selected: Gram) -> Array:
        """Values with the leverages' sum in each block, which is all that they have in common with them."""
        assert layout.complement is not None
        assert selected.corner is not None
        chain, weighted, rest, products = self._parts(layout, Z)
        by_pair = (gather(selected.corner, self.pairs.place) * products).sum((0, 1))
        total = scatter(by_pair, self.pairs.left, Z.shape[1])
        if selected.border is None:
            return total
        border = gather(selected.border.reshape(len(chain), -1), layout.complement.entry)
        inner = (rows.spread_to_rows(layout, selected.front) * chain).sum(1) + 2 * (border * rest).sum(1)
        return total + (weighted * inner).sum(0)

    def project(self, layout: Layout, Z: Array, values: Array) -> Array:
        return rows.project(dataclasses.replace(layout, mixing=None), Z, self.whitening.adjoint(values))

    def expand(self, layout: Layout, Z: Array, effects: Array) -> Array:
        return self.whitening.whiten(rows.expand(dataclasses.replace(layout, mixing=None), Z, effects))


def mixed(layout: Layout, whitening: Whitening, pairs: Pairs, precision: Array) -> Layout:
    """The layout whose products go through a filter A, given the entries of A'A for the pairs."""
    return dataclasses.replace(layout, mixing=Mixed(whitening, pairs, precision))
