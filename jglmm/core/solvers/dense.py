"""The complement as one dense matrix: S = Λ'AΛ + I, with A the Schur complement of Z'WZ.

A factor with a known covariance among its levels has that matrix's inverse in place of I. A `RootedKnown`
LL' has L in Λ instead, where L S⁻¹ L' is what the other form's S⁻¹ would be.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jglmm.core.numerics import blocks, cholesky
from jglmm.core.numerics.pytree import Leaf, pytree
from jglmm.core.solvers.border import Border, SparseBorder
from jglmm.core.solvers.known import Known, RootedKnown
from jglmm.core.solvers.layout import Complement, Layout, Shape, spans

# From this size a pass over the matrix costs more than a branch; and the share of a prior variance that the
# data must explain for one minus the rest to keep twelve digits.
_LARGE, _EXPLAINED = 256, 1e-3


def _scale(shapes: Sequence[Shape], roots: Sequence[Array], values: Array, axis: int) -> Array:
    """Λ' values for axis 0, and values Λ for axis 1."""
    if all(shape.width == 1 for shape in shapes):
        diagonal = [jnp.broadcast_to(root[0], s.levels) for s, root in zip(shapes, roots, strict=True)]
        return values * jnp.expand_dims(jnp.concatenate(diagonal), 1 - axis)
    if axis == 1:
        return _scale(shapes, roots, values.T, 0).T
    parts = [values[at] for at in spans([shape.size for shape in shapes])]
    scaled = zip(roots, parts, strict=True)
    return jnp.concatenate(
        [(root.T @ part.reshape(len(root), -1)).reshape(part.shape) for root, part in scaled]
    )


def _is_rooted(layout: Layout) -> bool:
    return any(isinstance(known, RootedKnown) for known in layout.known)


def _by_roots(layout: Layout, values: Array, transposed: bool = False) -> Array:
    """The rows of `values` times L, or L', on the effects of each `RootedKnown`."""
    if not _is_rooted(layout):
        return values
    shapes, parts = layout.complement_shapes, []
    for at, known in zip(spans([s.size for s in shapes]), layout.known[len(layout.stages) :], strict=True):
        part = values[:, at]
        if isinstance(known, RootedKnown):
            root = known.root.T if transposed else known.root
            part = (part.reshape(-1, len(root)) @ root).reshape(part.shape)
        parts.append(part)
    return jnp.hstack(parts)


def _with_prior(layout: Layout, matrix: Array) -> Array:
    """Add the precision of the spherical effects."""
    if not layout.known:
        return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + 1, matrix)
    factors = list(zip(layout.shapes, layout.known, strict=True))[len(layout.stages) :]
    parts = [
        jnp.eye(s.levels) if known is None or isinstance(known, RootedKnown) else known.dense_precision()
        for s, known in factors
    ]
    repeated = [part for part, (s, _) in zip(parts, factors, strict=True) for _ in range(s.width)]
    return matrix + block_diag(*repeated)


def _own_blocks(shapes: Sequence[Shape], matrix: Array) -> list[Array]:
    """For each factor, every level's own block."""
    places = spans([shape.size for shape in shapes])
    grids = [matrix[at, at].reshape(*s, *s) for s, at in zip(shapes, places, strict=True)]
    return [jnp.diagonal(grid, axis1=1, axis2=3) for grid in grids]


class DenseInverse(NamedTuple):
    """C = Λ S⁻¹ Λ', with the summaries that every complement gives.

    `upper` is C on and above the diagonal, which may take a pass less to make.
    """

    matrix: Array
    upper: Array
    log_determinant: Array
    precision: list[Array]
    by_prior: Array | None

    @property
    def error(self) -> Array:
        return jnp.zeros(())

    def corner(self, layout: Layout) -> Array:
        return self.matrix.ravel()

    def variances(self, layout: Layout) -> list[Array]:
        return _own_blocks(layout.complement_shapes, self.upper)

    def times(self, layout: Layout, border: Border, values: Array) -> tuple[Array, Array]:
        return border.times(values, self.upper if isinstance(border, SparseBorder) else self.matrix)


