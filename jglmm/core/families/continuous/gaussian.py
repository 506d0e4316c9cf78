"""The normal distribution, with variance σ² / weight."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jglmm.core.families.distribution import Distribution, Scalar


class Gaussian(Distribution):
    default_link, support = "identity", "real"
    scalars = (Scalar(proportional=True),)
    has_precisions = has_sigma = quadratic = True

    @property
    def linear(self) -> bool:
        return self.link == "identity"

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        return -0.5 * (y - self.transform.mean(eta)) ** 2 / dispersion

    def normaliser(self, y: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        used = weights > 0
        return 0.5 * used * (jnp.log(jnp.where(used, weights, 1.0)) - jnp.log(2 * math.pi * dispersion))

    def variance(self, mean: Array, dispersion: Array) -> Array:
        return 0 * mean + dispersion

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        spread = jnp.sqrt(dispersion / jnp.where(weights > 0, weights, 1.0))
        return mean + spread * jax.random.normal(key, mean.shape)

    def first_dispersion(self, y: Array, eta: Array, weights: Array) -> Array:
        return weights @ (y - self.transform.mean(eta)) ** 2 / jnp.count_nonzero(weights)

    def half_deviance(self, y: Any, mean: Any, dispersion: Any) -> Any:
        return 0.5 * (y - mean) ** 2

    def cumulative(self, y: Any, mean: Any, dispersion: Any, size: Any) -> Any:
        return special.ndtr((y - mean) * np.sqrt(size / dispersion))
