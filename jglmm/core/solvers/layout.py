"""The index arrays that describe Henderson's system for one design.

The factors are put in elimination order. First comes the *chain*: each of its factors is nested
in the next, so each is eliminated in independent blocks, without fill. What remains is the
*complement*. One factor is a chain of one; nested factors are a longer chain; crossed factors
leave a complement, which is solved as one dense matrix or by conjugate gradients. A factor whose
levels are related must be in a dense complement, which may leave the chain empty.

A vector of effects has shape (m, size) for m right-hand sides. It holds each factor in turn, as a
flattened (width, levels) array.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jglmm.core.numerics.pytree import Leaf, pytree, static
from jglmm.core.solvers.border import Border
from jglmm.core.solvers.known import Known


class Shape(NamedTuple):
    """A factor's number of effects a level, and of levels (padding included)."""

    width: int
    levels: int

    @property
    def size(self) -> int:
        return self.width * self.levels


def spans(sizes: Sequence[int]) -> list[slice]:
    """Consecutive slices of the given sizes."""
    return [slice(end - size, end) for size, end in zip(sizes, itertools.accumulate(sizes), strict=True)]


def split(shapes: Sequence[Shape], effects: Array) -> list[Array]:
    """Cut (..., size) into one (..., width, levels) array a factor."""
    places = spans([shape.size for shape in shapes])
    return [effects[..., at].reshape(*effects.shape[:-1], *s) for s, at in zip(shapes, places, strict=True)]


def join(parts: Sequence[Array], count: int) -> Array:
    """The inverse of `split`, for `count` right-hand sides."""
    flat = [part.reshape(count, part.shape[-2] * part.shape[-1]) for part in parts]
    return jnp.concatenate(flat, axis=1) if flat else jnp.zeros((count, 0))


@pytree
class Stage:
    """One factor of the chain.

    `parent` maps its levels to those of the next factor and `lift` its border's entries to the
    next border's; both are None for the last. `border` is None without a complement.
    """

    parent: Leaf | None
    border: Border | None
    lift: Leaf | None


@pytree
class Complement:
    """Where each row falls in the complement, which has c columns of Z a row.

    column: (c, rows), the row's columns. entry: (c, rows), its entries in the first border, if any.
    The remaining fields belong to the iterative solver, which lists the cells of Z'WZ that occur:
    place (c, c, rows) is the cell of each product, and `left` and `right` are the cells' columns.
    """

    column: Leaf
    entry: Leaf
    place: Leaf = None
    left: Leaf = None
    right: Leaf = None
    probes: Leaf = None


@pytree
class Layout:
    """The rows in working order, and the factors in elimination order.

    Rows form a (shards, tile, tiles) grid, flattened. All rows of a tile share a level of the first
    factor, and summing a tile first is several times faster than scattering its rows. A shard holds
    an equal run of those levels, and `level` numbers each tile's level within its shard.
    `known` is empty, or has for each factor the covariance among its levels or None.
    """

    level: Leaf
    stages: tuple[Stage, ...]
    complement: Complement | None
    shapes: tuple[Shape, ...] = static()
    tile: int = static()
    shards: int = static(default=1)
    known: tuple[Known | None, ...] = ()

    @property
    def relations(self) -> tuple[Known | None, ...]:
        return self.known or (None,) * len(self.shapes)

    @property
    def rounding(self) -> Array | float:
        """What the known matrices may cost a log-determinant in accuracy."""
        return sum((known.rounding for known in self.known if known is not None), 0.0)

    @property
    def chain_shapes(self) -> tuple[Shape, ...]:
        return self.shapes[: len(self.stages)]

    @property
    def complement_shapes(self) -> tuple[Shape, ...]:
        return self.shapes[len(self.stages) :]

    @property
    def chain_width(self) -> int:
        return sum(shape.width for shape in self.chain_shapes)

    @property
    def complement_size(self) -> int:
        return sum(shape.size for shape in self.complement_shapes)

    @property
    def size(self) -> int:
        return sum(shape.size for shape in self.shapes)

    @property
    def iterative(self) -> bool:
        return self.complement is not None and self.complement.probes is not None

    @property
    def columns(self) -> list[slice]:
        """Each factor's rows of Z, and so its block of the covariance matrix."""
        return spans([shape.width for shape in self.shapes])


class Gram(NamedTuple):
    """A symmetric matrix on the pattern of Z'WZ; K is the chain's width.

    front: (K, K, levels), the chain's columns, by level of its first factor.
    border: (K, *entries), the chain against the complement.
    corner: the complement against itself, flat.
    """

    front: Array
    border: Array | None
    corner: Array | None


def own_blocks(layout: Layout, corner: Array) -> list[Array]:
    """The (width, width, levels) blocks of single levels, with which a listed corner begins."""
    shapes = layout.complement_shapes
    parts = split([Shape(shape.width**2, shape.levels) for shape in shapes], corner)
    return [part.reshape(shape.width, *shape) for shape, part in zip(shapes, parts, strict=True)]
