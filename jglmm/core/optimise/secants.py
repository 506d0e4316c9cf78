"""Learning curvature from the change of the gradient along a step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Quadratic(NamedTuple):
    """A gradient and a curvature in the coordinates of `frame`, where a length of one is a large move."""

    frame: Array
    gradient: Array
    curvature: Array


def correct(correction: Array, before: Quadratic, after: Quadratic, move: Array) -> Array:
    """Make curvature + correction fit the change of the gradient, by a symmetric rank-one update, or
    by Powell's where that one would be large."""
    middle = 0.5 * (before.curvature + after.curvature)
    metric = jnp.abs(jnp.diagonal(middle)) + 1e-3

    def square(gradient: Array) -> Array:
        return gradient**2 @ (1 / metric)

    plain = after.gradient - before.gradient - middle @ move
    # What was learnt elsewhere is dropped once it predicts worse than nothing.
    correction *= square(plain - correction @ move) < 2 * square(plain)
    miss, length = plain - correction @ move, move**2 @ metric
    along = jnp.where((miss @ move) ** 2 > 0.01 * square(miss) * length, miss, metric * move)
    along /= along @ move
    half = jnp.outer(miss - 0.5 * (miss @ move) * along, along)
    # A step teaches nothing if the curvature changed much along it, or the gradient beyond all reason.
    steady = square((after.curvature - before.curvature) @ move) < 0.1 * square(middle @ move) + square(miss)
    sane = (square(miss) < 100 * (length + square(before.gradient))) & jnp.isfinite(half.sum())
    return correction + jnp.where(steady & sane, half + half.T, 0.0)


def bfgs(matrix: Array, move: Array, change: Array, accepted: Array) -> Array:
    """The BFGS update, with Powell's damping: the curvature along the move falls at most fivefold, and so
    stays positive. A rejected step counts unless it met a wall."""
    expected = matrix @ move
    along, seen = expected @ move, change @ move
    change += jnp.where(seen < 0.2 * along, (0.2 * along - seen) / (along - seen), 0.0) * (expected - change)
    update = jnp.outer(change, change) / (change @ move) - jnp.outer(expected, expected) / along
    return matrix + jnp.where(jnp.isfinite(update.sum()) & (accepted | (seen < 1e3 * along)), update, 0.0)
