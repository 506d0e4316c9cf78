"""Algebra on stacks of small matrices, with the stack on the trailing axes.

A stack of L matrices has shape (rows, columns, L). Written this way every operation is
elementwise along L, which vectorises on any device. Batched LAPACK calls are avoided on purpose:
on a CPU they can wait for ever on the thread pool when the batch is large.
"""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Up to this size a sum or an elimination is written out, which XLA fuses; beyond it, code size wins.
UNROLL = 2


def transposed(a: Array) -> Array:
    """Each matrix of the stack, transposed."""
    return jnp.swapaxes(a, 0, 1)


def _sum_of_products(a: Array, b: Array, axis: int) -> Array:
    size = a.shape[axis]
    if not 0 < size <= UNROLL:
        return (a * b).sum(axis)
    # The reverse derivative of a split is one kernel, where each slice would have its own.
    products = map(jnp.multiply, *(lax.split(part, [1] * size, axis) for part in (a, b)))
    return lax.squeeze(reduce(lax.add, products), [axis])


@jax.jit
def matmul(a: Array, b: Array) -> Array:
    """(r, k, ...) times (k, c, ...) gives (r, c, ...). Either stack may have length one."""
    return _sum_of_products(a[:, :, None], b[None], 1)


@jax.jit
def apply(a: Array, vectors: Array) -> Array:
    """(r, k, L) applied to m stacks of vectors (m, k, L) gives (m, r, L)."""
    return _sum_of_products(a[None], vectors[:, None], 2)


@jax.jit
def dot(a: Array, b: Array) -> Array:
    """The sum of products over the short first axis."""
    return _sum_of_products(a, b, 0)


def identity(size: int) -> Array:
    """The identity as a stack of length one."""
    return jnp.eye(size)[:, :, None]


def diagonal(matrix: Array) -> Array:
    """Of one small matrix, no taller than wide. As a slice it fuses with what reads it, unlike a gather."""
    return lax.slice(jnp.ravel(matrix), [0], [matrix.size], [matrix.shape[1] + 1])


def total(a: Array) -> Array:
    """The sum over the last axis, as a product: XLA's CPU reductions of a long axis are slower."""
    return a @ jnp.ones(a.shape[-1])


@jax.custom_jvp
def _inverse_sqrt(x: Array) -> Array:
    """Its derivatives divide by nothing, and so fuse with what reads them."""
    return lax.rsqrt(x)


@_inverse_sqrt.defjvp
def _inverse_sqrt_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = _inverse_sqrt(*primals)
    return value, tangents[0] * value * value * (-0.5 * value)


def _eliminate_written_out(matrix: Array, right: Array) -> tuple[Array, Array, Array]:
    """For one row or two."""
    if len(matrix) == 1:
        scale = _inverse_sqrt(matrix)
        return matrix * scale, right * scale, (matrix * scale)[0]
    a, b, _, c = jnp.split(matrix.reshape(4, 1, *matrix.shape[2:]), 4)
    top, bottom = jnp.split(right, 2)
    first = _inverse_sqrt(a)
    top, b = top * first, b * first
    second = _inverse_sqrt(c := c - b * b)
    a, c, solved = a * first, c * second, jnp.concatenate([top, (bottom - b * top) * second])
    return jnp.concatenate([a, b, 0 * b, c]).reshape(matrix.shape), solved, jnp.concatenate([a, c])[:, 0]


def _loop(matrix: Array, right: Array) -> tuple[Array, Array, Array]:
    size = len(matrix)

    def step(rest: Array, j: Any) -> tuple[Array, Any]:
        pivot = jnp.sqrt(rest[j, j])
        row = rest[j] / pivot
        return rest - row[:size, None] * row[None], (row, pivot)

    rows, pivots = lax.scan(step, jnp.concatenate([matrix, right], axis=1), np.arange(size))[1]
    return rows[:, :size], rows[:, size:], pivots


_eliminate_in_a_loop = jax.custom_jvp(_loop)


@_eliminate_in_a_loop.defjvp
def _eliminate_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Any, Any]:
    """dL = LM, for the lower triangular M with M + M' = L⁻¹ d(matrix) L⁻ᵀ. No loop is differentiated."""
    matrix, right = primals
    size, stack = len(matrix), tuple(range(2, matrix.ndim))
    eye, below = (np.expand_dims(pattern(size), stack) for pattern in (np.eye, np.tri))
    upper, both, pivots = _eliminate_in_a_loop(
        matrix, jnp.hstack([jnp.broadcast_to(eye, matrix.shape), right])
    )
    inverse, solved = jnp.split(both, [size], axis=1)
    turn = (below - 0.5 * eye) * matmul(matmul(inverse, tangents[0]), transposed(inverse))
    moved = matmul(inverse, tangents[1]) - matmul(turn, solved)
    return (upper, solved, pivots), (matmul(transposed(turn), upper), moved, pivots * (eye * turn).sum(0))


