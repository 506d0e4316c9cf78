"""Sums over the number j of gamma amounts in a Tweedie response.

With m amounts expected, each of shape α, the density at the mean y is Σ √α exp(-t(j)) / (2π y), where
t(j) = S(j) + S(jα) + (1 + α)(j log(j/m) + m - j) and S is the error of Stirling's formula. No two large
numbers cancel in that. The terms form a bell of variance m / (1 + α). A narrow one is summed term by term.
A wide one sums to its integral, for which 23 nodes suffice however large m is.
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

# Terms below exp(-_DEPTH) of the largest are left out. Beyond m = _MANY, so are those of a small j.
_DEPTH, _MANY = 36.0, 150.0
# The integral's nodes, and their distance in standard deviations.
_NODES, _STEP = 23, 0.75


@jax.custom_jvp
def _divergence(log_ratio: Array) -> Array:
    """(j log(j/m) + m - j) / m."""
    series = log_ratio**2 * polynomial(log_ratio, [(k - 1) / math.factorial(k) for k in range(2, 11)])
    return jnp.where(jnp.abs(log_ratio) < 0.1, series, jnp.exp(log_ratio) * (log_ratio - 1) + 1)


_divergence.defjvps(lambda change, _, log_ratio: change * (log_ratio * jnp.exp(log_ratio)))


def _peak(log_mean: Array) -> Array:
    """The whole j of least divergence. Terms are measured against its own, and so cannot all vanish."""
    log_mean = lax.stop_gradient(log_mean)
    below = jnp.maximum(jnp.floor(jnp.exp(log_mean)), 1)
    return below + (jnp.log(below + 1) + below * jnp.log1p(1 / below) - 1 < log_mean)


def _last(mean: Array, sharpness: Array) -> Array:
    """A j beyond which no term matters, by Bernstein's inequality."""
    mean, third = lax.stop_gradient(mean), _DEPTH / (3 * lax.stop_gradient(sharpness))
    return mean + third + jnp.sqrt(third * (third + 6 * mean)) + 2


def _of_few(log_mean: Array, shape: Array, wanted: Array) -> Array:
    """From j = 1. All rows share j, so a term costs each of them one exponential."""
    mean, sharpness = jnp.exp(log_mean), 1 + shape
    peak, slope = _peak(log_mean), sharpness * log_mean
    level = sharpness * (peak * (1 - jnp.log(peak)))
    last = jnp.where(wanted, _last(mean, sharpness), 0).max(initial=0)

    def add(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The shared part is found a turn ahead, which keeps it out of the pass over the rows.
        count, shared, total = state
        errors = stirling_error((count + 1) * jnp.stack([jnp.ones_like(shape), shape])).sum(0)
        ahead = sharpness * (count + 1) * (1 - jnp.log(count + 1)) - errors
        return count + 1, ahead, total + jnp.exp(shared + (count - peak) * slope - level)

    state = (jnp.zeros(()), jnp.full_like(shape, -jnp.inf), jnp.zeros_like(slope))
    total = lax.while_loop(lambda state: state[0] < last, add, state)[2]
    return jnp.log(jnp.where(wanted, total, 1.0)) + level + peak * slope - sharpness * mean


def _of_many(log_mean: Array, shape: Array, wanted: Array) -> Array:
    """About each row's own peak. The integral is over √(j/m), in which the bell is nearly normal."""
    mean, sharpness = jnp.exp(log_mean), 1 + shape
    wide, spread = 2 * math.pi**2 * mean > _DEPTH * sharpness, 0.5 * lax.rsqrt(mean * sharpness)
    first = jnp.floor(mean - jnp.sqrt(2 * _DEPTH * lax.stop_gradient(mean / sharpness)))
    least = _divergence(jnp.where(wide, 0.0, jnp.log(_peak(log_mean)) - log_mean))
    last = jnp.where(wanted, jnp.where(wide, _NODES, _last(mean, sharpness) - first), 0).max(initial=0)
    # Each term has j / m = 1 + gap. The integral's nodes move with m, so that its derivatives do not cancel.
    step, inverse, depth = _STEP * spread, 1 / mean, mean * sharpness

    def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
        k, total = state
        node = jnp.where(wide, k - _NODES // 2, 0.0) * step
        gap = jnp.where(wide, node * (node + 2), (first + k) * inverse - 1)
        count, fall = mean * (1 + gap), depth * (_divergence(jnp.log1p(gap)) - least)
        term = jnp.exp(-fall - stirling_error(count, large=True) - stirling_error(count * shape))
        return k + 1, total + term * (1 + node)

    total = lax.while_loop(lambda state: state[0] < last, add, (jnp.zeros(()), jnp.zeros_like(first)))[1]
    return jnp.log(jnp.where(wanted, total, 1.0) * jnp.where(wide, 2 * step * mean, 1.0)) - depth * least


def _log_sum(log_mean: Array, log_shape: Array) -> Array:
    shape, edge = jnp.exp(log_shape), math.log(_MANY)
    many = log_mean > edge
    of_few = _of_few(jnp.where(many, 0.0, log_mean), shape, log_mean <= edge)
    of_many = _of_many(jnp.where(many, log_mean, edge), shape, many)
    return jnp.where(many, of_many, of_few) + 0.5 * log_shape - math.log(2 * math.pi)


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
