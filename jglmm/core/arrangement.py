"""The random part of a design, whitened and laid out on the host."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jglmm.core import solvers
from jglmm.core.covariances.covariance import Terms, Widths, unstructured, widths_of
from jglmm.core.covariances.terms.base import TermCovariance
from jglmm.core.families.distribution import Distribution
from jglmm.core.numerics.pytree import pytree, static
from jglmm.core.problem import Problem, Residuals
from jglmm.core.solvers.layout import spans
from jglmm.core.solvers.planning.ordering import bucket

Floats = NDArray[np.float64]

# A column with less than this share of its length outside the earlier ones adds nothing to its term.
DEPENDENT = 1e-11
# X may go unwhitened up to this sum of its uncentred variance inflation factors, in units this near to one.
_MOST_INFLATION, _MOST_DECADES = 300, 20
_CHUNK = 32_768


class RandomFactor(NamedTuple):
    """A factor's level for each row, and a (rows, k) matrix for each of its correlated terms.
    `known` and `series` are those of `solvers.Grouping`. `owners` has the linear predictor of each of the
    terms' columns; by default all belong to the first. `structures` has each term's covariance; by default
    all are unstructured."""

    name: str
    codes: NDArray[np.int32]
    levels: int
    terms: Sequence[Floats]
    known: solvers.Known | None = None
    series: NDArray[np.int32] | None = None
    owners: tuple[int, ...] = ()
    structures: Terms = ()

    @property
    def covariances(self) -> Terms:
        return self.structures or unstructured(term.shape[1] for term in self.terms)

    @property
    def changes(self) -> bool:
        """Whether the level changes within a series of correlated rows."""
        return self.series is not None


class FactorInfo(NamedTuple):
    """A factor's real number of levels, its terms' covariances, its place in the elimination, and the linear
    predictor of each of its effects."""

    name: str
    levels: int
    terms: Terms
    position: int
    owners: tuple[int, ...]

    @property
    def widths(self) -> Widths:
        return widths_of(self.terms)


def aligned(shape: tuple[int, ...]) -> Floats:
    """An empty array that JAX can read in place on a CPU."""
    size = math.prod(shape)
    buffer = np.empty(size + 8)
    skip = -buffer.ctypes.data % 64 // 8
    return buffer[skip : skip + size].reshape(shape)


def with_room(rows: int, columns: int) -> Floats:
    """An empty matrix, stored by columns, each of which is followed by zeros for a fit's padding rows."""
    padded = aligned((columns, bucket(rows, 256)))
    padded[:, rows:] = 0
    return padded[:, :rows].T


def _arrange_on_host(values: NDArray[Any], source: Any, out: Floats) -> Floats:
    if source is None:
        out[..., : values.shape[-1]] = values
        out[..., values.shape[-1] :] = values[..., :1]
    else:
        np.take(values, source, axis=-1, out=out, mode="clip")
    return out


@pytree
class Structure:
    """Z in working order, with the way there and back.

    The user's effects, a factor at a time in the order of `factors`, are `basis @ b`, and b is
    `inverse_basis` times those. `source` and `real` are the plan's, and `complete` is its promise.
    """

    Z: Any
    basis: Any
    inverse_basis: Any
    layout: solvers.Layout
    source: Any
    real: Any
    factors: tuple[FactorInfo, ...] = static()
    rows: int = static()
    complete: bool = static(default=False)

    @property
    def terms(self) -> Terms:
        """The terms' covariances, in elimination order."""
        return tuple(t for factor in sorted(self.factors, key=lambda f: f.position) for t in factor.terms)

    @property
    def widths(self) -> Widths:
        return widths_of(self.terms)

    @property
    def owners(self) -> tuple[int, ...]:
        """The linear predictor of each row of Z."""
        return tuple(p for factor in sorted(self.factors, key=lambda f: f.position) for p in factor.owners)

    @property
    def user_terms(self) -> Terms:
        return tuple(term for factor in self.factors for term in factor.terms)

    @property
    def user_widths(self) -> Widths:
        return widths_of(self.user_terms)

    @property
    def user_columns(self) -> list[slice]:
        """Each factor's block of the user's covariance matrix."""
        return spans([sum(factor.widths) for factor in self.factors])

    def arrange(self, values: Any) -> Any:
        """Put the last axis into working order. NumPy arrays stay on the host."""
        if values is None:
            return None
        if isinstance(values, np.ndarray) and not isinstance(self.real, Array):
            return _arrange_on_host(values, self.source, aligned((*values.shape[:-1], len(self.real))))
        if self.source is not None:
            return jnp.asarray(values)[..., self.source]
        return jnp.concatenate([values, jnp.repeat(values[..., :1], len(self.real) - self.rows, -1)], -1)

    def in_place(self, X: Floats, basis: Floats) -> Floats | None:
        """X in working order without a copy, if it was made `with_room`, and is so well conditioned that
        solving for β loses next to nothing without the `basis` that whitens it."""
        shape, store = (X.shape[1], len(self.real)), X.base
        if not isinstance(store, np.ndarray) or store.shape != (math.prod(shape) + 8,):
            return None
        if self.source is not None or X.strides != (8, 8 * shape[1]) or len(basis) < shape[0]:
            return None
        if not np.all(np.abs(np.log10(np.abs(basis.diagonal()))) < _MOST_DECADES):
            return None
        sizes = np.linalg.norm(np.linalg.inv(basis), axis=0)
        if ((sizes[:, None] * basis) ** 2).sum() > _MOST_INFLATION:
            return None
        return np.ndarray(shape, float, store, X.ctypes.data - store.ctypes.data)

    def restore(self, values: Array) -> Array:
        """Back from working order to the user's."""
        if self.source is None:
            return values[..., : self.rows]
        return jnp.zeros((*values.shape[:-1], self.rows)).at[..., self.source].add(values * self.real)

    def positions(self) -> NDArray[np.int32]:
        """The working row of each of the user's rows, on the host."""
        counted = np.flatnonzero(self.real).astype(np.int32)
        return counted if self.source is None else counted[np.argsort(self.source[counted])]

    def problem(self, distribution: Distribution, residuals: Residuals, **data: Any) -> Problem:
        """The problem with this random part and the other fields of `Problem`, in working order."""
        random = {"Z": self.Z, "z_basis": self.basis, "layout": self.layout, "terms": self.terms}
        return Problem(distribution=distribution, residuals=residuals, **random, **data)

    def rescaled(self, sizes: Floats) -> "Structure":
        """With working effects in units of `sizes`, which has one for each of the user's effects. Effects
        of different sizes must have no row in common, or belong to different linear predictors."""
        working = sizes[np.abs(self.basis).argmax(axis=0)] if len(sizes) else sizes
        return dataclasses.replace(
            self,
            Z=self.Z * working[:, None],
            basis=self.basis * working,
            inverse_basis=self.inverse_basis / working[:, None],
        )

    def by_factor(self, effects: Any) -> dict[str, Any]:
        """A vector of working effects as one (levels, k) array a factor, in the user's units."""
        parts = solvers.split(self.layout.shapes, effects)
        return {
            factor.name: (self.basis[at, self.layout.columns[factor.position]] @ parts[factor.position]).T[
                : factor.levels
            ]
            for factor, at in zip(self.factors, self.user_columns, strict=True)
        }


