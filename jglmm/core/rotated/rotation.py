"""The change of coordinates, which the host finds and programs apply."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg

from jglmm.core.numerics.pytree import Leaf, pytree
from jglmm.core.solvers.known import DenseKnown, Known


@pytree
class Rotation:
    """A linear map that gives rows of covariance W⁻¹ + λZAZ' the covariance I + λ diag(`values`).

    The rows are multiplied by `scale`, the roots of their weights. Each `level` sums its rows with `shares`
    of length one, and `vectors` mixes these sums. Where a level has several rows, what the sums leave of each
    row follows. Those entries have the value zero, so it does no harm that they outnumber their dimensions.
    """

    scale: Leaf
    level: Leaf
    shares: Leaf
    vectors: Leaf
    values: Leaf

    @property
    def has_rest(self) -> bool:
        return len(self.values) > len(self.vectors)

    def __call__(self, columns: Array) -> Array:
        """Rotate (columns, rows)."""
        scaled = columns * self.scale
        if not self.has_rest:
            return scaled @ self.vectors
        sums = jax.ops.segment_sum((scaled * self.shares).T, self.level, len(self.vectors)).T
        return jnp.hstack([sums @ self.vectors, scaled - sums[:, self.level] * self.shares])

    def indicators(self, rows: Array) -> Array:
        """For each of `rows`, the rotated column that marks it, scaled to length one."""
        if not self.has_rest:
            return self.vectors[rows]
        level, share = self.level[rows], self.shares[rows, None]
        own = rows[:, None] == jnp.arange(len(self.level))
        rest = own - share * self.shares * (level[:, None] == self.level)
        return jnp.hstack([share * self.vectors[level], rest])


def _among(known: Known, levels: np.ndarray) -> np.ndarray:
    """A for some of its levels."""
    if isinstance(known, DenseKnown):
        return np.asarray(known.matrix)[np.ix_(levels, levels)]
    size = len(known.variances)
    step = min(max(2**21 // size, 1), len(levels))
    # The last block is filled up, so that all share a program.
    blocks = np.resize(levels, (-(-len(levels) // step), step))
    parts = [known.product(1.0 * (block[:, None] == np.arange(size)))[:, levels] for block in blocks]
    return np.vstack(parts)[: len(levels)]


def rotation_of(known: Known, codes: np.ndarray, z: np.ndarray, weights: np.ndarray) -> Rotation:
    """For a factor with one effect a level, whose column is z. Levels without rows play no part."""
    scale, rows = np.sqrt(weights), len(weights)
    levels, level = np.unique(codes, return_inverse=True)
    if single := len(levels) == rows:
        levels, level, lengths, shares = codes, np.arange(rows), scale * z, np.ones(rows)
    else:
        lengths = np.sqrt(np.bincount(level, weights * z**2))
        shares = scale * z / np.where(lengths > 0, lengths, 1.0)[level]
    matrix = _among(known, levels)
    matrix *= lengths
    matrix *= lengths[:, None]
    values, vectors = linalg.eigh(matrix.T, overwrite_a=True, check_finite=False, driver="evd")
    values = np.append(np.maximum(values, 0.0), np.zeros(0 if single else rows))
    return Rotation(scale, level, shares, np.ascontiguousarray(vectors), values)
