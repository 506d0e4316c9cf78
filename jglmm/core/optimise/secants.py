"""Learning curvature from the change of the gradient along a step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jglmm.core.numerics import blocks


class Quadratic(NamedTuple):
    """A gradient and a curvature in the coordinates of `frame`, where a length of one is a large move."""

    frame: Array
    gradient: Array
    curvature: Array


def correct(correction: Array, before: Quadratic, after: Quadratic, move: Array) -> Array:
    """Make curvature + correction fit the change of the gradient, by a symmetric rank-one update, or
    by Powell's where that one would be large."""
    middle = 0.5 * (before.curvature + after.curvature)
    metric = jnp.abs(blocks.diagonal(middle)) + 1e-3

    expected = middle @ move
    plain = after.gradient - before.gradient - expected
    left, drift = plain - correction @ move, (after.curvature - before.curvature) @ move
    # Summed together, these are compiled as one kernel.
    squares = (jnp.stack([plain, left, drift, expected, before.gradient, metric * move]) ** 2 / metric).sum(1)
    of_plain, of_left, of_drift, of_expected, of_gradient, length = squares
    # What was learnt elsewhere is dropped once it predicts worse than nothing.
    kept = of_left < 2 * of_plain
    miss, of_miss = jnp.where(kept, left, plain), jnp.where(kept, of_left, of_plain)
    seen = miss @ move
    rank_one = seen**2 > 0.01 * of_miss * length
    along = jnp.where(rank_one, miss, metric * move) / jnp.where(rank_one, seen, length)
    half = jnp.outer(miss - 0.5 * seen * along, along)
    # A step teaches nothing if the curvature changed much along it, or the gradient beyond all reason.
    steady = of_drift < 0.1 * of_expected + of_miss
    sane = (of_miss < 100 * (length + of_gradient)) & jnp.isfinite(half.sum())
    return kept * correction + jnp.where(steady & sane, half + half.T, 0.0)


def bfgs(matrix: Array, move: Array, change: Array, accepted: Array) -> Array:
    """The BFGS update, with Powell's damping: the curvature along the move falls at most fivefold, and so
    stays positive. A rejected step counts unless it met a wall."""
    expected = matrix @ move
    along, seen = expected @ move, change @ move
    change += jnp.where(seen < 0.2 * along, (0.2 * along - seen) / (along - seen), 0.0) * (expected - change)
    update = jnp.outer(change, change) / (change @ move) - jnp.outer(expected, expected) / along
    return matrix + jnp.where(jnp.isfinite(update.sum()) & (accepted | (seen < 1e3 * along)), update, 0.0)
