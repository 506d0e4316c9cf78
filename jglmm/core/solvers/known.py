"""The prior among the levels of a factor: independent, known like a pedigree's, or with parameters."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import block_diag, lapack

from jglmm.core.numerics import cholesky
from jglmm.core.numerics.pytree import Leaf, pytree
from jglmm.core.runtime.programs import run

# Eigenvalues below this share of the mean variance are raised to it, so that the matrix has an inverse.
FLOOR = 1e-8
# A negative eigenvalue within this share of the mean variance is put down to rounded entries.
_ROUNDED = 1e-5
_MOST_STEPS = 200


class Known:
    """A (levels, levels) matrix A, for effects of covariance Σ ⊗ A. Independent levels have None for one.

    A subclass is a pytree. log_determinant: that of A. rounding: what A⁻¹ may cost it in accuracy.
    """

    log_determinant: Leaf
    rounding: Leaf

    def product(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """`times`, on the host."""
        return run(type(self).times, self, values)

    def host_times(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """`product` for a matrix, without a program: by conjugate gradients, which may stop short."""
        from scipy.sparse.linalg import cg

        precision = self.sparse_precision()
        jacobi = sparse.diags_array(1 / precision.diagonal())
        return np.array([cg(precision, row, rtol=1e-13, maxiter=_MOST_STEPS, M=jacobi)[0] for row in values])

    def equals(self, other: "Known") -> bool:
        """Whether both are the same matrix but for rounding, however they hold it."""
        if self is other or len(self.variances) != len(other.variances):
            return self is other
        probe = np.random.default_rng(0).normal(size=len(self.variances))
        own = self.product(probe)
        return bool(np.abs(own - other.product(probe)).max() <= 1e-9 * np.abs(own).max())

    @property
    def variances(self) -> Leaf:
        """The diagonal of A; in NumPy on the host."""
        raise NotImplementedError

    def times(self, values: Array) -> Array:
        """A times the last axis."""
        raise NotImplementedError

    def colour(self, values: Array) -> Array:
        """A root of A times the last axis, which gives independent values the covariance A."""
        raise NotImplementedError

    def dense_precision(self) -> Array:
        """A⁻¹, inside a program."""
        raise NotImplementedError

    def sparse_precision(self) -> sparse.csr_array:
        """A⁻¹, on the host."""
        raise NotImplementedError

    def padded(self, levels: int) -> "Known":
        """With unrelated levels of variance one added, on the host."""
        raise NotImplementedError

    def definition(self) -> Leaf | dict[str, Leaf]:
        """The array, or the named arrays, from which it can be made again."""
        raise NotImplementedError


class FullKnown(Known):
    """One that holds all of A as `matrix`."""

    matrix: Leaf

    @property
    def variances(self) -> Leaf:
        return self.matrix.diagonal()

    def times(self, values: Array) -> Array:
        return values @ self.matrix

    def host_times(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        return values @ np.asarray(self.matrix)


@pytree
class DenseKnown(FullKnown):
    """A and its inverse, in full."""

    matrix: Leaf
    inverse: Leaf
    log_determinant: Leaf
    rounding: Leaf

    def colour(self, values: Array) -> Array:
        return values @ cholesky.lower(self.matrix).T

    def dense_precision(self) -> Array:
        return self.inverse

    def sparse_precision(self) -> sparse.csr_array:
        return sparse.csr_array(self.inverse)

    def padded(self, levels: int) -> "DenseKnown":
        if levels == len(self.matrix):
            return self
        eye = np.eye(levels - len(self.matrix))
        return DenseKnown(
            block_diag(self.matrix, eye), block_diag(self.inverse, eye), self.log_determinant, self.rounding
        )

    def definition(self) -> Leaf:
        return self.matrix


@pytree
class RootedKnown(FullKnown):
    """A = LL' with L and L⁻¹, for a matrix too ill-conditioned to be inverted. The dense complement makes L
    part of Λ, so the effects that it factors are independent, and A adds nothing to their volume."""

    matrix: Leaf
    root: Leaf
    inverse_root: Leaf
    rounding: Leaf

    log_determinant = 0.0

    def colour(self, values: Array) -> Array:
        return values @ self.root.T


class LevelPrior(Known):
    """A correlation among levels that is a function of `count` unconstrained parameters, which stand in δ.

    It holds no values of them, and so has no products: `at` gives the matrix. A subclass is a pytree.
    """

    count = 1
    # A large change of a parameter.
    step = 1.0
    # Unless it is dense, `at` gives a `SparseKnown` whose entries stand at `ties`.
    dense = True
    # Whether `lower` is finite. The optimiser then takes no detours.
    bounded = False
    # The shares for `elsewhere` from which a fit searches again.
    shares: ClassVar[tuple[float, ...]] = ()
    # The least and the most that a named parameter can be.
    ends = (-1.0, 1.0)

    def at(self, values: Array) -> Known:
        """The matrix, differentiable in the (count,) values."""
        raise NotImplementedError

    def first(self, scores: Array) -> Array:
        """The start. scores: for each level, the rows' slope in its first effect where all are zero."""
        return jnp.zeros(self.count)

    def elsewhere(self, share: Array) -> Array:
        """Another start, at a share from 0 to 1 of the way across the sensible values. NaN keeps `first`."""
        return jnp.full(self.count, jnp.nan)

    def lower(self) -> Leaf:
        """The least values; in NumPy on the host."""
        return np.full(self.count, -np.inf)

    def damping(self, values: Array, gradient: Array) -> Array:
        """Curvature to add to the average information. This one serves ends that lie at infinity."""
        return 0.5 * jnp.abs(gradient)

    def on_boundary(self, values: Array) -> Array:
        """Whether each value makes the fit singular."""
        return jnp.zeros(self.count, bool)

    def padded(self, levels: int) -> "LevelPrior":
        raise NotImplementedError

    def ties(self) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """The rows and columns of a sparse precision's entries, on the host."""
        raise NotImplementedError

    def sparse_precision(self) -> sparse.csr_array:
        """Only its pattern."""
        rows, columns = self.ties()
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)))

    def on_host(self, values: NDArray[np.float64]) -> Known:
        """`at`, on the host."""
        return run(type(self).at, self, np.asarray(values, float))

    # What users see, on the host. Each named parameter is a function of its own value, on a last axis.

    def labels(self, factor: str) -> list[str]:
        """The names of the parameters."""
        raise NotImplementedError

    def natural(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """The named parameters."""
        raise NotImplementedError

    def slopes(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """The derivatives of `natural`."""
        raise NotImplementedError

    def unconstrained(self, natural: NDArray[np.float64]) -> NDArray[np.float64]:
        """The inverse of `natural`."""
        raise NotImplementedError

    def held(self, values: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Whether each value is at an end of its range, where it has no standard error."""
        raise NotImplementedError

    def limits(self, natural: float, reach: float) -> NDArray[np.float64]:
        """A Wald interval, `natural` ± `reach` taken to a scale that suits it."""
        raise NotImplementedError

    def edges(self) -> tuple[float, float]:
        """The values between which a profile moves, and `natural` is monotone."""
        raise NotImplementedError

    def typical(self) -> NDArray[np.float64]:
        """Values at which the design shows whatever it can of them."""
        return np.full(self.count, 0.6)

    def doubts(self, factor: str, values: NDArray[np.float64]) -> list[str]:
        """The warnings that these estimates deserve."""
        return []


def _inverted(matrix: NDArray[np.float64], most: float) -> DenseKnown | None:
    """None unless the matrix is positive definite, with no diagonal entry of its inverse above `most`."""
    lower, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        return None
    log_determinant = 2 * np.log(np.diag(lower)).sum()
    half = lapack.dpotri(lower, lower=True, overwrite_c=True)[0]
    if np.diag(half).max() > most:
        return None
    inverse = half + np.tril(half, -1).T
    rounding = 1e-15 * np.linalg.norm(inverse) * np.trace(matrix) / len(matrix) ** 0.5
    return DenseKnown(matrix, inverse, log_determinant, rounding)


def prepare(matrix: NDArray[np.float64]) -> DenseKnown | None:
    """For a symmetric matrix with a positive trace; None if it is not positive semi-definite."""
    size = np.trace(matrix) / len(matrix)
    least = FLOOR * size
    found = _inverted(matrix, 1 / least) or _inverted(matrix + least * np.eye(len(matrix)), 2 / least)
    if found is not None:
        return found
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -_ROUNDED * size:
        return None
    return _inverted((vectors * np.maximum(values, least)) @ vectors.T, np.inf)