@jax.jit
def eliminate(matrix: Array, right: Array) -> tuple[Array, Array, Array]:
    """With matrix = LL', return L', L⁻¹ right and the diagonal of L.

    `matrix` is (k, k, ...) and `right` (k, c, ...). A matrix that is not positive definite gives NaN.
    """
    right = jnp.broadcast_to(right, right.shape[:2] + matrix.shape[2:])
    if not len(matrix):
        return matrix, right, jnp.ones((0, *matrix.shape[2:]))
    return (_eliminate_written_out if len(matrix) <= 2 else _eliminate_in_a_loop)(matrix, right)


def condition(gram: Array, covariance: Array) -> tuple[Array, Array]:
    """For each block A of `gram`: R with R'R = Λ (Λ'AΛ + I)⁻¹ Λ'; and the sum of log det(Λ'AΛ + I)."""
    root = semidefinite_root(covariance)[:, :, None]
    matrix = matmul(transposed(root), matmul(gram, root)) + identity(len(root))
    _, factor, pivots = eliminate(matrix, transposed(root))
    return factor, 2 * total(jnp.log(pivots)).sum()


def condition_on(root: Array, vectors: Array) -> Array:
    """R'R v. Forming R'R would lose the digits that a large variance leaves to a level with few rows."""
    return apply(root**2, vectors) if len(root) == 1 else apply(transposed(root), apply(root, vectors))


def marginalise(gram: Array, root: Array, coupling: Array | None) -> tuple[Array, Array]:
    """A level's covariance, and the sum of its blocks of Z'V⁻¹Z, once other effects are uncertain too.

    With A = gram, G = (Σ⁻¹ + A)⁻¹ = R'R, K = I - AG, and M = coupling (B C B' for the other effects'
    covariance C and their block B of Z'WZ), these are G + GMG and KA - KMK'.
    """
    conditional, half = matmul(transposed(root), root), matmul(root, gram)
    precision = gram - matmul(transposed(half), half)
    if coupling is None:
        return conditional, total(precision)
    shrink = identity(len(gram)) - matmul(transposed(half), root)
    covariance = conditional + matmul(conditional, matmul(coupling, conditional))
    return covariance, total(precision - matmul(shrink, matmul(coupling, transposed(shrink))))


def _off_boundary(covariance: Array) -> Array:
    eye = np.eye(len(covariance))
    return covariance * (1 + 1e-14 * eye) + 1e-50 * eye


def semidefinite_root(covariance: Array) -> Array:
    """The Cholesky factor, for Σ moved off the boundary by a rounding error."""
    size = len(covariance)
    if size == 1:
        return jnp.sqrt(covariance + 1e-50)
    # The closed form of the derivative inverts the factor, which loses its digits where Σ is singular.
    factorise = _loop if size > 2 else eliminate
    return (factorise(_off_boundary(covariance), jnp.zeros((size, 0)))[0] * np.tri(size).T).T


def graded_root(covariance: Array) -> tuple[Array, Array]:
    """Λ = UD with ΛΛ' = Σ, and Λ⁻¹: D is diagonal, and pivoting keeps U and U⁻¹ near one in size.

    However singular Σ is, Λ⁻¹ then only rescales the columns that Λ has scaled, and cancels no digits.
    The loop stays a loop so that each pivot, which may be all rounding, is computed once for both.
    """
    size = len(covariance)
    if size == 1:
        root = semidefinite_root(covariance)
        return root, 1 / root

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        rest, left = state
        index = jnp.argmax(jnp.where(left, jnp.diagonal(rest), -jnp.inf))
        row = rest[index] * jnp.append(left, np.ones(size)) / jnp.sqrt(rest[index, index])
        return (rest - jnp.outer(row[:size], row), left.at[index].set(False)), row

    table = jnp.hstack([_off_boundary(covariance), np.eye(size)])
    rows = lax.scan(step, (table, jnp.ones(size, bool)), length=size)[1]
    return rows[:, :size].T, rows[:, size:]
