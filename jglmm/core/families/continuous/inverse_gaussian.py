"""The inverse Gaussian distribution, with shape 1/φ."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jglmm.core.families.distribution import Distribution, Scalar


class InverseGaussian(Distribution):
    default_link, support = "log", "positive"
    scalars = (Scalar("phi, with variance phi mu^3", proportional=True),)

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        # The logarithm is not defined for a negative mean, which keeps the search away from one.
        return -0.5 * (y * jnp.exp(-self.transform.log_mean(eta)) - 1) ** 2 / (y * dispersion)

    def normaliser(self, y: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        return -0.5 * weights * (jnp.log(2 * math.pi * dispersion) + 3 * jnp.log(y))

    def variance(self, mean: Array, dispersion: Array) -> Array:
        return dispersion * mean**3

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        """One of the two roots of a chi-squared deviance (Michael, Schucany and Haas, 1976)."""
        normal_key, root_key = jax.random.split(key)
        half = 0.5 * mean * dispersion * jax.random.normal(normal_key, mean.shape) ** 2
        ratio = 1 + half + jnp.sqrt(half * (half + 2))
        return mean * jnp.where(jax.random.uniform(root_key, mean.shape) * (1 + ratio) < 1, ratio, 1 / ratio)

    def first_dispersion(self, y: Array, eta: Array, weights: Array) -> Array:
        return jnp.average(-2 * self.kernel(y, eta, jnp.ones(()), None), weights=weights)

    def half_deviance(self, y: Any, mean: Any, dispersion: Any) -> Any:
        return 0.5 * (y / mean - 1) ** 2 / y

    def cumulative(self, y: Any, mean: Any, dispersion: Any, size: Any) -> Any:
        with np.errstate(divide="ignore", over="ignore"):
            root = np.sqrt(np.clip(y, 0, 1e300))
            below, above = ((root / mean + sign / root) / np.sqrt(dispersion) for sign in (-1, 1))
            return special.ndtr(below) + 0.5 * np.exp(-0.5 * below**2) * special.erfcx(above / math.sqrt(2))
