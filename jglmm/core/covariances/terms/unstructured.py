"""Any covariance matrix.

The optimiser sees the lower triangle θ of a symmetric root, Σ = S S. Unlike a Cholesky factor this favours no
order of the columns, so a nearly singular term makes no curved valley. Users see a Cholesky factor.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jglmm.core.covariances import roots
from jglmm.core.covariances.roots import Widths, same_term, symmetric_generators, triangle
from jglmm.core.covariances.terms.base import TermCovariance
from jglmm.core.numerics import blocks


def _floor(matrix: Array, unit: Array) -> Array:
    """The variances below which a direction of Σ counts as small."""
    return jnp.diag(unit**2 + 1e-12 * blocks.diagonal(matrix))


@dataclasses.dataclass(frozen=True)
class Unstructured(TermCovariance):
    """With `parts` it stands for independent terms of those widths, which a program handles at once."""

    parts: Widths | None = None

    name = "us"

    @property
    def widths(self) -> Widths:
        return (self.width,) if self.parts is None else self.parts

    @property
    def count(self) -> int:
        return sum(width * (width + 1) // 2 for width in self.widths)

    def _generators(self, given: Array | None) -> Array:
        return jnp.asarray(symmetric_generators(self.widths)) if given is None else given

    def root(self, theta: Array) -> Array:
        return jnp.tensordot(theta, symmetric_generators(self.widths), 1)

    def matrix(self, theta: Array, generators: Array | None = None) -> Array:
        """Σ = FF' for F = θ₁G₁ + θ₂G₂ + ...; without `generators` G, F is the symmetric root."""
        root = jnp.tensordot(theta, self._generators(generators), 1)
        return root @ root.T

    def theta(self, matrix: Array) -> Array:
        """By the coupled Newton-Schulz iteration; good enough for a start."""
        eye = np.eye(len(matrix))
        size = same_term(self.widths) @ blocks.diagonal(matrix) + 1e-300

        def step(_: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            update = -0.5 * pair[1] @ pair[0] + 1.5 * eye
            return pair[0] @ update, update @ pair[1]

        root = lax.fori_loop(0, 45, step, (matrix / size + 1e-12 * eye, jnp.asarray(eye)))[0]
        return (root * jnp.sqrt(size))[triangle(self.widths)]

    def first(self, variances: Array) -> Array:
        return jnp.diag(jnp.sqrt(variances))[triangle(self.widths)]

    def derivatives(self, theta: Array, generators: Array | None = None) -> Array:
        generators = self._generators(generators)
        half = generators @ jnp.tensordot(theta, generators, 1).T
        return half + half.mT

    def pull_back(self, theta: Array, slope: Array, generators: Array | None = None) -> tuple[Array, Array]:
        generators = self._generators(generators)
        bend = jnp.tensordot(slope @ generators, generators, ([1, 2], [1, 2]))
        bend += bend.T
        return bend @ theta, bend

    def scales(self, matrix: Array, unit: Array) -> Array:
        spread = jnp.maximum(blocks.diagonal(matrix), unit**2) ** 0.25
        rows, columns = triangle(self.widths)
        return spread[rows] * spread[columns]

    @property
    def curved(self) -> bool:
        return max(self.widths, default=1) > 1

    def frame(self, theta: Array, unit: Array) -> Array:
        """The moves that change S by about itself in every direction.

        They are orthonormal in the norm |(Σ + unit²)^(-1/2) ΔS|. Where one combination of the effects varies
        a thousand times more than another, no scaling of the entries of θ does this.
        """
        generators, matrix = symmetric_generators(self.widths), self.matrix(theta)
        whitening = blocks.eliminate(matrix + _floor(matrix, unit), np.eye(len(unit)))[1]
        whitened = (whitening @ generators).reshape(len(theta), -1)
        return blocks.eliminate(whitened @ whitened.T, np.eye(len(theta)))[1].T

    def turned(self, theta: Array, unit: Array, move: Array) -> Array:
        """Along a path on which the small directions of S stay small.

        A straight line cannot turn a singular S without giving it full rank, which is a steep climb when the
        other variances are large. So the part of the move that mixes large and small directions, AS + SA', is
        made by the congruence (I + A) S (I + A)', which keeps the rank.
        """
        generators, eye = symmetric_generators(self.widths), np.eye(len(unit))
        root, change = jnp.tensordot(theta, generators, 1), jnp.tensordot(move, generators, 1)
        floor = _floor(root @ root, unit)
        whitening = blocks.eliminate(root @ root + floor, eye)[1]
        inverse = whitening.T @ whitening
        turn = (floor @ inverse) @ change @ (inverse @ root)
        rest = root + change - turn @ root - (turn @ root).T
        return ((eye + turn) @ rest @ (eye + turn).T)[triangle(self.widths)]

    def snap(self, matrix: Array, unit: Array) -> tuple[Array, Array]:
        return roots.snap(self.widths, matrix, unit)

    def user_root(self, theta: Array) -> Array:
        return jnp.zeros((self.width, self.width)).at[triangle(self.widths)].set(theta)

    def user_theta(self, root: Array) -> Array:
        return roots.lower_root(root)[triangle(self.widths)] if self.width else jnp.zeros(0)
