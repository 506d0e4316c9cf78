"""One dense positive definite matrix: its inverse Cholesky factor, and what follows from it.

Derivatives are taken with respect to the matrix and reuse the factor, which is held constant.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jglmm.core import blocks

# Up to this size elimination in plain JAX matches LAPACK, and it vectorises over a batch.
_SMALL = 40
# From this size it pays to skip the zero half of a triangular factor.
_SPLIT = 384


class Factored(NamedTuple):
    """matrix⁻¹ = root' root, with `root` lower triangular and outside differentiation."""

    matrix: Array
    root: Array


def _invert_lower(lower: Array) -> Array:
    size = lower.shape[0]
    if size < _SPLIT:
        return lax.linalg.triangular_solve(lower, jnp.eye(size), left_side=True, lower=True)
    half = size // 2
    top, bottom = _invert_lower(lower[:half, :half]), _invert_lower(lower[half:, half:])
    corner = -bottom @ (lower[half:, :half] @ top)
    return jnp.block([[top, jnp.zeros((half, size - half))], [corner, bottom]])


def _library_root(matrix: Array) -> Array:
    return _invert_lower(lax.linalg.cholesky(matrix, symmetrize_input=False))


def factor(matrix: Array) -> Factored:
    """Factor a symmetric matrix; one that is not positive definite gives NaN."""
    constant = lax.stop_gradient(matrix)
    if matrix.shape[0] <= _SMALL:
        return Factored(matrix, blocks.eliminate(constant, jnp.eye(matrix.shape[0]))[1])
    # A CPU takes a batch one matrix at a time, since batched LAPACK calls can deadlock.
    root = lax.platform_dependent(constant, cpu=sequential_vmap(_library_root), default=_library_root)
    return Factored(matrix, root)


def solve(factored: Factored, right: Array) -> Array:
    """right @ matrix⁻¹, for `right` of shape (..., size)."""
    matrix, root = factored
    return lax.custom_linear_solve(
        lambda x: x @ matrix, right, lambda _, b: (b @ root.T) @ root, symmetric=True
    )


def _gram_of_lower(lower: Array) -> Array:
    size = lower.shape[0]
    if size < _SPLIT:
        return lower.T @ lower
    half = size // 2
    corner, bottom = lower[half:, :half], lower[half:, half:]
    mixed = bottom.T @ corner
    top = _gram_of_lower(lower[:half, :half]) + corner.T @ corner
    return jnp.block([[top, mixed.T], [mixed, _gram_of_lower(bottom)]])


@jax.custom_jvp
def inverse(factored: Factored) -> Array:
    """matrix⁻¹."""
    return _gram_of_lower(factored.root)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Factored], tangents: tuple[Factored]) -> tuple[Array, Array]:
    value = inverse(*primals)
    return value, -value @ tangents[0].matrix @ value


@jax.custom_jvp
def log_determinant(factored: Factored) -> Array:
    """log det(matrix)."""
    return -2 * jnp.log(jnp.diagonal(factored.root)).sum()


@log_determinant.defjvp
def _log_determinant_jvp(primals: tuple[Factored], tangents: tuple[Factored]) -> tuple[Array, Array]:
    return log_determinant(*primals), jnp.vdot(inverse(*primals), tangents[0].matrix)
