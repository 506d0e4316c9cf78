"""The graph of a complement's levels, and the index arrays of the sparse complement on it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jglmm.core.solvers.known import Known, LevelPrior
from jglmm.core.solvers.layout import spans
from jglmm.core.solvers.planning import costs, fronts
from jglmm.core.solvers.planning.complements import Built
from jglmm.core.solvers.planning.crossing import Crossing, Pad, find_cells
from jglmm.core.solvers.planning.fronts import pattern
from jglmm.core.solvers.planning.ordering import Grouping, Index, extend
from jglmm.core.solvers.planning.schedule import Placed, Schedule
from jglmm.core.solvers.sparse import SparseComplement


def _cliques(crossing: Crossing, groupings: Sequence[Grouping]) -> sparse.csr_array:
    """A row for each set of nodes that are all tied together: those that meet one level of the chain's last
    factor or, without a chain, those of a row and of the rows that are correlated with it."""
    if crossing.chain:
        count, cells = crossing.chain[-1].levels, crossing.cells[-1]
    else:
        count = len(groupings[0].codes)
        series = next((g.series for g in groupings if g.series is not None), np.zeros(0, int))
        clique, row = np.append(np.arange(count), series), np.append(np.arange(count), np.arange(len(series)))
        cells = [find_cells(clique, g.codes[row], count, g.levels) for g in groupings]
    pairs = zip(cells, crossing.rest, strict=True)
    parts = [pattern(part.other, np.bincount(part.level, minlength=count), s.levels) for part, s in pairs]
    return sparse.hstack(parts, format="csr")


def _prior(crossing: Crossing, groupings: Sequence[Grouping]) -> sparse.csr_array:
    """The precision among all nodes."""
    if all(grouping.known is None for grouping in groupings):
        return sparse.eye_array(sum(shape.levels for shape in crossing.rest), format="csr")
    parts = [
        sparse.eye_array(shape.levels) if g.known is None else g.known.padded(shape.levels).sparse_precision()
        for g, shape in zip(groupings, crossing.rest, strict=True)
    ]
    return sparse.block_diag(parts, format="csr")


def _spots(crossing: Crossing) -> tuple[Index, int, int]:
    """Each column's index in a vector of shape (W, nodes); W; and the number of nodes."""
    at = spans([shape.levels for shape in crossing.rest])
    width, nodes = max(shape.width for shape in crossing.rest), at[-1].stop
    grid = np.arange(width * nodes, dtype=np.int32).reshape(width, nodes)
    return (
        np.concatenate([grid[: s.width, own].ravel() for s, own in zip(crossing.rest, at, strict=True)]),
        width,
        nodes,
    )


class Analysis(NamedTuple):
    """A complement's graph with its order of elimination."""

    crossing: Crossing
    graph: sparse.csr_array
    prior: sparse.csr_array
    schedule: Schedule
    known: Sequence[Known | None]

    @property
    def cost(self) -> costs.Cost:
        entries = self.graph.nnz * max(shape.width for shape in self.crossing.rest) ** 2
        cells = costs.Cost(costs.CELL * entries, costs.stored(entries, 100))
        return self.schedule.cost.plus(cells).plus(self.crossing.border_costs(True)[1])

    def build(self, pad: Pad) -> Built:
        crossing, graph, placed = self.crossing, self.graph, Placed(self.schedule)
        (spots, width, nodes), size = _spots(crossing), pad(graph.nnz)
        # The graph is symmetric, so transposing it sorts it, and doing so again finds each cell's mirror.
        graph = graph.T.tocsr()
        cells = sparse.csr_array((np.arange(graph.nnz, dtype=np.int32), graph.indices, graph.indptr))
        left, right = np.repeat(np.arange(nodes, dtype=np.int32), np.diff(graph.indptr)), graph.indices
        mirror, own = cells.T.tocsr().data, np.flatnonzero(left == right).astype(np.int32)
        slot, node = np.divmod(spots, nodes)

        def locate(first: Index, second: Index) -> Index:
            if not len(first):
                return first
            if width == 1:
                return cells[first, second]
            return cells[node[first], node[second]] + (slot[first] * width + slot[second]) * size

        column = crossing.row_columns()
        place = np.empty((len(column), *column.shape), np.int32)
        for i, first in enumerate(column):
            place[i, i] = own[node[first]] + slot[first[0]] * (width + 1) * size
            for j, second in enumerate(column[:i]):
                place[i, j] = locate(first, second)
                place[j, i] = mirror[place[i, j] % size] + (slot[second[0]] * width + slot[first[0]]) * size
        target = np.full((width, width, size), placed.order.entries - 1, np.int32)
        for i, j in np.ndindex(width, width):
            target[i, j, : graph.nnz] = placed.places(left + i * nodes, right + j * nodes)
        prior, known = np.zeros(size), self.prior.tocoo()
        np.add.at(prior, cells[known.row, known.col], known.data)
        ties: list[Index | None] = [None] * len(self.known)
        for index, at in enumerate(spans([shape.levels for shape in crossing.rest])):
            if isinstance(varying := self.known[index], LevelPrior):
                rows, columns = varying.padded(at.stop - at.start).ties()
                ties[index] = cells[rows + at.start, columns + at.start]
                prior[ties[index]] = 0.0
        stages, entries = crossing.stages(True, locate, pad)
        left, right, mirror = (extend(index, size, index[-1]) for index in (left, right, mirror))
        mirror[graph.nnz :] = size - 1
        return stages, SparseComplement(
            column, entries, place, left, right, mirror, own, prior, target, placed.order, tuple(ties)
        )


def analyse(
    crossing: Crossing, groupings: Sequence[Grouping], most: costs.Cost, forced: bool
) -> Analysis | None:
    """Order the complement, whose factors are `groupings`. None if it would cost more than `most`, or unless
    `forced` if it is clearly no better than a dense one."""
    cliques, prior = _cliques(crossing, groupings), _prior(crossing, groupings)
    members, ties = cliques.T.tocsr(), pattern(prior.indices, np.diff(prior.indptr), prior.shape[1])
    spots, width, nodes = _spots(crossing)
    affordable, ahead = costs.most_dense(most), float(np.square(np.diff(cliques.indptr), dtype=float).sum())
    if 20 * ahead > most.memory or costs.GRAPH_ENTRY * ahead > costs.EVALUATIONS * most.time:
        return None
    if not forced or crossing.columns > affordable:
        sizes = members @ np.diff(cliques.indptr) + np.diff(ties.indptr)
        wide = min(affordable, crossing.columns) * nodes / crossing.columns
        if fronts.expands(lambda rows: rows @ members @ cliques + rows @ ties, sizes, wide):
            return None
    graph, node = members @ cliques + ties, np.full(width * nodes, -1, np.int32)
    node[spots] = spots % nodes
    tree = fronts.eliminate(graph, node, most)
    return (
        None
        if tree is None
        else Analysis(crossing, graph, prior, Schedule(tree), [g.known for g in groupings])
    )
