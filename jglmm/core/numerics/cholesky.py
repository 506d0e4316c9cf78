"""One dense positive definite matrix: its Cholesky factor, and what follows from it.

Derivatives are taken with respect to the matrix and reuse the factor, which is held constant.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jglmm.core.numerics import blocks
from jglmm.core.numerics.chunks import library

# Up to this size elimination in plain JAX matches LAPACK, and it vectorises over a batch.
_SMALL = 40
# The inverse of a large matrix is solved for in panels about this wide, so as to skip its upper half.
_PANEL, _MOST_PANELS = 256, 6


class Factored(NamedTuple):
    """A matrix and a lower triangular `root` outside differentiation: L for a large matrix LL', and
    L⁻¹ for a small one."""

    matrix: Array
    root: Array


def factor(matrix: Array) -> Factored:
    """Factor a symmetric matrix; one that is not positive definite gives NaN."""
    constant = lax.stop_gradient(matrix)
    if len(matrix) <= _SMALL:
        return Factored(matrix, blocks.eliminate(constant, jnp.eye(len(matrix)))[1])
    # LAPACK reads by columns, so handing it the transpose saves a copy.
    return Factored(matrix, library(lambda a: lax.linalg.cholesky(a.T, symmetrize_input=False), constant))


def lower(matrix: Array) -> Array:
    """L with LL' = matrix, outside differentiation."""
    root = factor(matrix).root
    return lax.stop_gradient(matrix) @ root.T if len(root) <= _SMALL else root


def _solve_lower(lower: Array, rows: Array) -> Array:
    return cho_solve((lower, True), rows.T).T


def solve(factored: Factored, right: Array) -> Array:
    """right @ matrix⁻¹, for `right` of shape (size,) or (m, size)."""
    matrix, root = factored

    def substitute(_: object, rows: Array) -> Array:
        return (rows @ root.T) @ root if len(root) <= _SMALL else library(_solve_lower, root, rows)

    return lax.custom_linear_solve(lambda x: x @ matrix, right, substitute, symmetric=True)


def _invert_lower(lower: Array) -> Array:
    """A trailing block of the inverse is the inverse of the trailing block of the factor, squared."""
    size = len(lower)
    width = -(-size // min(max(size // _PANEL, 1), _MOST_PANELS))
    panels = []
    for start in range(0, size, width):
        panel = _solve_lower(lower[start:, start:], jnp.eye(min(width, size - start), size - start))
        panels.append(jnp.pad(panel, ((0, 0), (start, 0))))
    upper = jnp.concatenate(panels)
    return upper if len(panels) == 1 else jnp.where(jnp.tri(size, dtype=bool), upper.T, upper)


@jax.custom_jvp
def inverse(factored: Factored) -> Array:
    """matrix⁻¹."""
    root = lax.stop_gradient(factored.root)
    return root.T @ root if len(root) <= _SMALL else library(_invert_lower, root)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Factored], tangents: tuple[Factored]) -> tuple[Array, Array]:
    value = inverse(*primals)
    return value, -value @ tangents[0].matrix @ value


@jax.custom_jvp
def log_determinant(factored: Factored) -> Array:
    """log det(matrix)."""
    return (-2 if len(factored.root) <= _SMALL else 2) * jnp.log(jnp.diagonal(factored.root)).sum()


@log_determinant.defjvp
def _log_determinant_jvp(primals: tuple[Factored], tangents: tuple[Factored]) -> tuple[Array, Array]:
    return log_determinant(*primals), jnp.vdot(inverse(*primals), tangents[0].matrix)
