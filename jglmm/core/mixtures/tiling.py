"""Sums over levels without a scatter, which would cost a mixture more than all its arithmetic.

Rows form a (tile, tiles) grid in which a tile holds rows of one level. Where the levels are of similar
size each is one tile. Otherwise the tiles' sums are gathered into tiles again, until a level has one.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core import solvers
from jglmm.core.numerics.pytree import Leaf, pytree
from jglmm.core.problem import Problem
from jglmm.core.solvers.planning.ordering import bucket

# A tile for each level is worth this many cells of padding, beyond one for each row.
_SPARE = 512


@pytree
class Tiling(solvers.Layout):
    """Each of `merges` is a grid of places among the sums before it; its padding is out of range."""

    merges: tuple[Leaf, ...] = ()


class Tiles(NamedTuple):
    """The layout, the row that each new row copies, and whether it counts."""

    layout: Tiling
    source: Any
    real: Any


def _grid(sizes: np.ndarray, least: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For items sorted by level: each cell's item, whether it is no padding, and each tile's level."""
    tile, mean = int(sizes.max()), sizes.mean()
    tile += -tile % 4 * (tile > 12)
    if tile > 4 and tile * len(sizes) > 2 * sizes.sum() + _SPARE:
        tile = least if mean < 3 else 4 if mean < 16 else 8
    tiles = np.maximum(-(-sizes // tile), 1)
    level, ends = np.repeat(np.arange(len(sizes)), tiles), np.cumsum(sizes)
    rank = np.arange(len(level)) - (np.cumsum(tiles) - tiles)[level]
    item = (ends - sizes)[level] + tile * rank + np.arange(tile)[:, None]
    return np.minimum(item, ends[level] - 1), item < ends[level], level.astype(np.int32)


def plan_tiles(
    layout: solvers.Layout, codes: np.ndarray, real: np.ndarray, levels: int, padded: bool
) -> Tiles:
    """Lay out the rows that are `real` by their level `codes`. Padding copies a row of its own level."""
    levels, rows = bucket(levels, 32, fine=True) if padded else levels, np.flatnonzero(real)
    item, counted, level = _grid(np.bincount(codes[rows], minlength=levels), 2)
    source, merges, owner = rows[np.argsort(codes[rows], kind="stable")][item], [], level
    while len(owner) > levels:
        place, present, merged = _grid(np.bincount(owner), 4)
        merges.append(np.where(present, place, len(owner)).astype(np.int32))
        owner = merged
    shapes = tuple(solvers.Shape(shape.width, levels) for shape in layout.shapes)
    tiling = Tiling(level, layout.stages, None, shapes, len(item), merges=tuple(merges))
    return Tiles(tiling, source.ravel(), counted.ravel() * 1.0)


def retile(problem: Problem, tiles: Tiles) -> Problem:
    """The problem with its rows in those tiles. NumPy arrays stay on the host."""
    rows = {name: getattr(problem, name) for name in ("y", "X", "Z", "weights", "offset", "trials")}
    rows = {name: values.take(tiles.source, -1) for name, values in rows.items() if values is not None}
    rows["weights"] = rows["weights"] * tiles.real
    return dataclasses.replace(problem, layout=tiles.layout, **rows)


def by_level(problem: Problem, values: Array) -> Array:
    """Sum (..., rows) over each level."""
    layout = problem.layout
    if not isinstance(layout, Tiling):
        return solvers.sum_by_level(layout, values) if problem.widths else values
    sums = values.reshape(*values.shape[:-1], layout.tile, len(layout.level)).sum(-2)
    for places in layout.merges:
        sums = jnp.take(sums, places, -1, mode="fill", fill_value=0).sum(-2)
    return sums


def to_rows(problem: Problem, values: Array) -> Array:
    """Give each row the value of its level."""
    layout = problem.layout
    if not values.size:
        return jnp.zeros((*values.shape[:-1], len(problem.y)))
    if isinstance(layout, Tiling) and not layout.merges:
        return jnp.tile(values, layout.tile)
    return solvers.spread_to_rows(layout, values) if problem.widths or isinstance(layout, Tiling) else values
