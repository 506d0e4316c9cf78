"""Covariances that users give for structured terms, which must have the structure."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jglmm.core.covariances.terms.base import TermCovariance
from jglmm.core.numerics import blocks
from jglmm.errors import InputError

# The most by which an entry may miss the structure, as a share of its two SDs.
_TOLERANCE = 1e-6
_MEANINGS = {
    "cs": "one correlation for all pairs",
    "ar1": "one variance, and correlations that are the powers of that of neighbours",
    "toep": "one correlation for each lag",
    "rr": "a rank of at most d, as loadings @ loadings.T has",
}


def parameters(term: TermCovariance, matrix: Array) -> tuple[Array, Array]:
    """The term's part of `Params.theta`, and whether that gives the matrix back."""
    theta = term.from_user(matrix)
    root, variances = term.user_root(lax.stop_gradient(theta)), blocks.diagonal(lax.stop_gradient(matrix))
    spread = jnp.sqrt(variances + 1e-8 * variances.max())
    return theta, (jnp.abs(root @ root.T - matrix) <= _TOLERANCE * jnp.outer(spread, spread)).all()


def require(term: TermCovariance, obeys: Array | np.ndarray, factor: str) -> None:
    if not obeys:
        meaning = f", with {_MEANINGS[term.name]}" if term.name in _MEANINGS else ""
        raise InputError(
            f"The covariance of {factor} does not have the structure of its {term.name}() term. Give a "
            f"semi-definite matrix that has it{meaning}; or write the term without {term.name}()."
        )
