"""Which levels of the chain meet which of the complement, and the borders that follow, on the host."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jglmm.core.solvers.border import Border, DenseBorder, Pairs, SparseBorder
from jglmm.core.solvers.layout import Shape, Stage, spans
from jglmm.core.solvers.planning import costs
from jglmm.core.solvers.planning.ordering import Index, distinct, extend

Pad = Callable[[int], int]
# From pairs of the complement's columns to their cells in the corner.
Locate = Callable[[Index, Index], Index]


class Cells(NamedTuple):
    """The pairs of levels of two factors that occur, sorted, and the pair of each item."""

    level: Index
    other: Index
    of_item: Index


def find_cells(level: Index, other: Index, levels: int, others: int) -> Cells:
    keys, of_item = distinct(level.astype(np.int64) * others + other, levels * others)
    first, second = np.divmod(keys, others)
    return Cells(first.astype(np.int32), second.astype(np.int32), of_item)


def _pairs(level: Index, column: Index, real: Index, locate: Locate, pad: Pad) -> Pairs:
    """Each entry of `real` with the later ones of its level, ordered to walk the complement by rows."""
    by_level = real[np.argsort(level[real], kind="stable")]
    sorted_columns = column[by_level]
    later = np.cumsum(np.bincount(level[real]))[level[by_level]] - np.arange(len(real)) - 1
    order = np.argsort(sorted_columns.astype(np.min_scalar_type(column.max())), kind="stable")
    counts = later[order]
    position = np.repeat((order + 1 - (np.cumsum(counts) - counts)).astype(np.int32), counts)
    position += np.arange(len(position), dtype=np.int32)
    place = locate(np.repeat(sorted_columns[order], counts), sorted_columns[position])
    # The last entry is always padding and holds zero, so surplus pairs point at it.
    size, last = pad(len(place)), len(level) - 1
    first, second = np.repeat(by_level[order], counts), by_level[position]
    return Pairs(extend(first, size, last), extend(second, size, last), extend(place, size))


def _border(
    cells: Sequence[Cells], levels: int, shapes: Sequence[Shape], dense: bool, locate: Locate | None, pad: Pad
) -> tuple[Border, Callable[[int, int, Index], Index]]:
    """A border, and a function from (factor, column of the factor, cell) to its entry."""
    starts = [at.start for at in spans([shape.size for shape in shapes])]
    columns = sum(shape.size for shape in shapes)
    if dense:
        grid = [part.level * np.int32(columns) + part.other for part in cells]
        return DenseBorder(levels, columns), lambda f, j, at: grid[f][at] + (starts[f] + j * shapes[f].levels)
    counts = [pad(len(part.level) + 1) for part in cells]
    firsts = [at.start for at in spans([s.width * count for s, count in zip(shapes, counts, strict=True)])]
    slots = [(f, j) for f, shape in enumerate(shapes) for j in range(shape.width)]
    level = np.concatenate([extend(cells[f].level, counts[f]) for f, _ in slots])
    column = np.concatenate(
        [extend(cells[f].other, counts[f]) + (starts[f] + j * shapes[f].levels) for f, j in slots]
    )
    pairs = None
    if locate is not None:
        real = [
            np.arange(len(cells[f].level), dtype=np.int32) + (firsts[f] + j * counts[f]) for f, j in slots
        ]
        pairs = _pairs(level, column, np.concatenate(real), locate, pad)
    border = SparseBorder(level, column, pairs, tuple(counts), levels, columns)
    return border, lambda f, j, at: at + (firsts[f] + j * counts[f])


class Crossing:
    """A chain, which may be empty, against the `rest`. `first` and `codes` are each working row's level of
    the chain's first factor, and of each factor of the rest.

    cells: for each stage, one for each factor of the rest. pairs: each stage's number of pairs of entries.
    """

    def __init__(
        self, first: Index, parents: Sequence[Index], codes: Sequence[Index], shapes: Sequence[Shape]
    ) -> None:
        self.parents, self.codes = parents, codes
        self.chain, self.rest = shapes[: -len(codes)], shapes[-len(codes) :]
        self.columns = sum(shape.size for shape in self.rest)
        self.cells: list[list[Cells]] = []
        self.pairs, self.entries, items = [], 0, [(first, own) for own in codes]
        for shape, parent in zip(self.chain, [*parents, None], strict=False):
            cells = [
                find_cells(*item, shape.levels, s.levels) for item, s in zip(items, self.rest, strict=True)
            ]
            items = [] if parent is None else [(parent[part.level], part.other) for part in cells]
            by_factor = [np.bincount(part.level, minlength=shape.levels) for part in cells]
            counts = np.array([s.width for s in self.rest]) @ by_factor
            self.cells.append(cells)
            self.pairs.append(0.5 * float(np.square(counts, dtype=float).sum()))
            self.entries += shape.width * int(counts.sum())

    def border_costs(self, listed: bool) -> tuple[list[bool], costs.Cost]:
        """Whether each stage's border is dense, which it is where that costs less and it need not be
        `listed`; and the cost of them all."""
        dense, total = [False], costs.Cost(0.0, 0.0)
        for shape, pairs in zip(self.chain, self.pairs, strict=True):
            by_pairs = costs.Cost(costs.PAIR * pairs * shape.width, costs.stored(pairs, 40))
            by_grid = costs.dense_border(shape.size, self.columns)
            dense.append(not listed and (dense[-1] or by_grid.time < 2e-4 + by_pairs.time))
            total = total.plus(by_grid if dense[-1] else by_pairs)
        return dense[1:], total

    def row_columns(self) -> Index:
        """Each row's columns of the complement."""
        places = zip(self.codes, self.rest, spans([shape.size for shape in self.rest]), strict=True)
        return np.stack(
            [own + (at.start + j * shape.levels) for own, shape, at in places for j in range(shape.width)]
        )

    def stages(self, listed: bool, locate: Locate | None, pad: Pad) -> tuple[tuple[Stage, ...], Index | None]:
        """The stages, and each row's entries in the first border. Without `locate` no pairs are listed."""
        return self.with_borders(self.border_costs(listed)[0], locate, pad)

    def with_borders(
        self, are_dense: Sequence[bool], locate: Locate | None, pad: Pad
    ) -> tuple[tuple[Stage, ...], Index | None]:
        """`stages`, with each one's kind of border given."""
        if not self.chain:
            return (), None
        kinds = zip(self.cells, self.chain, are_dense, strict=True)
        built = [_border(cells, shape.levels, self.rest, dense, locate, pad) for cells, shape, dense in kinds]
        slots = [(f, j) for f, shape in enumerate(self.rest) for j in range(shape.width)]
        stages = []
        for index, parent in enumerate(self.parents):
            (border, entry), (_, entry_above) = built[index : index + 2]
            lift = np.zeros(int(np.prod(border.shape)), np.int32)
            for f, j in slots:
                own = np.arange(len(self.cells[index][f].level), dtype=np.int32)
                lift[entry(f, j, own)] = entry_above(f, j, self.cells[index + 1][f].of_item)
            stages.append(Stage(parent, border, lift))
        entries = np.stack([built[0][1](f, j, self.cells[0][f].of_item) for f, j in slots])
        return (*stages, Stage(None, built[-1][0], None)), entries
