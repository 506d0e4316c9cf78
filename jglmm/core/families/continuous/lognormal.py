"""The lognormal distribution, by the mean and the standard deviation of the response itself."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jglmm.core.families.distribution import Distribution, Scalar
from jglmm.core.families.shapes import namespace


def _on_log_scale(mean: Any, sd: Any) -> tuple[Any, Any]:
    """The mean and the variance of log y."""
    xp = namespace(mean, sd)
    variance = xp.log1p((sd / mean) ** 2)
    return xp.log(mean) - variance / 2, variance


class Lognormal(Distribution):
    default_link, support = "log", "positive"
    scalars = (Scalar("standard deviation of the response"),)
    quadratic = True

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        log_mean = self.transform.log_mean(eta)
        variance = jnp.log1p(jnp.exp(2 * (jnp.log(dispersion) - log_mean)))
        return -0.5 * ((jnp.log(y) - log_mean + variance / 2) ** 2 / variance + jnp.log(variance))

    def normaliser(self, y: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        return -weights * (jnp.log(y) + 0.5 * math.log(2 * math.pi))

    def variance(self, mean: Array, dispersion: Array) -> Array:
        return 0 * mean + dispersion**2

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        centre, variance = _on_log_scale(mean, dispersion)
        return jnp.exp(centre + jnp.sqrt(variance) * jax.random.normal(key, mean.shape))

    def first_dispersion(self, y: Array, eta: Array, weights: Array) -> Array:
        return jnp.sqrt(jnp.average((y - self.transform.mean(eta)) ** 2, weights=weights))

    def variance_factor(self, dispersion: float) -> float:
        return dispersion**2

    def cumulative(self, y: Any, mean: Any, dispersion: Any, size: Any) -> Any:
        centre, variance = _on_log_scale(mean, dispersion)
        with np.errstate(divide="ignore"):
            return special.ndtr((np.log(np.maximum(y, 0)) - centre) / np.sqrt(variance))
