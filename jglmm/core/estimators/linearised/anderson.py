"""Anderson's acceleration of an iteration u ← F(u), from its last few moves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jglmm.core.numerics import cholesky

_DEPTH = 4
# The longest step, in plain steps.
_REACH = 20.0


class Memory(NamedTuple):
    """The last moves of u, newest first, and the changes of the residual F(u) - u that they made."""

    moves: Array
    changes: Array


def blank(size: int) -> Memory:
    return Memory(jnp.zeros((_DEPTH, size)), jnp.zeros((_DEPTH, size)))


def remember(memory: Memory, move: Array, change: Array, kept: Array) -> Memory:
    """Add a move, and forget all but the `kept` newest."""
    fresh = (jnp.arange(_DEPTH) < kept)[:, None]
    pairs = zip((move, change), memory, strict=True)
    return Memory(*(jnp.where(fresh, jnp.concatenate([new[None], old[:-1]]), 0.0) for new, old in pairs))


def step(memory: Memory, residual: Array, metric: Array, damping: Array) -> Array:
    """The move to where the residual, taken as linear in the remembered moves, is least in the `metric`.

    A move against the residual would lead to a fixed point that repels the plain iteration, so the plain
    step is taken in its place.
    """
    weighted = memory.changes * metric
    gram = weighted @ memory.changes.T
    gram += jnp.diag(1e-8 * jnp.diagonal(gram) + (jnp.diagonal(gram) == 0))
    shares = cholesky.solve(cholesky.factor(gram), weighted @ residual)
    move = damping * (residual - shares @ memory.changes) - shares @ memory.moves
    move *= jnp.minimum(_REACH * jnp.sqrt(metric @ residual**2 / (metric @ move**2)), 1.0)
    return jnp.where(metric @ (move * residual) > 0, move, damping * residual)
