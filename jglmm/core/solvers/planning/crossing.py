"""The index arrays of a crossed design, and the choice by cost among its solvers, on the host."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jglmm.core.solvers.border import Border, DenseBorder, Pairs, SparseBorder
from jglmm.core.solvers.dense import DenseComplement
from jglmm.core.solvers.iterative import IterativeComplement
from jglmm.core.solvers.layout import Complement, Shape, Stage, spans
from jglmm.core.solvers.planning.ordering import Index, distinct, extend
from jglmm.errors import InputError

# Rough costs in seconds on two cores. Only their ratios matter.
_FLOP, _DENSE_ENTRY, _PAIR, _SPARSE_ENTRY = 2.5e-11, 5e-9, 2e-8, 4e-9
_CG_STEPS = 20
# An exact answer is worth this many times the cost of a stochastic one, and any cost below a second.
_EXACT_PREMIUM, _ALWAYS_EXACT = 2.0, 1.0
_MAX_BYTES = 16e9


class _Cells(NamedTuple):
    """The pairs of a chain level and a complement level that occur, and the pair of each item."""

    level: Index
    other: Index
    of_item: Index


def _cells(level: Index, other: Index, levels: int, others: int) -> _Cells:
    keys, of_item = distinct(level.astype(np.int64) * others + other, levels * others)
    first, second = np.divmod(keys, others)
    return _Cells(first.astype(np.int32), second.astype(np.int32), of_item)


def _pairs(level: Index, column: Index, real: Index, columns: int, pad: Callable[[int], int]) -> Pairs:
    """Each entry of `real` with the later ones of its level, ordered to walk the complement by rows."""
    by_level = real[np.argsort(level[real], kind="stable")]
    sorted_columns = column[by_level]
    later = np.cumsum(np.bincount(level[real]))[level[by_level]] - np.arange(len(real)) - 1
    order = np.argsort(sorted_columns.astype(np.min_scalar_type(columns)), kind="stable")
    counts = later[order]
    # The last entry is always padding and holds zero, so surplus pairs point at it.
    counts = np.append(counts, pad(int(counts.sum())) - counts.sum())
    offset = (np.append(order + 1, 0) - (np.cumsum(counts) - counts)).astype(np.int32)
    position = np.repeat(offset, counts)
    position += np.arange(len(position), dtype=np.int32)
    first = np.repeat(np.append(by_level[order], np.int32(len(level) - 1)), counts)
    place = np.repeat(np.append(sorted_columns[order], np.int32(0)) * np.int32(columns), counts)
    place += sorted_columns.take(position, mode="clip")
    second = by_level.take(position, mode="clip")
    second[len(second) - counts[-1] :] = len(level) - 1
    return Pairs(first, second, place)


def _border(
    cells: Sequence[_Cells], levels: int, shapes: Sequence[Shape], kind: str, pad: Callable[[int], int]
) -> tuple[Border, Callable[[int, int, Index], Index]]:
    """A border, and a function from (factor, column of the factor, cell) to its entry."""
    starts = [at.start for at in spans([shape.size for shape in shapes])]
    columns = sum(shape.size for shape in shapes)
    if kind == "dense":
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
    if kind == "pairs":
        real = [
            np.arange(len(cells[f].level), dtype=np.int32) + (firsts[f] + j * counts[f]) for f, j in slots
        ]
        pairs = _pairs(level, column, np.concatenate(real), columns, pad)
    border = SparseBorder(level, column, pairs, tuple(counts), levels, columns)
    return border, lambda f, j, at: at + (firsts[f] + j * counts[f])


def _probe_count(entries: int) -> int:
    """More probes where they are cheap, since a small design averages over fewer levels."""
    return 16 if entries > 200_000 else 32 if entries > 50_000 else 128


def _check_memory(columns: int, memory: float) -> None:
    if memory > _MAX_BYTES:
        raise InputError(
            f"The direct solver needs a dense matrix of {columns:,} × {columns:,} crossed or related "
            f"effects, about {memory / 1e9:,.0f} GB in all. Use solver='auto' or solver='iterative'. With "
            "covariance= or correlation= there is no other solver: use fewer levels."
        )


def _border_kinds(
    cells: Sequence[Sequence[_Cells]], chain: Sequence[Shape], rest: Sequence[Shape], solver: str
) -> list[str]:
    """For each stage "dense", "pairs" or, for the iterative solver, "list": whichever costs least."""
    columns = sum(shape.size for shape in rest)
    kinds: list[str] = []
    direct, entries, memory = 2 * _FLOP * columns**3, 0, 64.0 * columns**2
    for stage, shape in zip(cells, chain, strict=True):
        counts = sum(
            np.bincount(c.level, minlength=shape.levels) * s.width for c, s in zip(stage, rest, strict=True)
        )
        pairs = 0.5 * float(np.square(counts, dtype=float).sum())
        grid = shape.size * columns
        dense = grid * (4 * _FLOP * columns + _DENSE_ENTRY)
        use_dense = kinds[-1:] == ["dense"] or dense < 2e-4 + _PAIR * pairs * shape.width
        kinds.append("dense" if use_dense else "pairs")
        direct += dense if use_dense else _PAIR * pairs * shape.width
        memory += 48.0 * grid if use_dense else 40.0 * pairs
        entries += shape.width * int(np.sum(counts))
    iterative = _CG_STEPS * (_probe_count(entries) + 8) * entries * _SPARSE_ENTRY
    too_dear = memory > _MAX_BYTES / 4 or direct > max(_ALWAYS_EXACT, _EXACT_PREMIUM * iterative)
    if solver == "iterative" or (solver == "auto" and too_dear):
        return ["list"] * len(chain)
    _check_memory(columns, memory)
    return kinds


def _corner(
    codes: Sequence[Index], shapes: Sequence[Shape], pad: Callable[[int], int]
) -> tuple[Index, Index, Index]:
    """The cells of the complement's own Z'Z: every level's block first, then those across factors."""
    starts = [at.start for at in spans([shape.size for shape in shapes])]
    rows = spans([shape.width for shape in shapes])
    place = np.empty((rows[-1].stop, rows[-1].stop, len(codes[0])), np.int32)
    left, right, count = [], [], 0
    couples = [(f, g) for f in range(len(shapes)) for g in range(len(shapes))]
    for f, g in sorted(couples, key=lambda couple: couple[0] != couple[1]):
        if f == g:
            levels = np.arange(shapes[f].levels, dtype=np.int32)
            cells = _Cells(levels, levels, codes[f])
        else:
            cells = _cells(codes[f], codes[g], shapes[f].levels, shapes[g].levels)
        size = len(cells.level) if f == g else pad(len(cells.level))
        for i, j in np.ndindex(shapes[f].width, shapes[g].width):
            place[rows[f].start + i, rows[g].start + j] = cells.of_item + count
            left.append(extend(cells.level, size) + (starts[f] + i * shapes[f].levels))
            right.append(extend(cells.other, size) + (starts[g] + j * shapes[g].levels))
            count += size
    return place, np.concatenate(left), np.concatenate(right)


