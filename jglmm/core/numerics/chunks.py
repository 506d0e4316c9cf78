"""Work that a CPU does a piece at a time, and an accelerator at once. Every such choice is made here."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jglmm.core.runtime import targets

_CHUNK = 4096
# From this many rows the products no longer fit in a cache.
LONG = 32_768
# From this many entries, a sparse product of several vectors stores more than a cache holds.
_MANY = 4096
# The most that one array of such a product may take of an accelerator's memory.
_SHARE = 1 / 32
# Marks the loops in a program's text.
SCOPE = "for_the_cache"


def for_cache(size: int, least: int) -> bool:
    """Whether work of this size is cut up, which a CPU does from `least` on."""
    return size >= least and targets.current().is_cpu


def library(function: Callable[..., Array], *arguments: Array) -> Array:
    """Call LAPACK or its like. A CPU takes a batch one matrix at a time, since a batched call can deadlock.

    A wrong guess would hang, so this waits until the program is lowered and its platform is certain.
    """
    return lax.platform_dependent(*arguments, cpu=sequential_vmap(function), default=function)


def by_columns(product: Callable[[Array], Array], vectors: Array, entries: int, least: int = _MANY) -> Array:
    """A sparse product of (m, size) vectors. A CPU takes one at a time, which keeps the gathers fused and in
    cache; an accelerator takes as many as its memory allows."""

    def single(vector: Array) -> Array:
        return product(vector[None])[0]

    if len(vectors) < 2 or entries < least:
        return product(vectors)
    if for_cache(entries, least):
        with jax.named_scope(SCOPE):
            return lax.map(single, vectors)
    most = max(int(_SHARE * targets.current().memory) // (8 * entries), 1)
    return product(vectors) if len(vectors) <= most else lax.map(single, vectors, batch_size=most)


def sum_over(term: Callable[..., Array], shape: tuple[int, ...], *stacks: Array) -> Array:
    """The sum of `term(*parts)`, which has this shape, along the first axis of the stacks."""
    if not targets.current().is_cpu:
        return jax.vmap(term)(*stacks).sum(0)
    with jax.named_scope(SCOPE):
        return lax.scan(lambda total, parts: (total + term(*parts), None), jnp.zeros(shape), stacks)[0]


def accumulate(add: Callable[..., Array], shape: tuple[int, ...], *columns: Any) -> Array:
    """`add(zeros, *columns)`, where `add(total, *parts)` adds up some rows, which are the last axis."""

    def at_once(*columns: Any) -> Array:
        return add(jnp.zeros(shape), *columns)

    rows = columns[0].shape[-1]
    if not for_cache(rows, LONG):
        return at_once(*columns)

    @jax.custom_jvp
    def by_chunks(*columns: Any) -> Array:
        def step(index: Array, total: Array) -> Array:
            return add(total, *(lax.dynamic_slice_in_dim(c, index * _CHUNK, _CHUNK, -1) for c in columns))

        whole = rows // _CHUNK
        rest = at_once(*(c[..., whole * _CHUNK :] for c in columns)) if rows % _CHUNK else jnp.zeros(shape)
        with jax.named_scope(SCOPE):
            return lax.fori_loop(0, whole, step, rest)

    # Reversing the loop would pass over all rows for each chunk.
    by_chunks.defjvp(lambda primals, tangents: (by_chunks(*primals), jax.jvp(at_once, primals, tangents)[1]))
    return by_chunks(*columns)
