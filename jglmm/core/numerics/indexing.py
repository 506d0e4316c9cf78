"""Gather and scatter along the last axis, for indices that are known to be in range."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jglmm.core.numerics.chunks import for_cache

# A scatter of windows first stores all its input, which for a long one costs more than the sums.
_LONG = 500_000
_FEW = 4
_PROMISES: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def _as_windows(values: Array) -> Array:
    """XLA moves (n,) and (n, window) arrays several times faster than any other shape."""
    window = math.prod(values.shape[:-1])
    return values.ravel() if window == 1 else values.reshape(window, values.shape[-1]).T


def gather(values: Array, index: Array) -> Array:
    """values[..., index]."""
    return _as_windows(values).at[index.ravel()].get(**_PROMISES).T.reshape(*values.shape[:-1], *index.shape)


def scatter(values: Array, index: Array, size: int) -> Array:
    """Sum (..., n) into (..., size) by `index`: the transpose of `gather`."""
    lead = values.shape[:-1]
    if lead and math.prod(lead) <= _FEW and for_cache(index.shape[0], _LONG):
        return jnp.stack([scatter(part, index, size) for part in values])
    windows = _as_windows(values)
    out = jnp.zeros((size, *windows.shape[1:]), values.dtype)
    return out.at[index].add(windows, **_PROMISES).T.reshape(*lead, size)
