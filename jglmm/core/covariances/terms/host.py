"""A structure's map from θ to Σ and back, for host code in NumPy."""

from typing import Any

import numpy as np
from jax import Array

from jglmm.core.covariances.terms.base import TermCovariance
from jglmm.core.runtime.programs import run

# The share of a matrix's length that rounding may leave outside its structure.
_LEFT, _MOST_STEPS = 1e-6, 40


def _at(term: TermCovariance, theta: Array) -> tuple[Array, Array]:
    return term.root(theta), term.derivatives(theta)


def _theta(term: TermCovariance, matrix: Array) -> Array:
    return term.theta(matrix)


def root_and_derivatives(term: TermCovariance, theta: np.ndarray) -> Any:
    """A root of Σ, and ∂Σ/∂θ as (parameters, width, width)."""
    return run(_at, theta, fixed=(term,))


def typical_theta(term: TermCovariance, side: int = 1) -> np.ndarray:
    """Parameters of no special kind, with variances near one. The two sides have opposite correlations."""
    noise = np.random.default_rng(0).uniform(0.1, 0.3, term.count)
    return run(_theta, np.eye(term.width), fixed=(term,)) + side * noise


def completed(term: TermCovariance, matrix: np.ndarray, seen: np.ndarray | None = None) -> np.ndarray | None:
    """The Σ of this structure that equals `matrix` among the effects `seen`; None if there is none."""
    seen = np.ones(term.width, bool) if seen is None else seen
    size = np.sqrt(np.diag(matrix)[seen].max(initial=0))
    if not size:
        return np.zeros_like(matrix)
    # An unseen effect starts as a copy of the one before.
    copied = np.flatnonzero(seen)[np.maximum(np.cumsum(seen) - 1, 0)]
    matrix, both = matrix[np.ix_(copied, copied)] / size**2, np.outer(seen, seen)
    theta = run(_theta, matrix, fixed=(term,))
    for _ in range(1 if seen.all() else _MOST_STEPS):
        root, changes = root_and_derivatives(term, theta)
        left = (matrix - root @ root.T)[both]
        if np.linalg.norm(left) <= _LEFT * np.linalg.norm(matrix):
            return size**2 * root @ root.T
        step = np.linalg.lstsq(changes[:, both].T, left, rcond=1e-8)[0]
        theta = theta + step / max(1.0, 4 * np.abs(step).max())
    return None
