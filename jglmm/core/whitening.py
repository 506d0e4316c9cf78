"""Working bases for columns that may be traced. `arrangement` whitens the others, on the host."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.linalg import block_diag

from jglmm.core.arrangement import DEPENDENT, Structure
from jglmm.core.covariances.covariance import placed
from jglmm.core.numerics import cholesky

# The variance of the effect of a smaller column could overflow.
_NEGLIGIBLE = 1e-100


def fixed_basis(X: Array, real: Array, owners: Sequence[int] = ()) -> Array:
    """An upper triangular B for which B'X has orthonormal rows where `real`, by Cholesky QR done twice.
    Rows of different `owners` are not mixed."""
    basis, X = jnp.eye(len(X)), lax.stop_gradient(X * real)
    for shift in (1e-13, 0.0):
        gram = X @ X.T / real.sum()
        gram = gram * np.equal.outer(owners, owners) if any(owners) else gram
        root = cholesky.factor(gram * (1 + shift * np.eye(len(X)))).root
        basis, X = basis @ root.T, root @ X
    return basis


class Columns(NamedTuple):
    """A factor's part of a `Structure`."""

    Z: Array
    basis: Array
    inverse_basis: Array


def orthonormal(Z: Array, together: np.ndarray, counted: Array) -> Columns:
    """Gram-Schmidt among the columns of the (k, rows) Z that go `together`, over the rows that are `counted`.
    A column that depends on earlier ones becomes zero, as on the host."""
    share, size = counted / counted.sum(), len(Z)
    largest = lax.stop_gradient(jnp.abs(Z * counted).max(1))
    scale = jnp.where(largest > _NEGLIGIBLE, largest, 1.0)[:, None]
    floor = jnp.where(
        largest <= _NEGLIGIBLE, jnp.inf, DEPENDENT**2 * (lax.stop_gradient(Z / scale) ** 2 @ share)
    )

    def column(rest: Array, own: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        index, later = own
        square = rest[index, size:] ** 2 @ share
        kept = ~(square <= floor[index])
        unit = kept * rest[index] / jnp.sqrt(jnp.where(kept, square, 1.0))
        lengths = later * (rest[:, size:] @ (share * unit[size:]))
        return rest - jnp.outer(lengths, unit), (unit, lengths)

    steps = jnp.arange(size), jnp.asarray(np.triu(together))
    units, triangle = lax.scan(column, jnp.hstack([np.eye(size), Z]) / scale, steps)[1]
    return Columns(units[:, size:], units[:, :size].T, triangle * scale.T)


def with_columns(structure: Structure, index: int, columns: Columns) -> Structure:
    """With these for the factor at `index` in the user's order."""
    user, working = structure.user_columns[index], structure.layout.columns[structure.factors[index].position]
    return dataclasses.replace(
        structure,
        Z=jnp.asarray(structure.Z).at[working].set(columns.Z),
        basis=jnp.asarray(structure.basis).at[user, working].set(columns.basis),
        inverse_basis=jnp.asarray(structure.inverse_basis).at[working, user].set(columns.inverse_basis),
    )


def whitened(structure: Structure, index: int, Z: Array, weights: Array) -> Columns:
    """New (rows, k) columns for a factor, orthogonal and as large as the working ones that they replace:
    those of several responses are in units of each one's spread."""
    factor, real = structure.factors[index], structure.real
    together, Z = np.equal.outer(factor.owners, factor.owners), structure.arrange(Z.T)
    together &= block_diag(*(term.mixes for term in factor.terms))
    new = orthonormal(Z, together, structure.arrange(weights) * real > 0)
    squares = lax.stop_gradient(
        structure.Z[structure.layout.columns[factor.position]] ** 2 @ real / real.sum()
    )
    sizes = jnp.sqrt(jnp.where(squares > 0, squares, 1.0))
    new = Columns(new.Z * sizes[:, None], new.basis * sizes, new.inverse_basis / sizes[:, None])
    for term, at, _ in placed(factor.terms):
        if term.whitening == "common":
            given = lax.stop_gradient((Z[at] ** 2 @ real).sum() / real.sum())
            scale, eye = (
                jnp.sqrt(jnp.where(given > 0, (sizes[at] ** 2).sum() / given, 1.0)),
                np.eye(term.width),
            )
            new = Columns(
                new.Z.at[at].set(scale * Z[at]),
                new.basis.at[at, at].set(scale * eye),
                new.inverse_basis.at[at, at].set(eye / scale),
            )
    return new
