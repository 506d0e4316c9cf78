"""The generations and the inbreeding in a pedigree, on the host.

`parents` is (2, animals), with -1 for an unknown one. An animal's *generation* is its longest line of known
ancestors. A row of P has a half for each known parent, and D holds the variances of Mendelian sampling.
"""

import itertools
from typing import Any

import numpy as np
from scipy import sparse

from jglmm.core.solvers.planning.ordering import Index

# The relationships of this many sires are traced together.
_SIRES = 32
# With more generations than this, it is quicker to keep the relationships among the living parents,
# if there are at most so many at a time.
_DEEP, _LIVING = 24, 10_000


def _groups(codes: Index) -> list[Index]:
    """The positions of each code, from zero up."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def halves(parents: Index) -> sparse.csr_array:
    """P."""
    known = parents.T >= 0
    starts = np.append(0, np.cumsum(known.sum(1)))
    return sparse.csr_array((np.full(starts[-1], 0.5), parents.T[known], starts), (len(known),) * 2)


def generations(parents: Index) -> Index:
    """Each animal's; -1 for those in a loop of descent or below one."""
    offspring, waiting = halves(parents).T.tocsr(), (parents >= 0).sum(0)
    found, ready = np.full(len(waiting), -1), np.flatnonzero(waiting == 0)
    for generation in itertools.count():
        if not len(ready):
            break
        found[ready] = generation
        young, counts = np.unique(offspring[ready].indices, return_counts=True)
        waiting[young] -= counts
        ready = young[waiting[young] == 0]
    return found


def mendelian_variances(parents: Index, inbreeding: Any) -> Any:
    """D, for the animals with these parents."""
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
    down = halves(place[parents[:, kin]])
    up, values = down.T.tocsr(), np.zeros((len(kin), len(distinct)))
    starts = np.flatnonzero(np.diff(generation[kin], prepend=-1, append=-1))
    spans = list(itertools.starmap(slice, itertools.pairwise(starts)))
    values[place[distinct], np.arange(len(distinct))] = 1
    for at in spans[: generation[distinct[-1]]][::-1]:
        values[at] += up[at] @ values
    values *= mendelian_variances(parents[:, kin], inbreeding)[:, None]
    for at in spans[1:]:
        values[at] += down[at] @ values
    return values[place[dams], column]


def _by_sires(parents: Index, generation: Index) -> Any:
    """The inbreeding, a few sires at a time (Sargolzaei et al. 2005), in time sires × ancestors.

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
    for own in filter(len, _groups(batch)):
        found[young[own]] = _relationships(parents, generation, found, sires[own], dams[own]) / 2
    return found[rank[:-1]]


def _lives(parents: Index, generation: Index) -> tuple[Index, Index]:
    """Dates of birth, each just before the first offspring's; and those of the last offspring, or -1."""
    never = generation.max() + 1
    born, last = np.full(len(generation) + 1, never), np.full(len(generation) + 1, -1)
    for own in _groups(generation)[::-1]:
        born[own] = np.where(born[own] == never, generation[own], born[own])
        for side in parents[:, own]:
            np.minimum.at(born, side, born[own] - 1)
            np.maximum.at(last, side, born[own])
    return born[:-1], last[:-1]


def _among_living(parents: Index, born: Index, last: Index, width: int) -> Any:
    """The inbreeding, by the tabular method on the parents that await offspring, in time parents × width."""
    table, free = np.zeros((width + 1, width + 1)), np.arange(width)
    slot, found = np.full(len(born) + 1, width), np.zeros(len(born))
    for young, done in zip(_groups(born), _groups(last + 1)[1:], strict=True):
        found[young] = table[*slot[parents[:, young]]] / 2
        breeding = young[last[young] >= 0]
        for own in np.split(breeding, range(_SIRES, len(breeding), _SIRES)):
            (sires, dams), (new, free) = slot[parents[:, own]], np.split(free, [len(own)])
            rows = (table[sires] + table[dams]) / 2
            rows[:, new] = (rows[:, sires] + rows[:, dams]) / 2
            rows[np.arange(len(new)), new] = 1 + found[own]
            slot[own], table[new], table[:, new] = new, rows, rows.T
        free = np.sort(np.append(free, slot[done]))
    return found


def inbreeding_of(parents: Index, generation: Index) -> Any:
    """Half the relationship of each animal's parents."""
    if generation.max() > _DEEP:
        born, last = _lives(parents, generation)
        arrive, leave = (np.bincount(at[last >= 0], minlength=last.max() + 2) for at in (born, last + 1))
        if (width := np.cumsum(arrive - leave).max()) <= _LIVING:
            return _among_living(parents, born, last, width)
    return _by_sires(parents, generation)
