"""The Poisson distribution."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from scipy import special

from jglmm.core.families.distribution import Distribution
from jglmm.core.numerics.special import log_gamma


def draw_counts(key: Array, mean: Array) -> Array:
    """JAX samples in 32 bits, which distorts large means; those are drawn by Cornish-Fisher expansion."""
    large = mean > 1e4
    exact_key, normal_key = jax.random.split(key)
    z = jax.random.normal(normal_key, mean.shape)
    expansion = jnp.round(mean + jnp.sqrt(mean) * z + (z * z - 1) / 6)
    return jnp.where(large, expansion, jax.random.poisson(exact_key, jnp.where(large, 1.0, mean)))


class Poisson(Distribution):
    default_link, support = "log", "count"
    freed = "quasipoisson"
    quadratic = True

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        return y * self.transform.log_mean(eta) - self.transform.mean(eta)

    def normaliser(self, y: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        return -weights * log_gamma(y + 1)

    def log_zero(self, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        return -self.transform.mean(eta)

    def variance(self, mean: Array, dispersion: Array) -> Array:
        return mean

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        return draw_counts(key, mean)

    def half_deviance(self, y: Any, mean: Any, dispersion: Any) -> Any:
        return special.xlogy(y, y / mean) - (y - mean)

    def cumulative(self, y: Any, mean: Any, dispersion: Any, size: Any) -> Any:
        return special.gammaincc(y + 1, mean)
