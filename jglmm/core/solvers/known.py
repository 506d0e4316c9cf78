"""A known covariance among the levels of a factor, such as a pedigree's relationship matrix."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag, lapack

from jglmm.core.numerics.pytree import Leaf, pytree

# Eigenvalues below this share of the mean variance are raised to it, so that the matrix has an inverse.
FLOOR = 1e-8
# A negative eigenvalue within this share of the mean variance is put down to rounded entries.
_ROUNDED = 1e-5


@pytree
class Known:
    """A (levels, levels) matrix A, for effects of covariance Σ ⊗ A. `rounding` is what its inverse
    may cost a log-determinant in accuracy."""

    matrix: Leaf
    inverse: Leaf
    log_determinant: Leaf
    rounding: Leaf

    def padded(self, levels: int) -> "Known":
        """With unrelated levels added."""
        if levels == len(self.matrix):
            return self
        eye = np.eye(levels - len(self.matrix))
        return Known(
            block_diag(self.matrix, eye), block_diag(self.inverse, eye), self.log_determinant, self.rounding
        )


def _inverted(matrix: NDArray[np.float64], most: float) -> Known | None:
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
    return Known(matrix, inverse, log_determinant, rounding)


def prepare(matrix: NDArray[np.float64]) -> Known | None:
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
