"""Sums over the number j of gamma amounts in a Tweedie response.

With m amounts expected, each of shape α, the density at the mean y is Σ √α exp(-t(j)) / (2π y), where
t(j) = S(j) + S(jα) + (1 + α)(j log(j/m) + m - j) and S is the error of Stirling's formula. No two large
numbers cancel in that. The terms form a bell of variance m / (1 + α). A narrow one is summed term by term.
A wide one sums to its integral, for which some 26 nodes suffice however large m is.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jglmm.core.numerics.special import polynomial, stirling_error

# Terms below exp(-_DEPTH) of the largest are left out. No bell needs as many as _MOST_TERMS.
_DEPTH, _MOST_TERMS = 36.0, 128
# The integral's first node and its step, in standard deviations.
_FIRST, _STEP = -11.0, 0.75


def _divergence(count: Array, mean: Array, log_ratio: Array) -> Array:
    """j log(j/m) + m - j."""
    near = jnp.abs(log_ratio) < 0.1
    small = jnp.where(near, log_ratio, 0.0)
    series = small**2 * polynomial(small, [(k - 1) / math.factorial(k) for k in range(2, 11)])
    return jnp.where(near, mean * series, count * (log_ratio - 1) + mean)


def _log_sum(log_mean: Array, log_shape: Array) -> Array:
    mean, shape = jnp.exp(log_mean), jnp.exp(log_shape)
    sharpness = 1 + shape
    wide = (mean * sharpness > _DEPTH) & (2 * math.pi**2 * mean > _DEPTH * sharpness)
    # The integral is over √(j/m), in which the bell is nearly normal. Its nodes move with the parameters.
    spread = 0.5 * lax.rsqrt(jnp.where(wide, mean * sharpness, _DEPTH))
    first, below = (
        lax.stop_gradient(jnp.maximum(jnp.floor(count), 1))
        for count in (mean - jnp.sqrt(2 * _DEPTH * mean / sharpness), mean)
    )
    nearest = jnp.minimum(*(_divergence(j, mean, jnp.log(j) - log_mean) for j in (below, below + 1)))
    least = lax.stop_gradient(jnp.where(wide, 0.0, sharpness * nearest))

    def add(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, total, _ = state
        root = 1 + (_FIRST + _STEP * k) * spread
        count = jnp.where(wide, mean * root**2, first + k)
        logarithm = jnp.log1p(jnp.where(wide, (_FIRST + _STEP * k) * spread, count - 1))
        log_ratio = jnp.where(wide, 2 * logarithm, logarithm - log_mean)
        fall = sharpness * _divergence(count, mean, log_ratio) - least
        term = jnp.exp(-fall - stirling_error(count) - stirling_error(count * shape))
        going = ((log_ratio < 0) | (fall < _DEPTH - 3)).any()
        return k + 1, total + term * jnp.where(wide, root, 1.0), going

    state = (jnp.zeros(()), jnp.zeros_like(first), jnp.array(True))
    total = lax.while_loop(lambda state: state[2] & (state[0] < _MOST_TERMS), add, state)[1]
    step = jnp.where(wide, 2 * _STEP * mean * spread, 1.0)
    return jnp.log(total * step) - least + 0.5 * log_shape - math.log(2 * math.pi)


def _by_partials(function: Callable[[Array, Array], Any]) -> Callable[[Array, Array], Any]:
    """An elementwise function whose derivatives, of any order and in either mode, come from its partial
    derivatives in forward mode. A loop inside it may then have any length, and stores nothing."""

    def with_partials(a: Array, b: Array) -> Any:
        def along(share: Array) -> Any:
            return jax.jvp(function, (a, b), (jnp.full_like(a, 1 - share), jnp.full_like(b, share)))

        value, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.arange(2.0))
        return value, jax.tree.map(lambda both: both[0], slopes), jax.tree.map(lambda both: both[1], slopes)

    @functools.cache
    def higher() -> Callable[[Array, Array], Any]:
        return _by_partials(with_partials)

    def rule(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Any, Any]:
        value, by_a, by_b = higher()(*primals)
        return value, jax.tree.map(lambda a, b: a * tangents[0] + b * tangents[1], by_a, by_b)

    wrapped = jax.custom_jvp(jax.jit(function))
    wrapped.defjvp(rule)
    return wrapped


_differentiable = _by_partials(_log_sum)


def log_density(log_mean: Array, log_shape: Array) -> Array:
    """log(y f(y)) where y is the mean, from log m and log α."""
    return _differentiable(log_mean, log_shape)


def _log_poisson(count: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The log-probability of a positive count, which keeps its digits for huge means."""
    gap = count - mean
    stirling = (1 / 12 - 1 / (360 * count**2)) / count + 0.5 * np.log(2 * math.pi * count)
    large = gap - special.xlog1py(count, gap / np.maximum(mean, 1)) - stirling
    return np.where(mean > 1e3, large, special.xlogy(count, mean) - mean - special.gammaln(count + 1))


def cumulative(x: Any, mean: Any, shape: Any) -> np.ndarray:
    """P(Y ≤ x) in NumPy for amounts of scale 1. Where the terms change slowly, only some are taken."""
    arrays = np.broadcast_arrays(x, mean, shape)
    x, mean, shape = (np.ravel(array).astype(float) for array in arrays)
    # More amounts than this differ from their mean by less than a count can be rounded.
    shape, mean = shape * np.maximum(mean / 1e20, 1), np.minimum(mean, 1e20)
    step = np.where(mean > 2 * _DEPTH, np.maximum(np.floor(0.6 * np.sqrt(mean / (1 + shape))), 1), 1)
    count, last = np.maximum(np.floor(mean - 10 * np.sqrt(mean)), 1), mean + 9 * np.sqrt(mean) + 12
    total, mass, rows = np.exp(-mean), np.exp(-mean), np.arange(len(x))
    while len(rows := rows[count[rows] <= last[rows]]):
        weight = step[rows] * np.exp(_log_poisson(count[rows], mean[rows]))
        total[rows] += weight * special.gammainc(count[rows] * shape[rows], x[rows])
        mass[rows] += weight
        count[rows] += step[rows]
    return (total / mass).reshape(arrays[0].shape)