def _columns(codes: Sequence[Index], shapes: Sequence[Shape]) -> Index:
    """Each row's columns of the complement."""
    places = zip(codes, shapes, spans([shape.size for shape in shapes]), strict=True)
    return np.stack(
        [own + (at.start + j * shape.levels) for own, shape, at in places for j in range(shape.width)]
    )


def alone(codes: Sequence[Index], shapes: Sequence[Shape]) -> Complement:
    """The complement of a design without a chain."""
    columns = sum(shape.size for shape in shapes)
    _check_memory(columns, 64.0 * columns**2)
    return DenseComplement(_columns(codes, shapes), None, None)


def cross(
    codes: Sequence[Index],
    shapes: Sequence[Shape],
    parents: Sequence[Index],
    solver: str,
    seed: int,
    pad: Callable[[int], int],
) -> tuple[tuple[Stage, ...], Complement]:
    """The stages and the complement of a crossed design; `codes` are the first factor's and the rest's."""
    chain, rest = shapes[: len(parents) + 1], shapes[len(parents) + 1 :]
    cells = [[_cells(codes[0], c, chain[0].levels, s.levels) for c, s in zip(codes[1:], rest, strict=True)]]
    for parent, shape in zip(parents, chain[1:], strict=True):
        below = zip(cells[-1], rest, strict=True)
        cells.append([_cells(parent[c.level], c.other, shape.levels, s.levels) for c, s in below])
    kinds = _border_kinds(cells, chain, rest, solver)
    built = [_border(c, s.levels, rest, kind, pad) for c, s, kind in zip(cells, chain, kinds, strict=True)]
    slots = [(f, j) for f, shape in enumerate(rest) for j in range(shape.width)]

    stages = []
    for index, parent in enumerate(parents):
        (border, entry), (_, entry_above) = built[index : index + 2]
        lift = np.zeros(int(np.prod(border.shape)), np.int32)
        for f, j in slots:
            own = np.arange(len(cells[index][f].level), dtype=np.int32)
            lift[entry(f, j, own)] = entry_above(f, j, cells[index + 1][f].of_item)
        stages.append(Stage(parent, border, lift))
    stages.append(Stage(None, built[-1][0], None))

    column = _columns(codes[1:], rest)
    entries = np.stack([built[0][1](f, j, cells[0][f].of_item) for f, j in slots])
    if kinds[0] != "list":
        return tuple(stages), DenseComplement(column, entries, None)
    size = (_probe_count(chain[0].width * built[0][0].shape[0]), sum(shape.size for shape in rest))
    probes = 2.0 * np.random.default_rng(seed).integers(0, 2, size) - 1
    return tuple(stages), IterativeComplement(column, entries, *_corner(codes[1:], rest, pad), probes)
