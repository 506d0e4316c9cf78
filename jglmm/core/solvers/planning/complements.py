"""The index arrays of the dense and of the iterative complement."""

from collections.abc import Sequence

import numpy as np

from jglmm.core.solvers.dense import DenseComplement
from jglmm.core.solvers.iterative import IterativeComplement
from jglmm.core.solvers.layout import Complement, Shape, Stage, spans
from jglmm.core.solvers.planning import costs
from jglmm.core.solvers.planning.crossing import Cells, Crossing, Pad, find_cells
from jglmm.core.solvers.planning.ordering import Index, extend

Built = tuple[tuple[Stage, ...], Complement]


def dense(crossing: Crossing, pad: Pad) -> Built:
    stages, entries = crossing.stages(
        False, lambda left, right: left * np.int32(crossing.columns) + right, pad
    )
    return stages, DenseComplement(crossing.row_columns(), entries, None)


def _corner(codes: Sequence[Index], shapes: Sequence[Shape], pad: Pad) -> tuple[Index, Index, Index]:
    """The cells of the complement's own Z'Z: every level's block first, then those across factors."""
    starts = [at.start for at in spans([shape.size for shape in shapes])]
    rows = spans([shape.width for shape in shapes])
    place = np.empty((rows[-1].stop, rows[-1].stop, len(codes[0])), np.int32)
    left, right, count = [], [], 0
    couples = [(f, g) for f in range(len(shapes)) for g in range(len(shapes))]
    for f, g in sorted(couples, key=lambda couple: couple[0] != couple[1]):
        if f == g:
            levels = np.arange(shapes[f].levels, dtype=np.int32)
            cells = Cells(levels, levels, codes[f])
        else:
            cells = find_cells(codes[f], codes[g], shapes[f].levels, shapes[g].levels)
        size = len(cells.level) if f == g else pad(len(cells.level))
        for i, j in np.ndindex(shapes[f].width, shapes[g].width):
            place[rows[f].start + i, rows[g].start + j] = cells.of_item + count
            left.append(extend(cells.level, size) + (starts[f] + i * shapes[f].levels))
            right.append(extend(cells.other, size) + (starts[g] + j * shapes[g].levels))
            count += size
    return place, np.concatenate(left), np.concatenate(right)


def iterative(crossing: Crossing, pad: Pad, seed: int) -> Built:
    stages, entries = crossing.stages(True, None, pad)
    assert stages[0].border is not None
    count = costs.probe_count(crossing.chain[0].width * stages[0].border.shape[0])
    probes = 2.0 * np.random.default_rng(seed).integers(0, 2, (count, crossing.columns)) - 1
    corner = _corner(crossing.codes, crossing.rest, pad)
    return stages, IterativeComplement(crossing.row_columns(), entries, *corner, probes)
