"""Sums over many rows, a chunk at a time, so that no product of whole columns is ever stored."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_CHUNK = 4096
# From this many rows the products no longer fit in a cache.
LONG = 32_768


def accumulate(add: Callable[..., Array], shape: tuple[int, ...], *columns: Any) -> Array:
    """`add(zeros, *columns)`, where `add(total, *parts)` adds up some rows, which are the last axis."""

    def at_once(*columns: Any) -> Array:
        return add(jnp.zeros(shape), *columns)

    rows = columns[0].shape[-1]
    if rows < LONG:
        return at_once(*columns)

    @jax.custom_jvp
    def by_chunks(*columns: Any) -> Array:
        def step(index: Array, total: Array) -> Array:
            return add(total, *(lax.dynamic_slice_in_dim(c, index * _CHUNK, _CHUNK, -1) for c in columns))

        whole = rows // _CHUNK
        rest = at_once(*(c[..., whole * _CHUNK :] for c in columns)) if rows % _CHUNK else jnp.zeros(shape)
        return lax.fori_loop(0, whole, step, rest)

    # Reversing the loop would pass over all rows for each chunk.
    by_chunks.defjvp(lambda primals, tangents: (by_chunks(*primals), jax.jvp(at_once, primals, tangents)[1]))
    return by_chunks(*columns)
