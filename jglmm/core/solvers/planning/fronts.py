"""An order of elimination with little fill, as a tree of fronts. This is minimum degree, by rounds.

A round merges the nodes that have the same neighbours, and then eliminates an independent set of nodes of
low degree, all at once. It ends where the rest is cheaper dense. Small fronts then join their parents.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from jglmm.core.solvers.planning import costs
from jglmm.core.solvers.planning.ordering import Index

# A round may take the nodes whose degree is within this factor of this quantile of the degrees.
_SLACK, _QUANTILE = 1.25, 0.25
_PASSES, _SAMPLE = 3, 12
# A hub has this many times the usual degree.
_HUB = 8
# A front is taken to cost this share of its own price, since most will share a parent's.
_SHARED = 0.5
# The elimination ends after so many rounds in a row that gain less than they cost the host.
_PATIENCE = 3


class Tree(NamedTuple):
    """Fronts come after their children. The number one past the last stands for the dense rest.

    front: each column's; -1 for a column that takes no part. parent: each front's.
    neighbours: (fronts, columns). rounds: slices of the fronts, none of which holds a front and its child.
    """

    front: Index
    parent: Index
    neighbours: sparse.csr_array
    rounds: list[slice]

    @property
    def pivots(self) -> Index:
        """How many each front has, and last the rest."""
        return np.bincount(self.front[self.front >= 0], minlength=len(self.parent) + 1)


def pattern(indices: Any, counts: Any, columns: int) -> sparse.csr_array:
    """The boolean matrix whose rows have so many of the indices each."""
    starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32 if len(indices) < 2**31 else np.int64)
    return sparse.csr_array((np.ones(len(indices), bool), indices, starts), shape=(len(counts), columns))


def _independent(graph: sparse.csr_array, key: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Among the nodes with a finite key, some that are not neighbours, and of low keys (Luby 1986)."""
    chosen, key = np.zeros(len(key), bool), key.copy()
    for _ in range(_PASSES):
        if not len(left := np.flatnonzero(key < np.inf)):
            break
        rows = graph[left]
        wins = np.minimum.reduceat(key[rows.indices], rows.indptr[:-1]) == key[left]
        chosen[left[wins]] = True
        key[rows.indices[np.repeat(wins, np.diff(rows.indptr))]] = np.inf
    return chosen


