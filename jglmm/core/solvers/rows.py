"""Products with Z, the only operations whose cost grows with the rows.

Z is never formed. It is held as a narrow (total width, rows) array of each row's non-zero values,
and the layout says which levels they belong to.

Where a row has R predictors, `owners` gives that of each row of Z. Values on the rows then have an axis of
length R before the last, and weights and leverages are (R, R, rows).
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jglmm.core.numerics import blocks
from jglmm.core.numerics.chunks import LONG, by_columns
from jglmm.core.numerics.indexing import gather, scatter
from jglmm.core.solvers.layout import Gram, Layout, join, split

Owners = tuple[int, ...] | None


def _by_owner(values: Array, owners: tuple[int, ...], axis: int) -> Array:
    """Repeat each predictor's part for its rows of Z."""
    return jnp.concatenate([lax.slice_in_dim(values, at, at + 1, axis=axis) for at in owners], axis)


def _sum_by_owner(values: Array, owners: tuple[int, ...], axis: int) -> Array:
    """Add up the parts of each predictor's rows of Z."""
    parts, zeros = jnp.unstack(values, axis=axis), jnp.zeros(np.delete(values.shape, axis))
    own = (
        [part for part, at in zip(parts, owners, strict=True) if at == index]
        for index in range(max(owners) + 1)
    )
    return jnp.stack([sum(some, zeros) for some in own], axis)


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


@functools.partial(jax.jit, static_argnames="owners")
def assemble(layout: Layout, Z: Array, weights: Array, owners: Owners = None) -> Gram:
    """Z'WZ."""
    if layout.mixing is not None:
        return layout.mixing.assemble(layout, Z)
    width = layout.chain_width
    chain, rest, corner = Z[:width], Z[width:], None
    if owners is not None and any(owners):
        full = _by_owner(_by_owner(weights, owners, 0), owners, 1) * Z
        within, across, beyond = full[:width, :width], full[:width, width:], full[width:, width:]
    else:
        weights = weights if owners is None else weights[0, 0]
        within, across = (chain * weights)[None], (rest * weights)[None]
        beyond = across
    if layout.complement is not None:
        place, cells = layout.complement.places(layout)
        corner = scatter((rest[:, None] * beyond).ravel(), place.ravel(), cells)
    if not layout.stages:
        return Gram(jnp.zeros((0, 0, 0)), None, corner)
    front = sum_by_level(layout, chain[:, None] * within)
    pattern = layout.stages[0].border
    if layout.complement is None or pattern is None:
        return Gram(front, None, None)
    products = (chain[:, None] * across).reshape(len(chain), -1)
    border = scatter(products, layout.complement.entry.ravel(), math.prod(pattern.shape))
    return Gram(front, border.reshape(len(chain), *pattern.shape), corner)


def _row_covariances(layout: Layout, selected: Gram) -> Array:
    """(K, K, rows): the entries of C between each row's own effects."""
    if layout.complement is None or selected.corner is None:
        return spread_to_rows(layout, selected.front)
    corner = gather(selected.corner, layout.complement.places(layout)[0])
    corner = 0.5 * (corner + blocks.transposed(corner))
    if selected.border is None:
        return corner
    border = gather(selected.border.reshape(layout.chain_width, -1), layout.complement.entry)
    top = jnp.hstack([spread_to_rows(layout, selected.front), border])
    return jnp.concatenate([top, jnp.hstack([blocks.transposed(border), corner])])


@functools.partial(jax.jit, static_argnames="owners")
def leverage(layout: Layout, Z: Array, selected: Gram, owners: Owners = None) -> Array:
    """The diagonal of Z C Z', from the entries of C on the pattern of Z'Z."""
    if owners is not None:
        if not any(owners):
            return leverage(layout, Z, selected)[None, None]
        halves = _sum_by_owner(_row_covariances(layout, selected) * Z, owners, 1)
        return _sum_by_owner(halves * Z[:, None], owners, 0)
    if not layout.shapes:
        return jnp.zeros(Z.shape[1])
    if layout.mixing is not None:
        return layout.mixing.leverage(layout, Z, selected)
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


@functools.partial(jax.jit, static_argnames="owners")
def project(
    layout: Layout, Z: Array, values: Array, weights: Array | None = None, owners: Owners = None
) -> Array:
    """Z'Wv: (m, rows) to (m, size)."""
    if not layout.shapes or not len(values):
        return jnp.zeros((len(values), layout.size))
    if layout.mixing is not None:
        return layout.mixing.project(layout, Z, values)
    return by_columns(lambda values: _project(layout, Z, values, weights, owners), values, Z.shape[1], LONG)


def _project(layout: Layout, Z: Array, values: Array, weights: Array | None, owners: Owners) -> Array:
    count, parts = len(values), []
    if weights is not None:
        values = values * weights

    def products(at: slice) -> Array:
        if owners is None:
            return values[:, None] * Z[at]
        return (_by_owner(values, owners[at], 1) if any(owners) else values) * Z[at]

    if layout.stages:
        parts = pass_up(layout, sum_by_level(layout, products(slice(layout.chain_width))))
    if layout.complement is not None:
        rest = products(slice(layout.chain_width, None)).reshape(count, -1)
        parts.append(scatter(rest, layout.complement.column.ravel(), layout.complement_size)[:, None])
    return join(parts, count)


def _inherited(layout: Layout, effects: Array) -> Array:
    """(m, chain's width, rows): each row's effects of the chain."""
    *lower, inherited = split(layout.chain_shapes, effects)
    for stage, own in zip(layout.stages[-2::-1], lower[::-1], strict=True):
        assert stage.parent is not None
        inherited = jnp.concatenate([own, gather(inherited, stage.parent)], axis=1)
    return spread_to_rows(layout, inherited)


@functools.partial(jax.jit, static_argnames="owners")
def expand(layout: Layout, Z: Array, effects: Array, owners: Owners = None) -> Array:
    """Z b: (m, size) to (m, rows)."""
    if owners is not None:
        if not any(owners):
            return expand(layout, Z, effects)[:, None]
        parts = [_inherited(layout, effects)] if layout.stages else []
        if layout.complement is not None:
            parts.append(gather(effects[:, -layout.complement_size :], layout.complement.column))
        return _sum_by_owner(jnp.concatenate(parts, 1) * Z, owners, 1)
    if not layout.shapes:
        return jnp.zeros((effects.shape[0], Z.shape[1]))
    if layout.mixing is not None:
        return layout.mixing.expand(layout, Z, effects)
    if not layout.stages and layout.complement is not None:
        return blocks.apply(Z[None], gather(effects, layout.complement.column))[:, 0]
    result = blocks.apply(Z[None, : layout.chain_width], _inherited(layout, effects))
    if layout.complement is not None:
        rest = gather(effects[:, -layout.complement_size :], layout.complement.column)
        result += blocks.apply(Z[None, layout.chain_width :], rest)
    return result[:, 0]