def _whiten(
    Z: Floats, real: Floats | None, rows: int, owners: Sequence[int], term: TermCovariance
) -> tuple[Floats, Floats]:
    """Make the rows of Z orthonormal in place, by Gram-Schmidt. Returns B and R with new = B'old and
    old = R'new; a dependent row becomes zero. `real` marks the entries that count; by default the first.
    Rows of different `owners` are never mixed, and those of a structured `term` may only be scaled."""

    def mean_product(a: Floats, b: Floats) -> float:
        total = np.einsum("n,n->", a[:rows], b[:rows]) if real is None else np.einsum("n,n,n->", a, b, real)
        return total / rows

    basis, triangle = np.eye(len(Z)), np.zeros((len(Z), len(Z)))
    if term.whitening == "common":
        length = math.sqrt(sum(mean_product(column, column) for column in Z) / len(Z)) or 1.0
        Z /= length
        return basis / length, basis * length
    together = term.mixes & np.equal.outer(owners, owners)
    for j, column in enumerate(Z):
        for i in (i for i in range(j) if together[i, j]):
            triangle[i, j] = mean_product(Z[i], column)
            for at in range(0, len(column), _CHUNK):
                column[at : at + _CHUNK] -= triangle[i, j] * Z[i, at : at + _CHUNK]
            basis[:, j] -= triangle[i, j] * basis[:, i]
        length = math.sqrt(mean_product(column, column))
        independent = length > DEPENDENT * np.linalg.norm(triangle[:j, j])
        triangle[j, j] = length * independent
        if length != 1.0:
            column *= 1 / length if independent else 0.0
            basis[:, j] *= 1 / length if independent else 0.0
    return basis, triangle


def groupings_of(factors: Sequence[RandomFactor]) -> list[solvers.Grouping]:
    """The factors as the planner sees them."""
    return [
        solvers.Grouping(f.codes, f.levels, sum(term.shape[1] for term in f.terms), f.known, f.series)
        for f in factors
    ]


def build_structure(factors: Sequence[RandomFactor], rows: int, **layout_options: Any) -> Structure:
    """Plan the elimination and whiten each term; the options are those of `solvers.plan`."""
    widths = [tuple(term.shape[1] for term in factor.terms) for factor in factors]
    groupings = groupings_of(factors)
    owners = [f.owners or (0,) * sum(own) for f, own in zip(factors, widths, strict=True)]
    plan = solvers.plan(groupings, rows, **layout_options)
    user = spans([grouping.width for grouping in groupings])
    size = sum(grouping.width for grouping in groupings)
    Z, basis, inverse = aligned((size, len(plan.real))), np.zeros((size, size)), np.zeros((size, size))
    for index, working in zip(plan.factors, plan.layout.columns, strict=True):
        factor = factors[index]
        for term, kind, at in zip(factor.terms, factor.covariances, spans(widths[index]), strict=True):
            block = _arrange_on_host(term.T, plan.source, Z[working][at])
            basis[user[index], working][at, at], inverse[working, user[index]][at, at] = _whiten(
                block, None if plan.source is None else plan.real, rows, owners[index][at], kind
            )
    infos = (
        FactorInfo(f.name, f.levels, f.covariances, plan.factors.index(i), owners[i])
        for i, f in enumerate(factors)
    )
    complete = layout_options.get("complete", False)
    return Structure(Z, basis, inverse, plan.layout, plan.source, plan.real, tuple(infos), rows, complete)
