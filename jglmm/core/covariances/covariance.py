"""The covariance of the effects: its parameters, their derivatives, and its boundary.

Σ is one block-diagonal matrix with a block for each correlated term; `widths` are their sizes.
The optimiser sees the lower triangles θ of a symmetric root, Σ = S S. Unlike a Cholesky factor this
favours no order of the columns, so a nearly singular term makes no curved valley. Users see a
Cholesky factor in their own units.
"""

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
_ZERO = 1e-7


@functools.lru_cache(maxsize=256)
def same_term(widths: Widths) -> NDArray[np.bool_]:
    """Where Σ may be non-zero."""
    term = np.repeat(np.arange(len(widths)), widths)
    return term[:, None] == term


def triangle(widths: Widths) -> tuple[NDArray[np.intp], ...]:
    """The rows and columns of the parameters: each term's lower triangle, row by row."""
    return np.nonzero(np.tril(same_term(widths)))


def count(widths: Widths) -> int:
    """The number of parameters."""
    return sum(width * (width + 1) // 2 for width in widths)


def symmetric_generators(widths: Widths) -> NDArray[np.float64]:
    """∂S/∂θ, as (parameters, K, K)."""
    rows, columns = triangle(widths)
    generators = np.zeros((len(rows), sum(widths), sum(widths)))
    generators[np.arange(len(rows)), rows, columns] = generators[np.arange(len(rows)), columns, rows] = 1
    return generators


def _generators(widths: Widths, given: Array | None) -> Array:
    return jnp.asarray(symmetric_generators(widths)) if given is None else given


def from_theta(widths: Widths, theta: Array, generators: Array | None = None) -> Array:
    """Σ = FF' for F = θ₁G₁ + θ₂G₂ + ...; without `generators` G, F is the symmetric root."""
    root = jnp.tensordot(theta, _generators(widths, generators), 1)
    return root @ root.T


def to_theta(widths: Widths, covariance: Array) -> Array:
    """θ for a given Σ, by the coupled Newton-Schulz iteration; good enough for a start."""
    eye = np.eye(len(covariance))
    size = same_term(widths) @ blocks.diagonal(covariance) + 1e-300

    def step(_: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        update = -0.5 * pair[1] @ pair[0] + 1.5 * eye
        return pair[0] @ update, update @ pair[1]

    root = lax.fori_loop(0, 45, step, (covariance / size + 1e-12 * eye, jnp.asarray(eye)))[0]
    return (root * jnp.sqrt(size))[triangle(widths)]


def derivatives(widths: Widths, theta: Array, generators: Array | None = None) -> Array:
    """∂Σ/∂θ, as (parameters, K, K)."""
    generators = _generators(widths, generators)
    half = generators @ jnp.tensordot(theta, generators, 1).T
    return half + half.mT


def pull_back(
    widths: Widths, theta: Array, slope: Array, generators: Array | None = None
) -> tuple[Array, Array]:
    """From a function's gradient in Σ: its gradient in θ, and the curvature that Σ(θ) itself adds.

    At a zero variance the first vanishes and the second is the whole curvature, so its sign tells a
    minimum on the boundary from a saddle.
    """
    generators = _generators(widths, generators)
    bend = jnp.tensordot(slope @ generators, generators, ([1, 2], [1, 2]))
    bend += bend.T
    return bend @ theta, bend


def scales(widths: Widths, covariance: Array, unit: Array) -> Array:
    """How far each parameter may sensibly move, given each effect's smallest meaningful SD."""
    spread = jnp.maximum(blocks.diagonal(covariance), unit**2) ** 0.25
    rows, columns = triangle(widths)
    return spread[rows] * spread[columns]


def _floor(matrix: Array, unit: Array) -> Array:
    """The variances below which a direction of Σ counts as small."""
    return jnp.diag(unit**2 + 1e-12 * blocks.diagonal(matrix))


def frame(widths: Widths, theta: Array, unit: Array) -> Array:
    """Sensible moves of θ as columns: those that change S by about itself in every direction.

    They are orthonormal in the norm |(Σ + unit²)^(-1/2) ΔS|. Where one combination of the effects varies
    a thousand times more than another, no scaling of the entries of θ does this.
    """
    generators, matrix = symmetric_generators(widths), from_theta(widths, theta)
    whitening = blocks.eliminate(matrix + _floor(matrix, unit), np.eye(len(unit)))[1]
    whitened = (whitening @ generators).reshape(len(theta), -1)
    return blocks.eliminate(whitened @ whitened.T, np.eye(len(theta)))[1].T


def turned(widths: Widths, theta: Array, unit: Array, move: Array) -> Array:
    """θ + move to first order, along a path on which the small directions of S stay small.

    A straight line cannot turn a singular S without giving it full rank, which is a steep climb when the
    other variances are large. So the part of the move that mixes large and small directions, AS + SA', is
    made by the congruence (I + A) S (I + A)', which keeps the rank.
    """
    generators, eye = symmetric_generators(widths), np.eye(len(unit))
    root, change = jnp.tensordot(theta, generators, 1), jnp.tensordot(move, generators, 1)
    floor = _floor(root @ root, unit)
    whitening = blocks.eliminate(root @ root + floor, eye)[1]
    inverse = whitening.T @ whitening
    turn = (floor @ inverse) @ change @ (inverse @ root)
    rest = root + change - turn @ root - (turn @ root).T
    return ((eye + turn) @ rest @ (eye + turn).T)[triangle(widths)]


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
        kept = ~(blocks.diagonal(relative) <= _ZERO)
        return jnp.diag(kept * jnp.sqrt(jnp.where(kept, blocks.diagonal(covariance), 1.0))), ~kept.all()
    root = _pivoted_root(relative, _ZERO + 1e-14 * (same_term(widths) @ blocks.diagonal(relative)))[0]
    return unit[:, None] * root, ~root.any(0).all()


def from_cholesky(widths: Widths, theta: Array) -> Array:
    """The lower triangular factor whose entries are the user's θ."""
    return jnp.zeros((sum(widths), sum(widths))).at[triangle(widths)].set(jnp.asarray(theta)[: count(widths)])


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


def to_cholesky(widths: Widths, root: Array) -> Array:
    """The user's θ from any root of Σ, by Gram-Schmidt; a dependent row gives a column of zeros."""
    return _gram_schmidt(jnp.asarray(root))[0][triangle(widths)] if widths else jnp.zeros(0)