class DenseFactor(NamedTuple):
    """A, the factored S, and each factor's Λ and Λ⁻¹."""

    schur: Array
    factored: cholesky.Factored
    roots: Sequence[Array]
    inverse_roots: Sequence[Array]

    def multiply(self, layout: Layout, vectors: Array) -> Array:
        return vectors @ self.schur

    def solve(self, layout: Layout, load: Array) -> Array:
        shapes = layout.complement_shapes
        spherical = cholesky.solve(self.factored, _by_roots(layout, _scale(shapes, self.roots, load, 1)))
        return _scale(shapes, [root.T for root in self.roots], _by_roots(layout, spherical, True), 1)

    def _precision(self, shapes: Sequence[Shape], upper: Array) -> list[Array]:
        """(A - ACA) Λ = A Λ S⁻¹, whose diagonal blocks need no product of two full matrices. Each column
        there is accurate relative to its pivot, so a graded Λ, and no other, can be divided out."""
        scaled, inverse = _scale(shapes, self.roots, self.schur, 1), cholesky.mirrored(upper)
        parts = zip(shapes, spans([shape.size for shape in shapes]), self.inverse_roots, strict=True)
        return [
            scaled[at].reshape(s.width, -1) @ inverse[at].reshape(s.width, -1).T @ undo
            for s, at, undo in parts
        ]

    def invert(self, layout: Layout) -> DenseInverse:
        shapes, upper = layout.complement_shapes, cholesky.upper_inverse(self.factored)
        transposes, scalar = [root.T for root in self.roots], all(shape.width == 1 for shape in shapes)

        if _is_rooted(layout):
            half = _by_roots(layout, cholesky.mirrored(upper), True)
            upper = _by_roots(layout, half.T, True)

        def unscaled(matrix: Array) -> Array:
            return _scale(shapes, transposes, _scale(shapes, transposes, matrix, 1), 0)

        if scalar and len(upper) >= _LARGE and not layout.known:
            # Λ'(A - ACA)Λ = I - S⁻¹ needs the diagonal alone, but cancels where a variance is nearly zero.
            explained = [(1 - own).sum(-1) for own in _own_blocks(shapes, upper)]
            quick = [own * undo**2 for own, undo in zip(explained, self.inverse_roots, strict=True)]
            shares = jnp.stack([own / shape.levels for own, shape in zip(explained, shapes, strict=True)])
            precision = lax.cond(
                shares.min() > _EXPLAINED, lambda: quick, lambda: self._precision(shapes, upper)
            )
        else:
            precision = self._precision(shapes, upper)
        matrix = unscaled(cholesky.mirrored(upper))
        volume = cholesky.log_determinant(self.factored) + layout.prior_volume

        def trace(index: int, known: Known) -> Array:
            at, shape = spans([s.size for s in shapes])[index - len(layout.stages)], layout.shapes[index]
            if isinstance(known, RootedKnown):
                # Λ'(A - ACA)Λ = Λ'AΛ L S⁻¹ L⁻¹ is the derivative in LL', with no difference to cancel.
                scaled = _scale(shapes, self.roots, _scale(shapes, self.roots, self.schur, 1), 0)
                own = jnp.trace((scaled[at] @ half[at].T).reshape(*shape, *shape), axis1=0, axis2=2)
                bound: Any = layout.known[index]
                return jnp.vdot(own @ bound.inverse_root, known.matrix)
            own = cholesky.mirrored(upper)[at, at].reshape(*shape, *shape)
            return jnp.vdot(jnp.trace(own, axis1=0, axis2=2), known.dense_precision())

        upper_part = unscaled(upper) if scalar else matrix
        return DenseInverse(matrix, upper_part, volume, precision, layout.by_precision(trace))


@pytree
class DenseComplement(Complement):
    """The corner has a cell for every pair of columns."""

    name = "dense"

    def places(self, layout: Layout) -> tuple[Array, int]:
        size = layout.complement_size
        return self.column[:, None] * size + self.column[None], size * size

    def locate(self, layout: Layout, first: Leaf, second: Leaf) -> Leaf:
        return first * layout.complement_size + second

    def diagonal(self, layout: Layout, corner: Array) -> Array:
        return corner[:: layout.complement_size + 1]

    def factorise(
        self, layout: Layout, corner: Array, updates: Sequence[Array], covariances: Sequence[Array]
    ) -> DenseFactor:
        size, shapes = layout.complement_size, layout.complement_shapes
        schur = corner.reshape(size, size)
        for stage, update in zip(layout.stages, updates, strict=True):
            assert stage.border is not None
            schur = schur - stage.border.gram(update)
        forward, backward = zip(*map(blocks.graded_root, covariances), strict=True)
        matrix = _scale(shapes, forward, _scale(shapes, forward, schur, 1), 0)
        if _is_rooted(layout):
            matrix = _by_roots(layout, _by_roots(layout, matrix).T)
        matrix = _with_prior(layout, matrix)
        return DenseFactor(schur, cholesky.factor(matrix), forward, backward)

    def numbers(self, layout: Layout) -> int:
        return layout.complement_size**2

    def operations(self, layout: Layout) -> float:
        return (8.0 if _is_rooted(layout) else 2.0) * layout.complement_size**3
