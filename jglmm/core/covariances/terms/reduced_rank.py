"""A covariance of reduced rank: Σ = ΛΛ' for (width, rank) loadings Λ, so that b = Λu with standard scores u.

θ is all of Λ, row by row. The usual triangle of zeros would fix the rotation by the first columns, and stall
a search where those have no loadings. Here no column is special, and a curvature holds the rotation instead.
"""

import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jglmm.core.covariances import roots
from jglmm.core.covariances.terms.base import Named, TermCovariance
from jglmm.core.numerics import blocks

# Each doubles the power of a matrix. Components whose variances differ by 1% are then apart to rounding.
_SQUARINGS = 12


def components(matrix: Array, count: int) -> Array:
    """The leading principal components of a semidefinite matrix, as columns as long as their SDs, with
    positive sums of cubes. They are a root of a matrix of that rank. It calls no LAPACK, for batches."""
    floor = 1e-12 * matrix.trace() + 1e-100

    def square(_: int, power: Array) -> Array:
        power /= power.trace()
        return power @ power

    def component(rest: Array, _: None) -> tuple[Array, Array]:
        power = lax.fori_loop(0, _SQUARINGS, square, rest)
        vector = power[jnp.argmax(blocks.diagonal(power))]
        column = rest @ vector / jnp.sqrt(vector @ rest @ vector)
        return rest - jnp.outer(column, column), jnp.where((column**3).sum() < 0, -column, column)

    return lax.scan(component, matrix + floor * np.eye(len(matrix)), length=count)[1].T


@dataclasses.dataclass(frozen=True)
class ReducedRank(TermCovariance):
    rank: int = 2

    name = "rr"

    @property
    def count(self) -> int:
        return self.width * self.rank

    @property
    def free(self) -> int:
        return self.count - self.rank * (self.rank - 1) // 2

    def loadings(self, theta: Array) -> Array:
        return theta.reshape(self.width, self.rank)

    def root(self, theta: Array) -> Array:
        return jnp.pad(self.loadings(theta), ((0, 0), (0, self.width - self.rank)))

    def matrix(self, theta: Array, generators: Array | None = None) -> Array:
        return self.loadings(theta) @ self.loadings(theta).T

    def theta(self, matrix: Array) -> Array:
        found = components(matrix, self.rank)
        return (found * ((found**2).sum(0) > 1e-10 * matrix.trace() + 1e-90)).ravel()

    def first(self, variances: Array) -> Array:
        """Only the sizes; `principal_start` finds the directions."""
        return jnp.repeat(jnp.sqrt(variances / self.rank), self.rank)

    def scales(self, matrix: Array, unit: Array) -> Array:
        variances = blocks.diagonal(matrix)
        return jnp.repeat(jnp.sqrt(jnp.maximum(jnp.maximum(variances, variances.mean()), unit**2)), self.rank)

    def snap(self, matrix: Array, unit: Array) -> tuple[Array, Array]:
        """The boundary is a rank that falls short."""
        root = roots.snap((self.width,), matrix, unit)[0] * (np.arange(self.width) < self.rank)
        return root, ~root[:, self.rank - 1].any()

    def holding(self, theta: Array) -> Array:
        """A curvature of about one along the rotations of Λ, and none across them. It changes neither the
        steps nor the errors of anything that Σ determines."""
        loadings, eye = self.loadings(theta), np.eye(self.rank)
        pairs = itertools.combinations(eye, 2)
        turns = np.reshape([np.outer(a, b) - np.outer(b, a) for a, b in pairs], (-1, self.rank, self.rank))
        moves = (loadings @ turns).reshape(len(turns), self.count)
        moves /= jnp.sqrt((moves**2).sum(1, keepdims=True) + 1e-100)
        return moves.T @ moves

    def pull_back(self, theta: Array, slope: Array, generators: Array | None = None) -> tuple[Array, Array]:
        both = slope + slope.T
        held = lax.stop_gradient(jnp.sqrt((both**2).sum()) * self.holding(theta))
        return (both @ self.loadings(theta)).ravel(), jnp.kron(both, np.eye(self.rank)) + held

    def with_variance(self, variance: Array) -> Array:
        """The effects load on the axes in turn."""
        axis = np.arange(self.width) % self.rank
        return variance * jnp.asarray(axis[:, None] == axis)

    def from_user(self, matrix: Array) -> Array:
        """The columns of a pivoted Cholesky factor, which have derivatives while the rank is constant."""
        variances = lax.stop_gradient(blocks.diagonal(matrix))
        unit = 1e-3 * (variances * variances.mean()) ** 0.25 + 1e-100
        return self.snap(matrix, unit)[0][:, : self.rank].ravel()

    # What users see, on the host. `root` is the term's rows of any root of Σ.

    def named(self) -> list[Named]:
        """All loadings, an axis at a time."""
        return [Named("loading", ((row, axis),)) for axis in range(self.rank) for row in range(self.width)]

    def principal(self, root: np.ndarray) -> np.ndarray:
        """Λ with orthogonal columns, the longest first, whose cubes have positive sums."""
        known = np.isfinite(root).all(axis=(-2, -1), keepdims=True)
        axes, lengths = np.linalg.svd(np.where(known, root, 0.0), full_matrices=False)[:2]
        lengths[lengths < 1e-12 * lengths[..., :1]] = 0
        found = (axes * lengths[..., None, :])[..., : self.rank]
        return np.where(known, np.where((found**3).sum(-2, keepdims=True) < 0, -found, found) + 0.0, np.nan)

    def named_values(self, root: np.ndarray) -> np.ndarray:
        return self.principal(root).mT.reshape(*root.shape[:-2], self.count)

    def named_slopes(self, root: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """(loadings, m), along m changes of Σ, by perturbing its eigenvectors. A lost axis stays zero."""
        loadings = self.principal(root)
        variances = (loadings**2).sum(0)
        inverse = loadings / np.where(variances > 0, variances, np.inf)
        moved = changes @ inverse
        gaps = variances - variances[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            turning = np.where(variances[:, None] > 0, variances[:, None] / gaps, 0.0)
        np.fill_diagonal(turning, -0.5)
        return (moved + loadings @ (turning * (inverse.T @ moved))).mT.reshape(len(changes), self.count).T


@dataclasses.dataclass(frozen=True)
class Scores(TermCovariance):
    """The covariance of such a term's scores: the identity."""

    name = "scores"

    @property
    def count(self) -> int:
        return 0

    def root(self, theta: Array) -> Array:
        return jnp.eye(self.width)

    def derivatives(self, theta: Array, generators: Array | None = None) -> Array:
        return jnp.zeros((0, self.width, self.width))

    def pull_back(self, theta: Array, slope: Array, generators: Array | None = None) -> tuple[Array, Array]:
        return jnp.zeros(0), jnp.zeros((0, 0))


def reduced(terms: tuple[TermCovariance, ...]) -> list[ReducedRank]:
    return [term for term in terms if isinstance(term, ReducedRank)]