def _eliminated(
    graph: sparse.csr_array, chosen: NDArray[np.bool_], kept: NDArray[np.bool_]
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The graph on the kept nodes, and the neighbours there of the chosen ones."""
    rows, label, size = graph[np.flatnonzero(chosen)], np.cumsum(kept, dtype=np.int32) - 1, int(kept.sum())
    stays = kept[rows.indices]
    counts = kept.astype(np.int32)
    counts[chosen] = np.add.reduceat(stays, rows.indptr[:-1], dtype=np.int32)
    # One product does it all: a kept neighbour stands for itself, and a chosen one for its neighbours.
    targets, itself = np.empty(counts.sum(), np.int32), np.repeat(kept, counts)
    targets[itself], targets[~itself] = np.arange(size), (around := label[rows.indices[stays]])
    return graph[np.flatnonzero(kept)] @ pattern(targets, counts, size), pattern(around, counts[chosen], size)


def expands(step: Callable[[Any], Any], sizes: Index, affordable: float) -> bool:
    """Whether two steps from most nodes reach a good part of an affordable rest, so no order leaves less.

    `step` gives the neighbours of each row's nodes. Hubs, known by their `sizes`, lead everywhere but are
    few, and are passed over.
    """
    sample = np.linspace(0, len(sizes) - 1, _SAMPLE).astype(np.int32)
    near = step(pattern(sample, np.ones(_SAMPLE, int), len(sizes)))
    near.data &= sizes[near.indices] <= _HUB * np.median(sizes[sample])
    near.eliminate_zeros()
    return bool(np.quantile(np.diff(step(near).indptr), _QUANTILE) > affordable / 2)


def eliminate(graph: sparse.csr_array, node: Index, most: costs.Cost) -> Tree | None:
    """Order a symmetric graph in which every node is its own neighbour; `node` is each column's, or -1.

    None as soon as the rest, or the ordering itself, shows that it would cost more than `most`.
    """
    affordable, budget = costs.most_dense(most), costs.EVALUATIONS * most.time
    rng, columns = np.random.default_rng(0), np.flatnonzero(node >= 0).astype(np.int32)
    salt, jitter = rng.integers(2**63, size=graph.shape[0], dtype=np.uint64), rng.permutation(graph.shape[0])
    front, owner, idle = np.full(len(node), -1, np.int32), node[columns], 0
    neighbours: list[sparse.csr_array] = []
    while (count := graph.shape[0]) and idle < _PATIENCE:
        first, twin = np.unique(graph @ salt[:count], return_index=True, return_inverse=True)[1:]
        owner, left = first[twin][owner], len(columns)
        pivots = np.bincount(owner, minlength=count)
        degree = graph @ pivots - pivots
        price = _SHARED * costs.front(pivots, degree)
        usable = (pivots > 0) & (price < costs.dense(left).time - costs.dense(left - pivots).time)
        if not usable.any():
            break
        usable &= degree <= _SLACK * np.quantile(degree[usable], _QUANTILE) + 1
        chosen = _independent(graph, np.where(usable, degree + jitter[:count] / len(jitter), np.inf))
        taken, fill = pivots[chosen].sum(), np.square(np.diff(graph.indptr)[chosen], dtype=float).sum()
        effort = costs.ROUND + costs.GRAPH_ENTRY * (graph.nnz + fill)
        budget -= effort
        if left > affordable and (
            budget < 0
            or 20 * (graph.nnz + fill) > most.memory
            or (
                fill > graph.nnz
                and expands(graph.__rmatmul__, np.diff(graph.indptr), affordable * count / left)
            )
        ):
            return None
        gain = costs.dense(left).time - costs.dense(left - taken).time - price[chosen].sum()
        idle = 0 if gain * costs.EVALUATIONS > effort else idle + 1

        kept, gone = (pivots > 0) & ~chosen, chosen[owner]
        graph, around = _eliminated(graph, chosen, kept)
        done = sum(part.shape[0] for part in neighbours)
        front[columns[gone]] = done + (np.cumsum(chosen) - 1)[owner[gone]]
        columns, owner = columns[~gone], (np.cumsum(kept) - 1)[owner[~gone]]
        members = pattern(columns[np.argsort(owner, kind="stable")], pivots[kept], len(node))
        neighbours.append(around @ members)
    return None if len(columns) > affordable else _amalgamated(_tree(front, columns, neighbours))


def _tree(front: Index, rest: Index, parts: list[sparse.csr_array]) -> Tree:
    neighbours = sparse.vstack([pattern([], [], len(front)), *parts], format="csr")
    front[rest] = count = neighbours.shape[0]
    parent, some = np.full(count, count, np.int32), np.diff(neighbours.indptr) > 0
    if some.any():
        parent[some] = np.minimum.reduceat(front[neighbours.indices], neighbours.indptr[:-1][some])
    ends = np.cumsum([0, *(part.shape[0] for part in parts)])
    return Tree(front, parent, neighbours, list(map(slice, ends[:-1], ends[1:])))


def _amalgamated(tree: Tree) -> Tree:
    """Let a front's pivots join its parent's wherever one larger front is cheaper than the two."""
    count, pivots, sizes = len(tree.parent), tree.pivots, np.diff(tree.neighbours.indptr)
    into = np.arange(count + 1)
    for at in tree.rounds:
        own = at.start + np.flatnonzero(tree.parent[at] < count)
        own = own[np.lexsort((-sizes[own], tree.parent[own]))]
        parent = tree.parent[own]
        # Siblings are judged as if all those before them had joined.
        before = np.cumsum(pivots[own]) - pivots[own]
        before += pivots[parent] - np.maximum.accumulate(np.where(np.diff(parent, prepend=-1), before, 0))
        added = costs.front(before + pivots[own], sizes[parent]) - costs.front(before, sizes[parent])
        joins = added <= costs.front(pivots[own], sizes[own])
        into[own[joins]] = parent[joins]
        np.add.at(pivots, parent[joins], pivots[own[joins]])
    for at in tree.rounds[::-1]:
        into[at] = into[into[at]]
    stays = np.flatnonzero(into[:-1] == np.arange(count))
    label = np.append(np.searchsorted(stays, into), -1).astype(np.int32)
    rounds = [slice(*np.searchsorted(stays, [at.start, at.stop])) for at in tree.rounds]
    return Tree(label[tree.front], label[tree.parent[stays]], tree.neighbours[stays], rounds)
