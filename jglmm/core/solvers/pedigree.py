"""The additive relationships of a pedigree, A = TDT' with T⁻¹ = I - P (Henderson 1976).

The names are those of `descent`.
"""

from typing import Any

import numpy as np
from jax import Array, lax
from scipy import sparse

from jglmm.core.numerics.pytree import Leaf, pytree
from jglmm.core.solvers.descent import halves, inbreeding_of, mendelian_variances
from jglmm.core.solvers.known import FLOOR
from jglmm.core.solvers.planning.ordering import Index
from jglmm.core.solvers.sparse_known import SparseKnown, triplets

# A step of a loop over animals costs as much as this many of them.
_STEP = 64


@pytree
class PedigreeKnown(SparseKnown):
    """mendelian: D. steps: (steps, 3, batch), animals with their sires and dams; no animal comes before or
    beside a parent, and an index past the end stands for nobody."""

    parents: Leaf
    mendelian: Leaf
    steps: Leaf

    @property
    def unpadded(self) -> int:
        return len(self.mendelian)

    def _descend(self, values: Array) -> Array:
        """T times (animals, m) values."""

        def inherit(values: Array, step: Array) -> tuple[Array, None]:
            mean = values.at[step[1:]].get(mode="fill", fill_value=0).mean(0)
            return values.at[step[0]].add(mean, mode="drop"), None

        return lax.scan(inherit, values, self.steps)[0]

    def _times(self, vectors: Array) -> Array:
        def bequeath(values: Array, step: Array) -> tuple[Array, None]:
            half = values.at[step[0]].get(mode="fill", fill_value=0) / 2
            return values.at[step[1:]].add(half, mode="drop"), None

        gathered = lax.scan(bequeath, vectors.T, self.steps, reverse=True)[0]
        return self._descend(self.mendelian[:, None] * gathered).T

    def _colour(self, vectors: Array) -> Array:
        return self._descend((self.mendelian**0.5 * vectors).T).T

    def definition(self) -> dict[str, Leaf]:
        return {"parents": self.parents, "inbreeding": self.diagonal - 1}


def _steps(parents: Index, generation: Index) -> Index:
    """Cut the generations after the founders into batches of the size that costs least."""
    count, sizes = len(generation), np.bincount(generation)[1:]
    batch = min(2 ** np.arange(15), key=lambda size: (-(-sizes // size)).sum() * (size + _STEP))
    young, spare = np.argsort(generation, kind="stable")[count - sizes.sum() :], -sizes % batch
    table = np.vstack([young, np.where(parents < 0, count, parents)[:, young]]).astype(np.int32)
    return np.insert(table, np.repeat(np.cumsum(sizes), spare), count, 1).reshape(3, -1, batch).swapaxes(0, 1)


def from_parents(parents: Index, generation: Index, inbreeding: Any = None) -> PedigreeKnown:
    """For a pedigree without loops. The animals' inbreeding is found unless it is given."""
    diagonal = 1 + (inbreeding_of(parents, generation) if inbreeding is None else inbreeding)
    mendelian = np.maximum(mendelian_variances(parents, diagonal - 1), FLOOR)
    contrasts = sparse.eye_array(len(generation), format="csr") - halves(parents)
    inverse = triplets(contrasts.T @ sparse.diags_array(1 / mendelian) @ contrasts)
    sizes = diagonal, np.log(mendelian).sum(), 2e-15 * (diagonal / mendelian).sum()
    return PedigreeKnown(*inverse, *sizes, parents, mendelian, _steps(parents, generation))
