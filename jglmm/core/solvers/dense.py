"""The complement as one dense matrix: S = Λ'AΛ + I, with A the Schur complement of Z'WZ.

A factor with a known covariance among its levels has that matrix's inverse in place of I.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from jglmm.core.numerics import blocks, cholesky
from jglmm.core.solvers.border import Border
from jglmm.core.solvers.layout import Layout, Shape, spans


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


def _prior(layout: Layout) -> tuple[Array, Array | float]:
    """The precision of the spherical effects, and the log-determinant of their covariance."""
    if not layout.known:
        return jnp.eye(layout.complement_size), 0.0
    factors = list(zip(layout.shapes, layout.known, strict=True))[len(layout.stages) :]
    parts = [
        jnp.eye(s.levels) if known is None else known.inverse for s, known in factors for _ in range(s.width)
    ]
    return block_diag(*parts), sum(
        s.width * known.log_determinant for s, known in factors if known is not None
    )


class DenseInverse(NamedTuple):
    """C = Λ S⁻¹ Λ', with the summaries that every complement gives."""

    matrix: Array
    log_determinant: Array
    precision: list[Array]

    @property
    def error(self) -> Array:
        return jnp.zeros(())

    def corner(self, layout: Layout) -> Array:
        return self.matrix.ravel()

    def variances(self, layout: Layout) -> list[Array]:
        shapes = layout.complement_shapes
        places = spans([shape.size for shape in shapes])
        grids = [self.matrix[at, at].reshape(*s, *s) for s, at in zip(shapes, places, strict=True)]
        return [jnp.diagonal(grid, axis1=1, axis2=3) for grid in grids]

    def times(self, layout: Layout, border: Border, values: Array) -> tuple[Array, Array]:
        return border.times(values, self.matrix)


class DenseComplement(NamedTuple):
    """A, the factored S, and each factor's Λ and Λ⁻¹."""

    schur: Array
    factored: cholesky.Factored
    roots: Sequence[Array]
    inverse_roots: Sequence[Array]

    @classmethod
    def build(
        cls, layout: Layout, corner: Array, updates: Sequence[Array], covariances: Sequence[Array]
    ) -> "DenseComplement":
        """Subtract U'U for each stage's update U from the corner, and factor."""
        size, shapes = layout.complement_size, layout.complement_shapes
        schur = corner.reshape(size, size)
        for stage, update in zip(layout.stages, updates, strict=True):
            assert stage.border is not None
            schur = schur - stage.border.gram(update)
        forward, backward = zip(*map(blocks.graded_root, covariances), strict=True)
        matrix = _scale(shapes, forward, _scale(shapes, forward, schur, 1), 0) + _prior(layout)[0]
        return cls(schur, cholesky.factor(matrix), forward, backward)

    def multiply(self, layout: Layout, vectors: Array) -> Array:
        """A v."""
        return vectors @ self.schur

    def solve(self, layout: Layout, load: Array) -> Array:
        """C load."""
        shapes = layout.complement_shapes
        spherical = cholesky.solve(self.factored, _scale(shapes, self.roots, load, 1))
        return _scale(shapes, [root.T for root in self.roots], spherical, 1)

    def invert(self, layout: Layout) -> DenseInverse:
        shapes = layout.complement_shapes
        inverse = cholesky.inverse(self.factored)
        transposes = [root.T for root in self.roots]
        matrix = _scale(shapes, transposes, _scale(shapes, transposes, inverse, 1), 0)
        # (A - ACA) Λ = A Λ S⁻¹, whose diagonal blocks need no product of two full matrices. Each column
        # there is accurate relative to its pivot, so a graded Λ, and no other, can be divided out.
        scaled = _scale(shapes, self.roots, self.schur, 1)
        precision = []
        for shape, at, undo in zip(shapes, spans([s.size for s in shapes]), self.inverse_roots, strict=True):
            precision.append(
                scaled[at].reshape(shape.width, -1) @ inverse[at].reshape(shape.width, -1).T @ undo
            )
        return DenseInverse(matrix, cholesky.log_determinant(self.factored) + _prior(layout)[1], precision)
