"""One step from a quadratic model, which may be indefinite or singular."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jglmm.core.numerics import blocks


class Step(NamedTuple):
    """The move; its largest part, to compare with the radius; and the squared Newton decrement."""

    move: Array
    size: Array
    decrement: Array


def newton_step(gradient: Array, curvature: Array, radius: Array) -> Step:
    """Lower g's + s'Hs/2, going at most `radius` along each of a set of conjugate directions.

    The directions come from elimination with diagonal pivoting, so the positive ones come first.
    Near a minimum the result is Newton's step and the decrement is g'H⁻¹g. Negative curvature adds
    to the decrement, and once it outweighs the gradient it is followed to the radius: this is how a
    saddle is left although its gradient is zero.
    """
    size = len(gradient)
    largest = jnp.abs(blocks.diagonal(curvature)).max()
    flat = 1e-14 * largest + 1e-14
    places = np.arange(size)

    def eliminate(_: int, state: tuple[Array, Array, Step]) -> tuple[Array, Array, Step]:
        table, left, step = state
        index = jnp.argmax(jnp.where(left, blocks.diagonal(table), -jnp.inf))
        left &= places != index
        row = table[index]
        coupling, pivot, slope = left * row[:size], row[index], row[-1]
        negative = pivot < -flat
        # For a semidefinite matrix no coupling exceeds the largest pivot, so this changes nothing there.
        height = jnp.maximum(jnp.maximum(jnp.abs(pivot), jnp.abs(coupling).max()), flat)
        length = jnp.clip(-slope / height, -radius, radius)
        leave = negative & (pivot**2 > 10 * largest * step.decrement + 1e-14)
        length = jnp.where(leave, jnp.where(slope > 0, -radius, radius), length)
        gain = jnp.minimum(slope**2 / height, 2 * jnp.abs(slope)) + negative * jnp.minimum(pivot**2, -pivot)
        change = jnp.where(negative, -length * (np.arange(2 * size + 1) == 2 * size), row / height)
        step = Step(
            step.move + length * row[size:-1], jnp.maximum(step.size, jnp.abs(length)), step.decrement + gain
        )
        return table - jnp.outer(coupling, change), left, step

    table = jnp.concatenate([curvature, np.eye(size), gradient[:, None]], axis=1)
    nothing = Step(jnp.zeros(size), jnp.zeros(()), jnp.zeros(()))
    return lax.fori_loop(0, size, eliminate, (table, jnp.ones(size, bool), nothing))[2]
