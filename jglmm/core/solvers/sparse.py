"""The complement as a sparse matrix, S = Λ'AΛ + K, with K the precision among the levels.

The levels of all its factors are numbered one after another as *nodes*. A *cell* is a pair of nodes that a
row, a level of the chain or K ties together. Every node is padded to the widest factor's W effects, so
that a matrix is (W, W, cells) and a vector is (W, nodes), flattened.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jglmm.core.numerics import blocks
from jglmm.core.numerics.blocks import matmul, transposed
from jglmm.core.numerics.chunks import by_columns
from jglmm.core.numerics.indexing import gather, scatter
from jglmm.core.numerics.pytree import Leaf, pytree
from jglmm.core.solvers import frontal
from jglmm.core.solvers.border import Border, SparseBorder
from jglmm.core.solvers.layout import Complement, Layout, Shape, join, spans, split


def _nodes(shapes: Sequence[Shape]) -> list[slice]:
    return spans([shape.levels for shape in shapes])


def _widened(shapes: Sequence[Shape], vectors: Array) -> Array:
    """From (m, size) effects to (m, W, nodes)."""
    width = max(shape.width for shape in shapes)
    parts = [jnp.pad(part, ((0, 0), (0, width - part.shape[1]), (0, 0))) for part in split(shapes, vectors)]
    return jnp.concatenate(parts, axis=2)


def _narrowed(shapes: Sequence[Shape], vectors: Array) -> Array:
    """The inverse of `_widened`."""
    return join(
        [vectors[:, : s.width, at] for s, at in zip(shapes, _nodes(shapes), strict=True)], len(vectors)
    )


class SparseInverse(NamedTuple):
    """C = Λ S⁻¹ Λ' in the cells."""

    cells: Array
    log_determinant: Array
    precision: list[Array]
    by_prior: Array | None

    @property
    def error(self) -> Array:
        return jnp.zeros(())

    def corner(self, layout: Layout) -> Array:
        return self.cells.ravel()

    def variances(self, layout: Layout) -> list[Array]:
        shapes, own = layout.complement_shapes, gather(self.cells, _pattern(layout).own)
        return [own[: s.width, : s.width, at] for s, at in zip(shapes, _nodes(shapes), strict=True)]

    def times(self, layout: Layout, border: Border, values: Array) -> tuple[Array, Array]:
        assert isinstance(border, SparseBorder)
        flat = self.cells.ravel()
        return border.times_cells(values, flat, _pattern(layout).diagonal(layout, flat))


class SparseFactor(NamedTuple):
    """A and S in the cells, the factor of S, each node's Λ, and each factor's Λ⁻¹."""

    schur: Array
    matrix: Array
    fronts: frontal.Fronts
    roots: Array
    inverse_roots: Sequence[Array]

    def multiply(self, layout: Layout, vectors: Array) -> Array:
        shapes = layout.complement_shapes
        return _narrowed(shapes, _pattern(layout).apply(self.schur, _widened(shapes, vectors)))

    def solve(self, layout: Layout, load: Array) -> Array:
        pattern, shapes, fronts = _pattern(layout), layout.complement_shapes, lax.stop_gradient(self.fronts)

        def substitute(_: object, right: Array) -> Array:
            flat = right.reshape(len(right), pattern.order.size)
            return frontal.solve(pattern.order, fronts, flat).reshape(right.shape)

        right = blocks.apply(transposed(self.roots), _widened(shapes, load))
        spherical = lax.custom_linear_solve(
            lambda vectors: pattern.apply(self.matrix, vectors), right, substitute, symmetric=True
        )
        return _narrowed(shapes, blocks.apply(self.roots, spherical))

    def invert(self, layout: Layout) -> SparseInverse:
        pattern, shapes = _pattern(layout), layout.complement_shapes
        inverse = gather(frontal.select(pattern.order, self.fronts), pattern.target)
        left, right = gather(self.roots, pattern.left), gather(self.roots, pattern.right)
        # As for a dense complement, the diagonal blocks of A Λ S⁻¹ are those of (A - ACA) Λ.
        products = matmul(matmul(self.schur, right), transposed(inverse))
        own = scatter(products, pattern.left, len(pattern.own))
        precision = [
            blocks.total(own[: shape.width, : shape.width, at]) @ undo
            for shape, at, undo in zip(shapes, _nodes(shapes), self.inverse_roots, strict=True)
        ]
        cells = matmul(left, matmul(inverse, transposed(right)))

        def trace(index: int, known: Any) -> Array:
            own = jnp.trace(inverse[: layout.shapes[index].width, : layout.shapes[index].width])
            return gather(own, pattern.ties[index - len(layout.stages)]) @ known.entries

        volume = self.fronts.log_determinant + layout.prior_volume
        return SparseInverse(cells, volume, precision, layout.by_precision(trace))


