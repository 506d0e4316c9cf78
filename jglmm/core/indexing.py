"""Gather and scatter along the last axis, for indices that are known to be in range."""

import math

import jax.numpy as jnp
from jax import Array

# A scatter of scalars fuses with what feeds it; one of windows first stores all its input.
_LONG = 16_384
_FEW = 4


def gather(values: Array, index: Array) -> Array:
    """values[..., index]."""
    return values.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def scatter(values: Array, index: Array, size: int) -> Array:
    """Sum (..., n) into (..., size) by `index`: the transpose of `gather`."""
    lead = values.shape[:-1]
    if lead and math.prod(lead) <= _FEW and index.shape[0] >= _LONG:
        return jnp.stack([scatter(part, index, size) for part in values])
    out = jnp.zeros((*lead, size), values.dtype)
    return out.at[..., index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)
