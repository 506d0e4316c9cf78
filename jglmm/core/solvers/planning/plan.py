"""Choose the elimination order for a design and build its index arrays, on the host."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jglmm.core.solvers.dense import DenseComplement
from jglmm.core.solvers.known import LevelPrior
from jglmm.core.solvers.layout import Layout, Shape, Stage
from jglmm.core.solvers.planning.capacity import Capacity
from jglmm.core.solvers.planning.choice import choose
from jglmm.core.solvers.planning.crossing import Crossing
from jglmm.core.solvers.planning.ordering import Grouping, Index, bucket, choose_chain, extend, tile_rows


class Plan(NamedTuple):
    """A layout, and how it was reached from the user's rows and factors.

    factors: the user's factors, in elimination order.
    source: for each working row, the user's row that it copies; None if they are the same rows,
        followed by copies of the first.
    real: 1 for a working row that counts, 0 for padding.
    """

    layout: Layout
    factors: tuple[int, ...]
    source: Index | None
    real: NDArray[np.float64]


def _with_gaps(grouping: Grouping) -> Grouping:
    """Any two rows of a series may be adjacent, so tie them all to its first."""
    first = grouping.series
    while first is not None and not np.array_equal(further := first[first], first):
        first = further
    return grouping._replace(series=first)


def _known(groupings: Sequence[Grouping], factors: Sequence[int], shapes: Sequence[Shape]) -> dict[str, Any]:
    """A layout's `known` and `priors`."""
    matrices = [groupings[index].known for index in factors]
    known = tuple(own and own.padded(shape.levels) for own, shape in zip(matrices, shapes, strict=True))
    priors = tuple(own if isinstance(own, LevelPrior) else None for own in known)
    return {"known": known if any(known) else (), "priors": priors if any(priors) else ()}


def _plan_within(capacity: Capacity, groupings: Sequence[Grouping], rows: int) -> Plan:
    """The rows keep their order, and the complement and its borders are dense."""
    chain, parents = capacity.chain_of(groupings, rows)
    factors = (*chain, *(index for index in range(len(groupings)) if index not in chain))
    shapes = [Shape(groupings[index].width, capacity.levels[index]) for index in factors]
    codes = [extend(own := groupings[index].codes, capacity.rows, own[0]) for index in factors]
    level = codes[0] if chain else np.zeros(capacity.rows, np.int32)
    maps = [extend(parent, shape.levels) for parent, shape in zip(parents, shapes, strict=False)]
    if len(chain) == len(factors):
        stages, complement = tuple(Stage(parent, None, None) for parent in [*maps, None][: len(chain)]), None
    else:
        crossing = Crossing(level, maps, codes[len(chain) :], shapes)
        stages, entries = crossing.with_borders([True] * len(chain), None, int)
        complement = DenseComplement(crossing.row_columns(), entries, None)
    layout = Layout(level, stages, complement, tuple(shapes), 1, 1, **_known(groupings, factors, shapes))
    return Plan(layout, factors, None, (np.arange(capacity.rows) < rows).astype(float))


def plan(
    groupings: Sequence[Grouping],
    rows: int,
    *,
    solver: str = "auto",
    tiled: bool = False,
    padded: bool = False,
    complete: bool = False,
    shards: int = 1,
    seed: int = 0,
    capacity: Capacity | None = None,
) -> Plan:
    """Lay a design out.

    tiled: sort the rows by level into tiles, for methods that pass over them many times.
    padded: round every size up to a bucket, so that similar designs share a compiled program.
    complete: promise that no row of a series gets weight zero, which would make its neighbours adjacent.
    shards: cut the first factor's levels, with their rows, into this many equal parts, one a device.
    capacity: fixed sizes, which give one shape whatever the codes. The other options then have no say.
    """
    if capacity is not None:
        return _plan_within(capacity, groupings, rows)
    pad = functools.partial(bucket, floor=256) if padded else int
    groupings = groupings if complete else [_with_gaps(grouping) for grouping in groupings]
    chain, parents = choose_chain(groupings, keep_crossed=solver == "iterative")
    leading = groupings[chain[0]] if chain else Grouping(np.zeros(rows, np.int32), 1, 0)
    tile, source, real = tile_rows(leading, tiled and bool(chain), pad, shards)

    def arranged(codes: Index) -> Index:
        return extend(codes, len(real), codes[0]) if source is None else codes[source]

    def order(length: int) -> tuple[tuple[int, ...], list[Shape], list[Index]]:
        """The factors, their shapes and the chain's maps, if the chain ends after `length` factors."""
        factors = (
            *chain[:length],
            *(index for index in range(len(groupings)) if index not in chain[:length]),
        )
        shapes = []
        for position, index in enumerate(factors):
            levels = groupings[index].levels
            if position == 0 and shards > 1:
                levels += -levels % shards
            elif padded:
                levels = bucket(levels, 64) if position < length else bucket(levels, 8, fine=True)
            shapes.append(Shape(groupings[index].width, levels))
        maps = zip(parents, shapes[: max(length - 1, 0)], strict=False)
        return factors, shapes, [extend(parent, shape.levels) for parent, shape in maps]

    def cut_at(length: int) -> tuple[Crossing, list[Grouping]]:
        factors, shapes, maps = order(length)
        rest = [groupings[index] for index in factors[length:]]
        return Crossing(level, maps, [arranged(grouping.codes) for grouping in rest], shapes), rest

    level, length, complement = arranged(leading.codes), len(chain), None
    if length == len(groupings):
        stages = tuple(Stage(parent, None, None) for parent in [*order(length)[2], None][:length])
    else:
        length, (stages, complement) = choose(cut_at, range(shards > 1, length + 1), solver, seed, pad)
    factors, shapes, _ = order(length)
    level = level.reshape(shards, tile, -1)[:, 0].ravel()
    if shards > 1:
        level %= shapes[0].levels // shards
    layout = Layout(
        level, stages, complement, tuple(shapes), tile, shards, **_known(groupings, factors, shapes)
    )
    return Plan(layout, factors, source, real)
