"""From a tree of fronts to the phases and steps of `frontal`, and each entry's place among the fronts."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jglmm.core.solvers.frontal import PANEL, Elimination, Phase
from jglmm.core.solvers.planning import costs
from jglmm.core.solvers.planning.fronts import Tree
from jglmm.core.solvers.planning.ordering import Index, bucket, extend

# Sizes are rounded up to these, so that similar designs share a program.
_SIZES = np.unique(np.outer([4, 5, 6, 7], 2 ** np.arange(26)) // 4)
# A phase is worth compiling if it saves this share of the time.
_PHASE_SHARE = 0.04
# A step works on about this many entries, which stay in a CPU's cache.
_STEP_ENTRIES = 2**15


def _shape(pivots: int, neighbours: int) -> tuple[int, int]:
    pivots, neighbours = _SIZES[np.searchsorted(_SIZES, [pivots, neighbours])].tolist()
    return pivots + -pivots % PANEL * (pivots > 2 * PANEL), neighbours


def _phases(tree: Tree, pivots: Index, sizes: Index) -> Index:
    """Each front's phase: never before a child's, and such that the padding and the phases cost least."""
    own = costs.front(pivots, sizes)
    key = np.append(np.floor(2 * np.log2(own)), 0)
    for at in tree.rounds:
        np.maximum.at(key, tree.parent[at], key[at])
    kinds, kind = np.unique(key[:-1], return_inverse=True)
    counts, widest = np.bincount(kind), np.zeros((2, len(kinds)), int)
    np.maximum.at(widest[0], kind, pivots)
    np.maximum.at(widest[1], kind, sizes)
    fixed = costs.PHASE + _PHASE_SHARE * (2 * own.sum() + costs.dense(tree.pivots[-1]).time)
    best: list[tuple[float, list[int]]] = [(0.0, [])]
    for end in range(1, len(kinds) + 1):
        back = slice(end - 1, None, -1)
        prices = np.cumsum(counts[back]) * costs.front(*np.maximum.accumulate(widest[:, back], axis=1))
        best.append(
            min(
                (so_far + fixed + price, [*cuts, end])
                for (so_far, cuts), price in zip(best, prices[::-1], strict=True)
            )
        )
    return np.searchsorted(best[-1][1], kind, side="right")


def _heights(tree: Tree, phase: Index) -> Index:
    """The longest way down from each front within its phase."""
    height, within = np.zeros(len(phase) + 1, int), np.append(phase, -1)[tree.parent] == phase
    for at in tree.rounds:
        np.maximum.at(height, tree.parent[at], (height[at] + 1) * within[at])
    return height[:-1]


def _batch(height: Index, pivots: int, neighbours: int) -> tuple[int, int, Index]:
    """The steps and the batch of one phase, and each front's slot among the steps × batch."""
    counts, most = np.bincount(height), max(_STEP_ENTRIES // (pivots + neighbours) ** 2, 1)
    batches = 2 ** np.arange(most.bit_length())
    steps = -(-counts // batches[:, None])
    best = np.argmin(steps.sum(1) * (costs.STEP + batches * costs.front(pivots, neighbours)))
    order, slot = np.argsort(height, kind="stable"), np.empty(len(height), int)
    spare = steps[best] * batches[best] - counts
    slot[order] = np.arange(len(height)) + (np.cumsum(spare) - spare)[height[order]]
    return int(steps[best].sum()), int(batches[best]), slot


def _ranks(groups: Index) -> Index:
    """Each item's position among those of its group."""
    order, counts, rank = np.argsort(groups, kind="stable"), np.bincount(groups), np.empty(len(groups), int)
    rank[order] = np.arange(len(groups)) - np.repeat(np.cumsum(counts) - counts, counts)
    return rank


class Shaped(NamedTuple):
    """A phase's fronts, their slots, and the sizes of its arrays."""

    fronts: Index
    slot: Index
    steps: int
    pivots: int
    neighbours: int
    batch: int

    @property
    def entries(self) -> int:
        return self.steps * self.batch * (self.pivots + self.neighbours) ** 2


class Schedule:
    """The shapes of the phases, from which the cost follows before any large array is made."""

    def __init__(self, tree: Tree) -> None:
        pivots, sizes = tree.pivots, np.diff(tree.neighbours.indptr)
        self.tree, self.phases, rest = tree, [], int(pivots[-1])
        self.rest = bucket(rest, 8, fine=True) if rest else 0
        if len(sizes):
            phase = _phases(tree, pivots[:-1], sizes)
            height = _heights(tree, phase)
            for own in (np.flatnonzero(phase == index) for index in range(phase.max() + 1)):
                shape = _shape(pivots[own].max(), sizes[own].max())
                steps, batch, slot = _batch(height[own], *shape)
                self.phases.append(Shaped(own, slot, _shape(1, steps)[1], *shape, batch))

    @property
    def cost(self) -> costs.Cost:
        time = sum(
            p.steps * (costs.STEP + p.batch * costs.front(p.pivots, p.neighbours)) for p in self.phases
        )
        entries = sum(phase.entries for phase in self.phases)
        memory = 40.0 * entries if entries + self.rest**2 <= costs.MOST_ENTRIES else np.inf
        return costs.dense(self.rest).plus(costs.Cost(time, memory))


class Placed:
    """The index arrays of an elimination: `order`, and the places of a matrix's entries."""

    def __init__(self, schedule: Schedule) -> None:
        tree, count = schedule.tree, len(schedule.tree.parent)
        size, around = len(tree.front), tree.neighbours
        # Entry (i, j) of a front stands at base + i side + j; its neighbours begin at `first`.
        (self._base, self._side, first), start = np.zeros((3, count + 1), np.int32), 0
        for phase in schedule.phases:
            own, side = phase.fronts, phase.pivots + phase.neighbours
            self._base[own], self._side[own], first[own] = start + phase.slot * side**2, side, phase.pivots
            start += phase.entries
        self._base[-1], self._side[-1] = start, schedule.rest

        used = np.flatnonzero(tree.front >= 0).astype(np.int32)
        self._front, self._rank = tree.front, np.zeros(size, np.int32)
        self._rank[used] = _ranks(tree.front[used])
        around.sort_indices()
        owner = np.repeat(np.arange(count, dtype=np.int32), np.diff(around.indptr))
        rank = np.arange(len(owner), dtype=np.int32) - around.indptr[owner]
        self._positions = sparse.csr_array((first[owner] + rank, around.indices, around.indptr), around.shape)
        parent = tree.parent[owner]
        there = self._position(parent, around.indices)
        rows = self._base[parent] + there * self._side[parent]

        phases = []
        for phase in schedule.phases:
            slot = np.full(count + 1, -1)
            slot[phase.fronts] = phase.slot
            pivots = _spread(phase, phase.pivots, slot[tree.front[used]], self._rank[used], [(used, size)])
            lists = [(around.indices, size), (rows, 0), (there, 0)]
            phases.append(Phase(*pivots, *_spread(phase, phase.neighbours, slot[owner], rank, lists)))
        rest = extend(used[tree.front[used] == count], schedule.rest, size)
        self.order = Elimination(tuple(phases), rest, size)

    def _position(self, front: Index, column: Index) -> Index:
        """Of each column within a front that has it."""
        position, later = self._rank[column], np.flatnonzero(self._front[column] != front)
        if len(later):
            position[later] = self._positions[front[later], column[later]]
        return position

    def places(self, left: Index, right: Index) -> Index:
        """Where these entries of the matrix stand; the spare entry for a column that takes no part."""
        front = np.minimum(self._front[left], self._front[right])
        found, used = np.full(len(front), self.order.entries - 1, np.int32), np.flatnonzero(front >= 0)
        front = front[used]
        down, across = (self._position(front, side[used]) for side in (left, right))
        found[used] = self._base[front] + down * self._side[front] + across
        return found


def _spread(
    phase: Shaped, count: int, slot: Index, rank: Index, lists: list[tuple[Index, int]]
) -> list[Index]:
    """Each list of values, with its filling, as (steps, batch, count). A slot of -1 is another phase's."""
    own = np.flatnonzero(slot >= 0)
    place, arrays = slot[own] * count + rank[own], []
    for values, filling in lists:
        arrays.append(np.full((phase.steps, phase.batch, count), filling, np.int32))
        arrays[-1].ravel()[place] = values[own]
    return arrays
