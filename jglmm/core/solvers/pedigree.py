"""The additive relationships of a pedigree, A = TDT' with T⁻¹ = I - P (Henderson 1976).

A row of P has a half for each known parent, and D holds the variances of Mendelian sampling. `parents` is
(2, animals), with -1 for an unknown one. An animal's *generation* is its longest line of known ancestors.
"""

import itertools
from typing import Any

import numpy as np
from jax import Array, lax
from scipy import sparse

from jglmm.core.numerics.pytree import Leaf, pytree
from jglmm.core.solvers.known import FLOOR
from jglmm.core.solvers.planning.ordering import Index
from jglmm.core.solvers.sparse_known import SparseKnown, triplets

# The relationships of this many sires are traced together.
_SIRES = 32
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


def _halves(parents: Index) -> sparse.csr_array:
    """P."""
    known = parents.T >= 0
    starts = np.append(0, np.cumsum(known.sum(1)))
    return sparse.csr_array((np.full(starts[-1], 0.5), parents.T[known], starts), (len(known),) * 2)


def generations(parents: Index) -> Index:
    """Each animal's; -1 for those in a loop of descent or below one."""
    offspring, waiting = _halves(parents).T.tocsr(), (parents >= 0).sum(0)
    found, ready = np.full(len(waiting), -1), np.flatnonzero(waiting == 0)
    for generation in itertools.count():
        if not len(ready):
            break
        found[ready] = generation
        young, counts = np.unique(offspring[ready].indices, return_counts=True)
        waiting[young] -= counts
        ready = young[waiting[young] == 0]
    return found


def _mendelian(parents: Index, inbreeding: Any) -> Any:
    return 1 - np.where(parents >= 0, 1 + inbreeding[parents], 0).sum(0) / 4


def _with_ancestors(parents: Index, animals: Index) -> Index:
    """These animals and all their ancestors, in order."""
    seen = np.zeros(parents.shape[1] + 1, bool)
    seen[-1] = True
    while len(animals := np.unique(animals[~seen[animals]])):
        seen[animals] = True
        animals = parents[:, animals]
    return np.flatnonzero(seen[:-1])


def _relationships(parents: Index, generation: Index, inbreeding: Any, sires: Index, dams: Index) -> Any:
    """Those of some couples, from their sires' columns of A among their ancestors (Colleau 2002)."""
    kin = _with_ancestors(parents, np.append(sires, dams))
    place, (distinct, column) = (
        np.full(len(generation) + 1, -1, np.int32),
        np.unique(sires, return_inverse=True),
    )
    place[kin] = np.arange(len(kin))
    down = _halves(place[parents[:, kin]])
    up, values = down.T.tocsr(), np.zeros((len(kin), len(distinct)))
    starts = np.flatnonzero(np.diff(generation[kin], prepend=-1, append=-1))
    spans = list(itertools.starmap(slice, itertools.pairwise(starts)))
    values[place[distinct], np.arange(len(distinct))] = 1
    for at in spans[: generation[distinct[-1]]][::-1]:
        values[at] += up[at] @ values
    values *= _mendelian(parents[:, kin], inbreeding)[:, None]
    for at in spans[1:]:
        values[at] += down[at] @ values
    return values[place[dams], column]


def _inbreeding(parents: Index, generation: Index) -> Any:
    """Half the relationship of each animal's parents, a few sires at a time (Sargolzaei et al. 2005).

    A sire's column of A needs only the inbreeding of his ancestors, whose sires are two generations older
    than he is. Whichever parent has more offspring plays the sire.
    """
    order = np.argsort(generation, kind="stable")
    rank = np.append(np.argsort(order), -1)
    parents, generation, found = rank[parents[:, order]], generation[order], np.zeros(len(order))
    young = np.flatnonzero((parents >= 0).all(0))
    couples = parents[:, young]
    sires, dams = np.where(np.greater_equal(*np.bincount(couples.ravel())[couples]), couples, couples[::-1])
    distinct, sire = np.unique(sires, return_inverse=True)
    era = generation[distinct] // 2
    batch = np.cumsum((np.arange(len(era)) - np.searchsorted(era, era)) % _SIRES == 0)[sire]
    for own in filter(len, np.split(np.argsort(batch), np.cumsum(np.bincount(batch)))):
        found[young[own]] = _relationships(parents, generation, found, sires[own], dams[own]) / 2
    return found[rank[:-1]]


def _steps(parents: Index, generation: Index) -> Index:
    """Cut the generations after the founders into batches of the size that costs least."""
    count, sizes = len(generation), np.bincount(generation)[1:]
    batch = min(2 ** np.arange(15), key=lambda size: (-(-sizes // size)).sum() * (size + _STEP))
    young, spare = np.argsort(generation, kind="stable")[count - sizes.sum() :], -sizes % batch
    table = np.vstack([young, np.where(parents < 0, count, parents)[:, young]]).astype(np.int32)
    return np.insert(table, np.repeat(np.cumsum(sizes), spare), count, 1).reshape(3, -1, batch).swapaxes(0, 1)


def from_parents(parents: Index, generation: Index, inbreeding: Any = None) -> PedigreeKnown:
    """For a pedigree without loops. The animals' inbreeding is found unless it is given."""
    diagonal = 1 + (_inbreeding(parents, generation) if inbreeding is None else inbreeding)
    mendelian = np.maximum(_mendelian(parents, diagonal - 1), FLOOR)
    contrasts = sparse.eye_array(len(generation), format="csr") - _halves(parents)
    inverse = triplets(contrasts.T @ sparse.diags_array(1 / mendelian) @ contrasts)
    sizes = diagonal, np.log(mendelian).sum(), 2e-15 * (diagonal / mendelian).sum()
    return PedigreeKnown(*inverse, *sizes, parents, mendelian, _steps(parents, generation))
