"""Roots of a block-diagonal matrix whose blocks have the sizes `widths`, which may be singular."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jglmm.core.numerics import blocks

Widths = tuple[int, ...]

# A variance below this, in units of one level's sampling variance, is zero. Removing a true one so
# small changes the log-likelihood by about 1e-14 a level.
ZERO = 1e-7


@functools.lru_cache(maxsize=256)
def same_term(widths: Widths) -> NDArray[np.bool_]:
    """Where Σ may be non-zero."""
    term = np.repeat(np.arange(len(widths)), widths)
    return term[:, None] == term


def triangle(widths: Widths) -> tuple[NDArray[np.intp], ...]:
    """The rows and columns of each term's lower triangle, row by row."""
    return np.nonzero(np.tril(same_term(widths)))


def symmetric_generators(widths: Widths) -> NDArray[np.float64]:
    """The derivatives of a symmetric matrix in the entries of its `triangle`, as (entries, K, K)."""
    rows, columns = triangle(widths)
    generators = np.zeros((len(rows), sum(widths), sum(widths)))
    generators[np.arange(len(rows)), rows, columns] = generators[np.arange(len(rows)), columns, rows] = 1
    return generators


def _upper_half(symmetric: Array) -> Array:
    """The upper triangular U with U + U' = `symmetric`."""
    return symmetric * (np.tri(len(symmetric)).T - 0.5 * np.eye(len(symmetric)))


@jax.custom_jvp
def _pivoted_root(matrix: Array, floor: Array) -> tuple[Array, Array]:
    """F = ΣW, and W, which is triangular in the order of the pivots. W'ΣW is the identity, except that both
    have a column of zeros for a pivot below its floor."""

    def column(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        pivot = jnp.argmax(blocks.diagonal(state[0]) - floor)
        kept = (square := state[0][pivot, pivot]) > floor[pivot]
        scale = jnp.sqrt(jnp.where(kept, square, 1.0))
        values, own = (jnp.where(kept, part[pivot] / scale, 0.0) for part in state)
        return (state[0] - jnp.outer(values, values), state[1] - jnp.outer(values, own)), (values, own)

    root, whitener = lax.scan(column, (matrix, jnp.eye(len(matrix))), length=len(matrix))[1]
    return root.T, whitener.T


@_pivoted_root.defjvp
def _pivoted_root_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Any, Any]:
    root, whitener = _pivoted_root(*primals)
    turn = _upper_half(whitener.T @ (direct := tangents[0] @ whitener))
    return (root, whitener), (direct - root @ turn, -whitener @ turn)


def snap(widths: Widths, covariance: Array, unit: Array) -> tuple[Array, Array]:
    """A root of Σ with its negligible directions exactly zero, and whether there were any.

    This is a pivoted Cholesky factor, so it stays differentiable while the rank is constant.
    """
    relative = covariance / jnp.outer(unit, unit)
    if max(widths, default=1) == 1:
        kept = ~(blocks.diagonal(relative) <= ZERO)
        return jnp.diag(kept * jnp.sqrt(jnp.where(kept, blocks.diagonal(covariance), 1.0))), ~kept.all()
    root = _pivoted_root(relative, ZERO + 1e-14 * (same_term(widths) @ blocks.diagonal(relative)))[0]
    return unit[:, None] * root, ~root.any(0).all()


@jax.custom_jvp
def _gram_schmidt(root: Array) -> tuple[Array, Array, Array]:
    """L = root Q; Q = root'W, whose columns are orthonormal or zero; and the upper triangular W."""
    floor = 1e-22 * (root * root).sum(1)

    def column(state: tuple[Array, Array], row: Any) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        rest, mixture = state
        square = rest[row] @ rest[row]
        kept = ~(square <= floor[row])
        direction, own = (kept * part[row] / jnp.sqrt(jnp.where(kept, square, 1.0)) for part in state)
        values = rest @ direction
        return (rest - jnp.outer(values, direction), mixture - jnp.outer(values, own)), (
            values,
            direction,
            own,
        )

    lower, basis, whitener = lax.scan(column, (root, jnp.eye(len(root))), np.arange(len(root)))[1]
    return lower.T, basis.T, whitener.T


@_gram_schmidt.defjvp
def _gram_schmidt_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    (root,), (change,) = primals, tangents
    _, basis, whitener = found = _gram_schmidt(root)
    half = basis.T @ (direct := change.T @ whitener)
    turn = _upper_half(half + half.T)
    moved = direct - basis @ turn
    return found, (change @ basis + root @ moved, moved, -whitener @ turn)


def lower_root(root: Array) -> Array:
    """The Cholesky factor from any root, by Gram-Schmidt; a dependent row gives a column of zeros."""
    return _gram_schmidt(jnp.asarray(root))[0]
