"""The complement without its matrix: conjugate gradients and stochastic traces.

The Schur complement A of Z'WZ is only ever applied to vectors. Split it as D + O, with D the blocks
of single levels. The preconditioner is P = Λ'DΛ + I. Whatever depends on D alone is computed
exactly and the probes estimate the rest, so the Monte Carlo error shrinks with O.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jglmm.core.numerics import blocks, chunks, krylov
from jglmm.core.numerics.indexing import gather, scatter
from jglmm.core.numerics.pytree import Leaf, pytree
from jglmm.core.solvers.border import Border, SparseBorder
from jglmm.core.solvers.layout import Complement, Layout, Shape, join, spans, split


def _apply(shapes: Sequence[Shape], matrices: Sequence[Array], vectors: Array) -> Array:
    """A block-diagonal matrix, given as one stack a factor, times (m, size) vectors."""
    parts = zip(matrices, split(shapes, vectors), strict=True)
    return join([blocks.apply(matrix, part) for matrix, part in parts], len(vectors))


def own_blocks(layout: Layout, corner: Array) -> list[Array]:
    """The (width, width, levels) blocks of single levels, with which the corner begins."""
    shapes = layout.complement_shapes
    parts = split([Shape(shape.width**2, shape.levels) for shape in shapes], corner)
    return [part.reshape(shape.width, *shape) for shape, part in zip(shapes, parts, strict=True)]


def _by_cell(layout: Layout, border: SparseBorder, values: Array) -> list[tuple[Array, Array]]:
    """For each factor of the complement: its entries as (k, width, cells), and each cell's level."""
    shapes = layout.complement_shapes
    cells = [Shape(shape.width, count) for shape, count in zip(shapes, border.cells, strict=True)]
    starts = [at.start for at in spans([shape.size for shape in shapes])]
    levels = [columns[0] - start for columns, start in zip(split(cells, border.column), starts, strict=True)]
    return list(zip(split(cells, values), levels, strict=True))


def _mean_outer(a: Array, b: Array) -> Array:
    """The symmetric part of the mean of a b' over the probes: (m, k, L) to (k, k, L)."""
    mean = (a[:, :, None] * b[:, None]).mean(0)
    return 0.5 * (mean + blocks.transposed(mean))


class IterativeInverse(NamedTuple):
    """C ≈ `diagonal` + the symmetric part of the mean of (excess)(plain)' over the probes."""

    diagonal: list[Array]
    plain: Array
    excess: Array
    by_level: list[Array]
    log_determinant: Array
    error: Array
    precision: list[Array]
    by_prior: None = None

    def _sampled(self, left: Array, right: Array) -> Array:
        def term(plain: Array, excess: Array) -> Array:
            return gather(plain, left) * gather(excess, right) + gather(excess, left) * gather(plain, right)

        return chunks.sum_over(term, left.shape, self.plain, self.excess) / (2 * len(self.plain))

    def corner(self, layout: Layout) -> Array:
        complement = layout.complement
        assert isinstance(complement, IterativeComplement)
        exact = jnp.concatenate([block.ravel() for block in self.by_level])
        crossed = self._sampled(complement.left[len(exact) :], complement.right[len(exact) :])
        return jnp.concatenate([exact, crossed])

    def variances(self, layout: Layout) -> list[Array]:
        return self.by_level

    def times(self, layout: Layout, border: Border, values: Array) -> tuple[Array, Array]:
        assert isinstance(border, SparseBorder)
        parts = zip(self.diagonal, _by_cell(layout, border, values), strict=True)
        exact = join([blocks.apply(gather(block, at), cells) for block, (cells, at) in parts], len(values))
        plain, excess = border.apply(values, self.plain), border.apply(values, self.excess)

        def term(*probe: Array) -> Array:
            one, other = (border.spread(a) * gather(b, border.column) for a, b in (probe[:2], probe[2:]))
            return one + other

        sums = chunks.sum_over(term, values.shape, plain, self.excess, excess, self.plain)
        return exact + sums / (2 * len(plain)), border.outer(exact, values) + _mean_outer(plain, excess)


