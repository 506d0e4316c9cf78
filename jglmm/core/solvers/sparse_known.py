"""A covariance among levels that is known by its sparse inverse, and is never formed."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from jglmm.core.numerics.indexing import gather, scatter
from jglmm.core.numerics.pytree import Leaf, pytree
from jglmm.core.runtime import targets
from jglmm.core.runtime.programs import run
from jglmm.core.solvers import frontal
from jglmm.core.solvers.known import Known
from jglmm.core.solvers.planning import costs, fronts
from jglmm.core.solvers.planning.schedule import Placed, Schedule
from jglmm.errors import InputError

# A precision counts as singular if a level's variance is this many times its variance given all others.
_SINGULAR = 1e10


@pytree
class SparseKnown(Known):
    """rows, columns, entries: A⁻¹. diagonal: that of A. A subclass solves for the unpadded levels."""

    rows: Leaf
    columns: Leaf
    entries: Leaf
    diagonal: Leaf
    log_determinant: Leaf
    rounding: Leaf

    @property
    def unpadded(self) -> int:
        raise NotImplementedError

    def _times(self, vectors: Array) -> Array:
        """`times` for (m, unpadded) vectors."""
        raise NotImplementedError

    def _colour(self, vectors: Array) -> Array:
        """`colour` for (m, unpadded) vectors."""
        raise NotImplementedError

    def _before_padding(self, function: Callable[[Array], Array], values: Array) -> Array:
        own, padding = jnp.split(values, [self.unpadded], axis=-1)
        return jnp.concatenate([function(own.reshape(-1, self.unpadded)).reshape(own.shape), padding], -1)

    @property
    def variances(self) -> Leaf:
        return self.diagonal

    def times(self, values: Array) -> Array:
        return lax.custom_linear_solve(
            lambda x: scatter(self.entries * gather(x, self.columns), self.rows, len(self.diagonal)),
            values,
            lambda _, right: self._before_padding(self._times, right),
            symmetric=True,
        )

    def colour(self, values: Array) -> Array:
        return self._before_padding(self._colour, values)

    def dense_precision(self) -> Array:
        return jnp.zeros((len(self.diagonal),) * 2).at[self.rows, self.columns].add(self.entries)

    def sparse_precision(self) -> sparse.csr_array:
        return sparse.csr_array((self.entries, (self.rows, self.columns)), (len(self.diagonal),) * 2)

    def padded(self, levels: int) -> Self:
        added = np.arange(len(self.diagonal), levels, dtype=np.int32)
        return dataclasses.replace(
            self,
            rows=np.append(self.rows, added),
            columns=np.append(self.columns, added),
            entries=np.append(self.entries, np.ones(len(added))),
            diagonal=np.append(self.diagonal, np.ones(len(added))),
        )


def triplets(matrix: Any) -> tuple[Leaf, Leaf, Leaf]:
    """The rows, columns and values of a sparse matrix's entries, in order."""
    entries = sparse.csr_array(matrix).sorted_indices().tocoo()
    return entries.row.astype(np.int32), entries.col.astype(np.int32), entries.data


@pytree
class FactoredKnown(SparseKnown):
    """Any sparse precision, with its multifrontal factor. That takes few steps even for a chain."""

    order: frontal.Elimination
    factor: frontal.Fronts

    @property
    def unpadded(self) -> int:
        return self.order.size

    def _times(self, vectors: Array) -> Array:
        return frontal.solve(self.order, self.factor, vectors)

    def _colour(self, vectors: Array) -> Array:
        return frontal.colour(self.order, self.factor, vectors)

    def definition(self) -> dict[str, Leaf]:
        return {"rows": self.rows, "columns": self.columns, "precision": self.entries}


def _factor(order: frontal.Elimination, entries: Array, places: Array, own: Array) -> tuple[Any, Array]:
    factor = frontal.factor(order, scatter(entries, places, order.entries))
    return factor, gather(frontal.select(order, factor), own)


def from_precision(matrix: sparse.csr_array) -> FactoredKnown | None:
    """For a symmetric matrix with a positive diagonal; None unless it is positive definite."""
    (rows, columns, entries), size = triplets(matrix), matrix.shape[0]
    graph, most = (
        fronts.pattern(columns, np.bincount(rows), size),
        costs.Cost(math.inf, targets.current().memory),
    )
    tree = fronts.eliminate(graph, np.arange(size, dtype=np.int32), most)
    if tree is None or not (schedule := Schedule(tree)).cost.within(most):
        raise InputError(
            f"The {size:,} levels of the precision matrix are too closely connected to be factored in the "
            f"{most.memory / 1e9:,.1f} GB of memory here. Use fewer levels, or fewer neighbours for each."
        )
    placed = Placed(schedule)
    places = placed.places(rows, columns)
    factor, variances = run(_factor, placed.order, entries, places, places[rows == columns])
    ratios = variances * matrix.diagonal()
    if not (np.isfinite(factor.log_determinant) and (ratios < _SINGULAR).all()):
        return None
    sizes = variances, -factor.log_determinant, 1e-15 * ratios.sum()
    return FactoredKnown(rows, columns, entries, *sizes, placed.order, factor)
