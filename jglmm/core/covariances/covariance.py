"""The covariance Σ of all effects, which has a block for each term, and its parameters θ.

Each function joins what the terms' classes say of their own blocks; `TermCovariance` describes it.
"""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from jglmm.core.covariances.roots import Widths, same_term, symmetric_generators, triangle  # noqa: F401
from jglmm.core.covariances.terms.base import TermCovariance
from jglmm.core.covariances.terms.unstructured import Unstructured

Terms = tuple[TermCovariance, ...]


def unstructured(widths: Iterable[int]) -> Terms:
    return tuple(Unstructured(width) for width in widths)


def widths_of(terms: Terms) -> Widths:
    return tuple(term.width for term in terms)


def structured(terms: Terms) -> Terms:
    """Those whose Σ is restricted."""
    return tuple(term for term in terms if not isinstance(term, Unstructured))


def names(terms: Terms) -> tuple[str, ...]:
    """Those of the restricted ones."""
    return tuple(term.name for term in structured(terms))


def count(terms: Terms) -> int:
    """The number of parameters."""
    return sum(term.count for term in terms)


def free(terms: Terms) -> int:
    """How many of them Σ determines."""
    return sum(term.free for term in terms)


class Placed(NamedTuple):
    """A term, with its place among the effects and in θ."""

    term: TermCovariance
    effects: slice
    theta: slice

    def block(self, matrix: Any) -> Any:
        return matrix[..., self.effects, self.effects]

    def generators(self, given: Array | None) -> Array | None:
        return None if given is None else self.block(given[self.theta])


def placed(terms: Terms) -> list[Placed]:
    found, effect, parameter = [], 0, 0
    for term in terms:
        found.append(
            Placed(term, slice(effect, effect + term.width), slice(parameter, parameter + term.count))
        )
        effect, parameter = effect + term.width, parameter + term.count
    return found


@functools.lru_cache(maxsize=256)
def _pieces(terms: Terms) -> list[Placed]:
    """The terms, with each run of unstructured ones as one. There is always a piece."""
    merged: list[TermCovariance] = []
    for plain, run in itertools.groupby(terms, lambda term: isinstance(term, Unstructured)):
        own = tuple(run)
        merged += [Unstructured(sum(widths_of(own)), widths_of(own))] if plain else own
    return placed(tuple(merged) or (Unstructured(0, ()),))


def _joined(vectors: Sequence[Array]) -> Array:
    return vectors[0] if len(vectors) == 1 else jnp.concatenate(vectors)


def _diagonal(matrices: Sequence[Array]) -> Array:
    return matrices[0] if len(matrices) == 1 else block_diag(*matrices)


def from_theta(terms: Terms, theta: Array, generators: Array | None = None) -> Array:
    """Σ. The (parameters, K, K) `generators` give the unstructured terms other roots than symmetric ones."""
    return _diagonal([at.term.matrix(theta[at.theta], at.generators(generators)) for at in _pieces(terms)])


def to_theta(terms: Terms, covariance: Array) -> Array:
    """θ for a given Σ; good enough for a start."""
    return _joined([at.term.theta(at.block(covariance)) for at in _pieces(terms)])


def first(terms: Terms, variances: Array) -> Array:
    """A start with about these variances."""
    return _joined([at.term.first(variances[at.effects]) for at in _pieces(terms)])


def inside(terms: Terms, theta: Array, unit: Array) -> Array:
    """A given start, moved off any boundary that a search could not leave."""
    return _joined([at.term.inside(theta[at.theta], unit[at.effects]) for at in _pieces(terms)])


def derivatives(terms: Terms, theta: Array, generators: Array | None = None) -> Array:
    """∂Σ/∂θ, as (parameters, K, K)."""
    size, found = sum(widths_of(terms)), []
    for at in _pieces(terms):
        own = at.term.derivatives(theta[at.theta], at.generators(generators))
        around = at.effects.start, size - at.effects.stop
        found.append(jnp.pad(own, ((0, 0), around, around)) if any(around) else own)
    return _joined(found)


def pull_back(
    terms: Terms, theta: Array, slope: Array, generators: Array | None = None
) -> tuple[Array, Array]:
    """From a function's gradient in Σ: its gradient in θ, and the curvature that Σ(θ) itself adds.

    At a zero variance the first vanishes and the second is the whole curvature, so its sign tells a
    minimum on the boundary from a saddle.
    """
    found = [
        at.term.pull_back(theta[at.theta], at.block(slope), at.generators(generators))
        for at in _pieces(terms)
    ]
    return _joined([gradient for gradient, _ in found]), _diagonal([bend for _, bend in found])


def scales(terms: Terms, covariance: Array, unit: Array) -> Array:
    """How far each parameter may sensibly move, given each effect's smallest meaningful SD."""
    return _joined([at.term.scales(at.block(covariance), unit[at.effects]) for at in _pieces(terms)])


def curved(terms: Terms) -> bool:
    """Whether a search needs `frame` and `turned`."""
    return any(term.curved for term in terms)


def frame(terms: Terms, theta: Array, unit: Array) -> Array:
    """Sensible moves of θ as columns."""
    return _diagonal([at.term.frame(theta[at.theta], unit[at.effects]) for at in _pieces(terms)])


def turned(terms: Terms, theta: Array, unit: Array, move: Array) -> Array:
    """θ + move to first order, along a path that follows the likelihood's valleys."""
    return _joined(
        [at.term.turned(theta[at.theta], unit[at.effects], move[at.theta]) for at in _pieces(terms)]
    )


def snap(terms: Terms, covariance: Array, unit: Array) -> tuple[Array, Array]:
    """A root of Σ with its negligible directions exactly zero, and whether a term is on its boundary."""
    found = [at.term.snap(at.block(covariance), unit[at.effects]) for at in _pieces(terms)]
    return _diagonal([root for root, _ in found]), functools.reduce(jnp.logical_or, [on for _, on in found])


def from_cholesky(terms: Terms, theta: Array) -> Array:
    """A root of Σ from the user's θ, which for an unstructured term holds its Cholesky factor."""
    return _diagonal([at.term.user_root(jnp.asarray(theta)[at.theta]) for at in _pieces(terms)])


def to_cholesky(terms: Terms, root: Array) -> Array:
    """The user's θ from any root of Σ."""
    return _joined([at.term.user_theta(jnp.asarray(root)[at.effects]) for at in _pieces(terms)])