class IterativeFactor(NamedTuple):
    """A as its parts, its blocks D, and for each of those R with R'R = Λ P⁻¹ Λ'."""

    corner: Array
    updates: Sequence[Array]
    diagonal: list[Array]
    roots: list[Array]
    log_determinant: Array

    def _product(self, layout: Layout, vectors: Array, diagonal: Sequence[Array]) -> Array:
        """A v, with `diagonal` in place of the corner's blocks of single levels."""
        complement, shapes = layout.complement, layout.complement_shapes
        assert isinstance(complement, IterativeComplement)
        across = slice(sum(block.size for block in diagonal), None)

        def multiply(vectors: Array) -> Array:
            result = _apply(shapes, diagonal, vectors)
            if len(shapes) > 1:
                products = self.corner[across] * gather(vectors, complement.right[across])
                result += scatter(products, complement.left[across], layout.complement_size)
            for stage, update in zip(layout.stages, self.updates, strict=True):
                assert stage.border is not None
                result -= stage.border.apply_transposed(update, stage.border.apply(update, vectors))
            return result

        return chunks.by_columns(multiply, vectors, complement.column.size)

    def _off_diagonal(self, layout: Layout, vectors: Array) -> Array:
        """O v."""
        pairs = zip(own_blocks(layout, self.corner), self.diagonal, strict=True)
        return self._product(layout, vectors, [own - block for own, block in pairs])

    def multiply(self, layout: Layout, vectors: Array) -> Array:
        return self._product(layout, vectors, own_blocks(layout, self.corner))

    def _lift(self, layout: Layout, vectors: Array) -> Array:
        """R'v."""
        return _apply(layout.complement_shapes, [blocks.transposed(root) for root in self.roots], vectors)

    def _preconditioned(self, layout: Layout) -> krylov.Operator:
        """I + R O R', whose inverse between R' and R is C."""
        shapes = layout.complement_shapes
        return lambda v: v + _apply(shapes, self.roots, self._off_diagonal(layout, self._lift(layout, v)))

    def solve(self, layout: Layout, load: Array) -> Array:
        right = _apply(layout.complement_shapes, self.roots, load)
        return self._lift(layout, krylov.solve(self._preconditioned(layout), right))

    def invert(self, layout: Layout) -> IterativeInverse:
        assert isinstance(layout.complement, IterativeComplement)
        shapes, probes = layout.complement_shapes, layout.complement.probes
        solution, logarithms = krylov.solve_with_logarithm(self._preconditioned(layout), probes)
        both = self._lift(layout, jnp.concatenate([probes, solution]))
        plain, solved = jnp.split(both, 2)
        coupled = [split(shapes, half) for half in jnp.split(self._off_diagonal(layout, both), 2)]
        diagonal, variances, precision = [], [], []
        for block, root, left, right in zip(self.diagonal, self.roots, *coupled, strict=True):
            diagonal.append(blocks.matmul(blocks.transposed(root), root))
            # Seen from one level, the others act through the blocks of O C O, as a chain's parents do.
            variance, summed = blocks.marginalise(block, root, _mean_outer(left, right))
            variances.append(variance)
            precision.append(summed)
        value = self.log_determinant + logarithms.mean()
        error = logarithms.std(ddof=1) / len(probes) ** 0.5
        return IterativeInverse(diagonal, plain, solved - plain, variances, value, error, precision)


@pytree
class IterativeComplement(Complement):
    """The corner lists the cells of Z'WZ that occur, whose columns are `left` and `right`."""

    left: Leaf
    right: Leaf
    probes: Leaf

    name = "iterative"
    exact = False

    def places(self, layout: Layout) -> tuple[Array, int]:
        return self.place, len(self.left)

    def diagonal(self, layout: Layout, corner: Array) -> Array:
        return join([jnp.diagonal(block).T[None] for block in own_blocks(layout, corner)], 1)[0]

    def factorise(
        self, layout: Layout, corner: Array, updates: Sequence[Array], covariances: Sequence[Array]
    ) -> IterativeFactor:
        shapes, diagonal = layout.complement_shapes, own_blocks(layout, corner)
        for stage, update in zip(layout.stages, updates, strict=True):
            assert isinstance(stage.border, SparseBorder)
            for index, (cells, level) in enumerate(_by_cell(layout, stage.border, update)):
                squares = blocks.matmul(blocks.transposed(cells), cells)
                diagonal[index] -= scatter(squares, level, shapes[index].levels)
        factored = list(map(blocks.condition, diagonal, covariances))
        return IterativeFactor(
            corner, updates, diagonal, [r for r, _ in factored], sum((d for _, d in factored), jnp.zeros(()))
        )

    def numbers(self, layout: Layout) -> int:
        return len(self.probes) * self.column.shape[1]

    def operations(self, layout: Layout) -> float:
        return 3e3 * self.numbers(layout)
