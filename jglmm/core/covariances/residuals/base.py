"""What the engine asks of a correlation of the residuals.

Its parameters κ are the last `count` entries of δ. Rows of weight zero are no part of their series.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array

from jglmm.core.numerics.indexing import gather
from jglmm.core.optimise.optimiser import Result
from jglmm.core.solvers import Layout


class Filter(Protocol):
    """A with A'A the inverse of the correlation matrix. Rows are on the last axis, in units of their SD."""

    @property
    def log_determinant(self) -> Array:
        """That of the correlation matrix."""

    def whiten(self, values: Array) -> Array:
        """A times the values."""

    def colour(self, values: Array) -> Array:
        """The inverse of `whiten`."""

    def across(self, layout: Layout, Z: Array) -> tuple[Layout, Array]:
        """`whiten` for Z, whose rows may gain the levels of others in their series."""


class Correlation:
    """The series that the working rows form. A subclass is a pytree."""

    @property
    def count(self) -> int:
        return 1

    def kappa_of(self, delta: Array) -> Array:
        return delta[len(delta) - self.count :]

    def filter(self, present: Array, kappa: Array) -> Filter:
        """For the rows that are `present`."""
        raise NotImplementedError

    def first(self, residual: Array, present: Array) -> Array:
        """A κ to start from, given least-squares residuals in units of their SD."""
        raise NotImplementedError

    def kappa(self, value: Any) -> Array:
        """κ for a user's value, or for independence if that is None."""
        raise NotImplementedError

    def flatness(self, kappa: Array, gradient: Array) -> Array:
        """For each entry of κ, curvature that the average information misses and that a maximum lacks.
        A correlation of zero may lie at infinity, where the information falls off faster than the slope."""
        return jnp.maximum(gradient, 0)

    def changes(self, present: Array, kappa: Array, values: Array) -> Array | None:
        """(count, rows): each derivative of the correlation matrix times the values, if that is quicker than
        the filter's derivatives."""
        return None

    def standardised(self, weights: Array) -> Array:
        """The rows' precisions, with any variances that the matrix itself holds."""
        return weights

    def settled(self, kappa: Array) -> tuple[Array, Array] | None:
        """For a kind with a boundary: an estimate in its one form, exactly on it if near; and if it is."""
        return None

    def search(self, weights: Array, search: Callable[[Array], Result], x: Array, most: Array) -> Result:
        """The best of `search` from x, where κ comes last, and from any other start that this kind needs."""
        return search(x)


def best_search(
    correlation: Correlation | None, weights: Array, search: Callable[[Array], Result], x: Array, most: Array
) -> Result:
    """`Correlation.search`, for independent rows too."""
    return search(x) if correlation is None else correlation.search(weights, search, x, most)


def with_levels_of(layout: Layout, rows: Sequence[Array | None]) -> Layout:
    """A layout whose complement has, for each of these maps of the rows, the columns of the row it names.
    None names the row itself."""
    complement = layout.complement
    assert complement is not None

    def joined(own: Array) -> Array:
        return jnp.concatenate([own if at is None else gather(own, at) for at in rows])

    entry = None if complement.entry is None else joined(complement.entry)
    return dataclasses.replace(
        layout, complement=complement.with_columns(layout, joined(complement.column), entry)
    )
