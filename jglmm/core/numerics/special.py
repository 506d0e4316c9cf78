"""The log-gamma function for positive arguments.

JAX's own derivatives of it go through a general zeta function, which is slow to compile and to run.
Here every derivative is the same short formula: a recurrence up to x + 10, then Stirling's series.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array

_SHIFT = 10
# Stirling's series is the sum of these times x^(1 - 2k): B(2k) / (2k (2k - 1)) for k = 1, 2, ...
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)


def _series(x: Array, order: int) -> Array:
    """A derivative of Stirling's series."""
    inverse = 1 / x
    total = jnp.zeros_like(x)
    for k in reversed(range(len(_STIRLING))):
        total = total * inverse**2 + _STIRLING[k] * math.perm(2 * k + order, order)
    return (-1) ** order * total * inverse ** (order + 1)


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(order: int, x: Array) -> Array:
    far = x + _SHIFT
    if order == 0:
        rising = math.prod((x + k) * (1 / far) for k in range(_SHIFT))
        value = (x - 0.5) * jnp.log(far) - far + 0.5 * math.log(2 * math.pi) - jnp.log(rising)
    elif order == 1:
        value = jnp.log(far) - 0.5 / far - sum(1 / (x + k) for k in range(_SHIFT))
    else:
        near = sum((1 / (x + k)) ** order for k in range(_SHIFT)) + 0.5 * (1 / far) ** order
        value = (-1) ** order * math.factorial(order - 1) * (near + (1 / far) ** (order - 1) / (order - 1))
    return jnp.where(x > 0, value + _series(far, order), jnp.nan)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _derivative(order: int, x: Array) -> Array:
    return _evaluate(order, x)


@_derivative.defjvp
def _derivative_jvp(order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _derivative(order, *primals), _derivative(order + 1, *primals) * tangents[0]


def log_gamma(x: Array) -> Array:
    """log Γ(x) for x > 0."""
    return _derivative(0, x)


def log_rising_ratio(x: Array, count: Array) -> Array:
    """log(Γ(x + count) / (Γ(x) x^count)), without cancellation as x grows."""
    small, large = jnp.minimum(x, 200.0), jnp.maximum(x, 50.0)
    direct = log_gamma(small + count) - log_gamma(small) - count * jnp.log(small)
    stirling = (large + count - 0.5) * jnp.log1p(count / large) - count
    return jnp.where(x < 100.0, direct, stirling + _series(large + count, 0) - _series(large, 0))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _error(order: int, large: bool, x: Array) -> Array:
    if large:
        return _series(x, order)
    if order == 0:
        approximation = (x - 0.5) * jnp.log(x) - x + 0.5 * math.log(2 * math.pi)
    elif order == 1:
        approximation = jnp.log(x) - 0.5 / x
    else:
        approximation = math.factorial(order - 2) * (x + (order - 1) / 2) * (-1 / x) ** order
    return jnp.where(x < 15.0, _evaluate(order, x) - approximation, _series(x, order))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _error_derivative(order: int, large: bool, x: Array) -> Array:
    return _error(order, large, x)


@_error_derivative.defjvp
def _error_jvp(order: int, large: bool, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    slope = _error_derivative(order + 1, large, *primals)
    return _error_derivative(order, large, *primals), slope * tangents[0]


def stirling_error(x: Array, large: bool = False) -> Array:
    """log Γ(x) less Stirling's approximation of it. It costs less if x is known to be `large`, above 15."""
    return _error_derivative(0, large, x)


def log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x for x ≥ 0, with derivatives that keep their digits near zero."""
    near = x < 1e-2
    small, large = jnp.where(near, x, 0.0), jnp.where(near, 1.0, x)
    series = polynomial(small, [(-1) ** k / (k + 1) for k in range(9)])
    return jnp.where(near, series, jnp.log1p(large) / large)


def log_expm1_ratio(x: Array) -> Array:
    """log((1 - exp(-x)) / x) for x ≥ 0, likewise."""
    near = x < 0.05
    small, large = jnp.where(near, x, 0.0), jnp.where(near, 1.0, x)
    series = polynomial(small**2, [0.0, 1 / 24, -1 / 2880, 1 / 181440, -1 / 9676800]) - small / 2
    return jnp.where(near, series, jnp.log1p(-jnp.exp(-large)) - jnp.log(large))


def polynomial(x: Array, coefficients: list[float]) -> Array:
    """By Horner's rule; the constant comes first."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total