@pytree
class SparseComplement(Complement):
    """left, right: each cell's nodes, sorted; padding repeats the last cell and holds zeros.
    mirror: the cell with the nodes exchanged. own: each node's cell with itself. prior: K.
    target: (W, W, cells), where each entry stands among the fronts.
    ties: for each factor with a level prior, the cells of its precision, which `prior` leaves out."""

    left: Leaf
    right: Leaf
    mirror: Leaf
    own: Leaf
    prior: Leaf
    target: Leaf
    order: frontal.Elimination
    ties: tuple[Leaf, ...] = ()

    name = "sparse"

    def apply(self, matrix: Array, vectors: Array) -> Array:
        """A matrix in the cells times (m, W, nodes) vectors."""

        def product(vectors: Array) -> Array:
            return scatter(blocks.apply(matrix, gather(vectors, self.right)), self.left, len(self.own))

        return by_columns(product, vectors, len(self.left))

    def places(self, layout: Layout) -> tuple[Array, int]:
        return self.place, self.target.size

    def locate(self, layout: Layout, first: Leaf, second: Leaf) -> Leaf:
        shapes, width, nodes = layout.complement_shapes, len(self.target), len(self.own)
        grids = (np.mgrid[: s.width, at].reshape(2, -1) for s, at in zip(shapes, _nodes(shapes), strict=True))
        slot, node = np.hstack(list(grids))
        keys = np.asarray(self.left, np.int64) * nodes + np.asarray(self.right)
        cell = np.searchsorted(keys, node[first] * nodes + node[second])
        return ((slot[first] * width + slot[second]) * len(keys) + cell).astype(np.int32)

    def with_columns(self, layout: Layout, column: Array, entry: Array | None) -> "SparseComplement":
        """Which rows are neighbours depends on their weights, so the cells are looked up here."""
        width, nodes = len(self.target), len(self.own)
        spots = jnp.arange(width * nodes, dtype=np.int32).reshape(1, width, nodes)
        slot, node = jnp.divmod(gather(_narrowed(layout.complement_shapes, spots)[0], column), nodes)
        keys = self.left.astype(np.int64) * nodes + self.right
        cell = jnp.searchsorted(keys, node[:, None].astype(np.int64) * nodes + node[None])
        place = (slot[:, None] * width + slot[None]) * len(keys) + cell
        return dataclasses.replace(self, column=column, entry=entry, place=place.astype(np.int32))

    def diagonal(self, layout: Layout, corner: Array) -> Array:
        own = gather(corner.reshape(self.target.shape), self.own)
        return _narrowed(layout.complement_shapes, jnp.diagonal(own).T[None])[0]

    def factorise(
        self, layout: Layout, corner: Array, updates: Sequence[Array], covariances: Sequence[Array]
    ) -> SparseFactor:
        shapes, width, schur = layout.complement_shapes, len(self.target), corner.reshape(self.target.shape)
        for stage, update in zip(layout.stages, updates, strict=True):
            assert isinstance(stage.border, SparseBorder)
            half, diagonal = stage.border.halves(update, schur.size)
            half = half.reshape(schur.shape)
            own = blocks.identity(width) * _widened(shapes, diagonal[None])
            schur -= half + transposed(gather(half, self.mirror)) + scatter(own, self.own, len(self.left))
        forward, backward = zip(*map(blocks.graded_root, covariances), strict=True)
        padded = [jnp.pad(root, (0, width - len(root)))[..., None] for root in forward]
        roots = jnp.concatenate([jnp.repeat(r, s.levels, 2) for r, s in zip(padded, shapes, strict=True)], 2)
        matrix = matmul(transposed(gather(roots, self.left)), matmul(schur, gather(roots, self.right)))
        matrix += blocks.identity(width) * self.prior
        known: Any
        for cells, known, shape in zip(self.ties, layout.relations[len(updates) :], shapes, strict=False):
            if cells is not None:
                # The effects that only pad a narrower factor stay independent.
                real = (np.arange(width) < shape.width)[:, None]
                added = jnp.where(real, known.entries, 1.0 * (known.rows == known.columns))
                matrix += blocks.identity(width) * scatter(added, cells, len(self.left))
        values = scatter(matrix.ravel(), self.target.ravel(), self.order.entries)
        return SparseFactor(schur, matrix, frontal.factor(self.order, values), roots, backward)

    def numbers(self, layout: Layout) -> int:
        return self.order.entries + 4 * self.target.size

    def operations(self, layout: Layout) -> float:
        return 2.0 * len(self.order.rest) ** 3 + 400.0 * self.numbers(layout)


def _pattern(layout: Layout) -> SparseComplement:
    assert isinstance(layout.complement, SparseComplement)
    return layout.complement
