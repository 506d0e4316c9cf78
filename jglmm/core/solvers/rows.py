"""Products with Z, the only operations whose cost grows with the rows.

Z is never formed. It is held as a narrow (total width, rows) array of each row's non-zero values,
and the layout says which levels they belong to.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jglmm.core.numerics import blocks
from jglmm.core.numerics.chunks import LONG, by_columns
from jglmm.core.numerics.indexing import gather, scatter
from jglmm.core.solvers.layout import Gram, Layout, join, split


def _by_shard(layout: Layout, function: Callable[[Array, Array], Array], values: Array) -> Array:
    """Apply `function(values, level)` to each shard's part of the last axis. As a batch axis, the
    shards tell the compiler that no device needs another's values."""
    if layout.shards == 1:
        return function(values, layout.level)
    lead = values.shape[:-1]
    parts = values.reshape(*lead, layout.shards, -1), layout.level.reshape(layout.shards, -1)
    return jax.vmap(function, (len(lead), 0), len(lead))(*parts).reshape(*lead, -1)


def sum_by_level(layout: Layout, values: Array) -> Array:
    """Sum (..., rows) over the levels of the first factor."""

    def add_up(values: Array, level: Array) -> Array:
        if layout.tile > 1:
            values = values.reshape(*values.shape[:-1], layout.tile, len(level)).sum(-2)
        return scatter(values, level, layout.shapes[0].levels // layout.shards)

    return _by_shard(layout, add_up, values)


def spread_to_rows(layout: Layout, values: Array) -> Array:
    """Give each row the value of its level of the first factor."""
    return _by_shard(layout, lambda values, level: jnp.tile(gather(values, level), layout.tile), values)


@jax.jit
def assemble(layout: Layout, Z: Array, weights: Array) -> Gram:
    """Z'WZ."""
    chain, rest = Z[: layout.chain_width], Z[layout.chain_width :]
    weighted, corner = rest * weights, None
    if layout.complement is not None:
        place, cells = layout.complement.places(layout)
        corner = scatter((rest[:, None] * weighted[None]).ravel(), place.ravel(), cells)
    if not layout.stages:
        return Gram(jnp.zeros((0, 0, 0)), None, corner)
    front = sum_by_level(layout, chain[:, None] * (chain * weights)[None])
    pattern = layout.stages[0].border
    if layout.complement is None or pattern is None:
        return Gram(front, None, None)
    products = (chain[:, None] * weighted[None]).reshape(len(chain), -1)
    border = scatter(products, layout.complement.entry.ravel(), math.prod(pattern.shape))
    return Gram(front, border.reshape(len(chain), *pattern.shape), corner)


@jax.jit
def leverage(layout: Layout, Z: Array, selected: Gram) -> Array:
    """The diagonal of Z C Z', from the entries of C on the pattern of Z'Z."""
    if not layout.shapes:
        return jnp.zeros(Z.shape[1])
    chain, rest = Z[: layout.chain_width], Z[layout.chain_width :]
    if layout.complement is not None and selected.corner is not None:
        corner = gather(selected.corner, layout.complement.places(layout)[0])
        if not layout.stages:
            return blocks.dot(rest, blocks.dot(corner, rest[:, None]))
    inner = blocks.dot(spread_to_rows(layout, selected.front), chain[:, None])
    if layout.complement is None or selected.border is None:
        return blocks.dot(chain, inner)
    border = gather(selected.border.reshape(len(chain), -1), layout.complement.entry)
    outer = 2 * blocks.dot(border, chain[:, None]) + blocks.dot(corner, rest[:, None])
    return blocks.dot(chain, inner) + blocks.dot(rest, outer)


def pass_up(layout: Layout, sums: Array) -> list[Array]:
    """From (m, K, levels) sums by the first factor to each chain factor's own sums."""
    parts = []
    for index, stage in enumerate(layout.stages):
        width = layout.shapes[index].width
        parts.append(sums[:, :width])
        if stage.parent is not None:
            sums = scatter(sums[:, width:], stage.parent, layout.shapes[index + 1].levels)
    return parts


def diagonal(layout: Layout, gram: Gram) -> Array:
    """The diagonal of Z'WZ, as a vector of effects."""
    parts = pass_up(layout, jnp.diagonal(gram.front).T[None])
    if layout.complement is not None and gram.corner is not None:
        parts.append(layout.complement.diagonal(layout, gram.corner)[None, None])
    return join(parts, 1)[0]


@jax.jit
def project(layout: Layout, Z: Array, values: Array, weights: Array | None = None) -> Array:
    """Z'Wv: (m, rows) to (m, size)."""
    if not layout.shapes or not len(values):
        return jnp.zeros((len(values), layout.size))
    return by_columns(lambda values: _project(layout, Z, values, weights), values, Z.shape[1], LONG)


def _project(layout: Layout, Z: Array, values: Array, weights: Array | None) -> Array:
    count = len(values)
    if weights is not None:
        values = values * weights
    parts = []
    if layout.stages:
        parts = pass_up(layout, sum_by_level(layout, values[:, None] * Z[: layout.chain_width]))
    if layout.complement is not None:
        products = (values[:, None] * Z[layout.chain_width :]).reshape(count, -1)
        parts.append(scatter(products, layout.complement.column.ravel(), layout.complement_size)[:, None])
    return join(parts, count)


@jax.jit
def expand(layout: Layout, Z: Array, effects: Array) -> Array:
    """Z b: (m, size) to (m, rows)."""
    if not layout.shapes:
        return jnp.zeros((effects.shape[0], Z.shape[1]))
    if not layout.stages and layout.complement is not None:
        return blocks.apply(Z[None], gather(effects, layout.complement.column))[:, 0]
    *lower, inherited = split(layout.chain_shapes, effects)
    for stage, own in zip(layout.stages[-2::-1], lower[::-1], strict=True):
        assert stage.parent is not None
        inherited = jnp.concatenate([own, gather(inherited, stage.parent)], axis=1)
    result = blocks.apply(Z[None, : layout.chain_width], spread_to_rows(layout, inherited))
    if layout.complement is not None:
        rest = gather(effects[:, -layout.complement_size :], layout.complement.column)
        result += blocks.apply(Z[None, layout.chain_width :], rest)
    return result[:, 0]
