"""One dense positive definite matrix: its Cholesky factor, and what follows from it.

Derivatives are taken with respect to the matrix and reuse the factor, which is held constant.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jglmm.core.numerics import blocks
from jglmm.core.numerics.chunks import library

# Up to this size elimination in plain JAX matches LAPACK, and it vectorises over a batch.
_SMALL = 40
# The inverse of a large matrix is solved for in panels about this wide, so as to skip its upper half.
_PANEL, _MOST_PANELS = 256, 6

_Pair = tuple[Array, Array]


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


def _invert_triangle(lower: Array) -> Array:
    return solve_triangular(lower, jnp.eye(len(lower)), lower=True)


@jax.custom_jvp
def inverse_root(matrix: Array) -> Array:
    """L⁻¹ for a matrix LL'."""
    root = factor(matrix).root
    return root if len(root) <= _SMALL else library(_invert_triangle, root)


@inverse_root.defjvp
def _inverse_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = inverse_root(*primals)
    half = jnp.tri(len(root)) - 0.5 * jnp.eye(len(root))
    return root, -(half * (root @ tangents[0] @ root.T)) @ root


@jax.custom_jvp
def roots(matrix: Array) -> _Pair:
    """L and L⁻¹ for a matrix LL'. Unlike `lower`, L gives back even an ill-conditioned matrix to rounding."""
    root = library(lambda a: lax.linalg.cholesky(a.T, symmetrize_input=False), matrix)
    return root, library(_invert_triangle, root)


@roots.defjvp
def _roots_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Pair, _Pair]:
    root, inverse = roots(*primals)
    relative = (jnp.tri(len(root)) - 0.5 * jnp.eye(len(root))) * (inverse @ tangents[0] @ inverse.T)
    return (root, inverse), (root @ relative, -relative @ inverse)


def _solve_lower(lower: Array, rows: Array) -> Array:
    return cho_solve((lower, True), rows.T).T


def solve(factored: Factored, right: Array) -> Array:
    """right @ matrix⁻¹, for `right` of shape (size,) or (m, size)."""
    matrix, root = factored

    def substitute(_: object, rows: Array) -> Array:
        return (rows @ root.T) @ root if len(root) <= _SMALL else library(_solve_lower, root, rows)

    return lax.custom_linear_solve(lambda x: x @ matrix, right, substitute, symmetric=True)


def _panels(size: int) -> list[slice]:
    count = min(max(size // _PANEL, 1), _MOST_PANELS)
    return [slice(size * index // count, size * (index + 1) // count) for index in range(count)]


def _stacked(panels: list[Array]) -> Array:
    """A square matrix from runs of rows that each begin at the diagonal."""
    return jnp.concatenate(
        [jnp.pad(rows, ((0, 0), (panels[0].shape[1] - rows.shape[1], 0))) for rows in panels]
    )


def _invert_lower(lower: Array) -> Array:
    """A trailing block of the inverse is the inverse of the trailing block of the factor, squared."""
    corners = [(lower[at.start :, at.start :], at.stop - at.start) for at in _panels(len(lower))]
    return _stacked([_solve_lower(block, jnp.eye(count, len(block))) for block, count in corners])


@jax.custom_jvp
def upper_inverse(factored: Factored) -> Array:
    """matrix⁻¹ on and above the diagonal. What lies below is undefined."""
    root = lax.stop_gradient(factored.root)
    return root.T @ root if len(root) <= _SMALL else library(_invert_lower, root)


@upper_inverse.defjvp
def _upper_inverse_jvp(primals: tuple[Factored], tangents: tuple[Factored]) -> tuple[Array, Array]:
    upper = upper_inverse(*primals)
    value = mirrored(upper)
    half = -(value @ tangents[0].matrix)
    return upper, _stacked([half[at] @ value[at.start :].T for at in _panels(len(value))])


def mirrored(upper: Array) -> Array:
    """The whole of a matrix that `upper_inverse` gave."""
    return (
        upper if len(_panels(len(upper))) == 1 else jnp.where(jnp.tri(len(upper), dtype=bool), upper.T, upper)
    )


def inverse(factored: Factored) -> Array:
    """matrix⁻¹."""
    return mirrored(upper_inverse(factored))


@jax.custom_jvp
def log_determinant(factored: Factored) -> Array:
    """log det(matrix)."""
    return (-2 if len(factored.root) <= _SMALL else 2) * jnp.log(jnp.diagonal(factored.root)).sum()


@log_determinant.defjvp
def _log_determinant_jvp(primals: tuple[Factored], tangents: tuple[Factored]) -> tuple[Array, Array]:
    return log_determinant(*primals), jnp.vdot(inverse(*primals), tangents[0].matrix)
