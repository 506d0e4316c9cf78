"""The gamma distribution, with shape 1/φ."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jglmm.core.families.distribution import Distribution, Scalar
from jglmm.core.numerics.special import log_gamma


class Gamma(Distribution):
    default_link, support = "log", "positive"
    scalars: tuple[Scalar, ...] = (Scalar("phi, with variance phi mu^2", proportional=True),)
    special_case = "exponential"
    quadratic = True

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        # Written so, the kernel and its derivatives share one exponential.
        ratio = y * jnp.exp(-eta) if self.link == "log" else y / self.transform.mean(eta)
        return -(ratio + self.transform.log_mean(eta)) / dispersion

    def normaliser(self, y: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        shape = 1 / dispersion
        return weights * (shape * jnp.log(shape) - log_gamma(shape) + (shape - 1) * jnp.log(y))

    def variance(self, mean: Array, dispersion: Array) -> Array:
        return dispersion * mean**2

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        return mean * dispersion * jax.random.gamma(key, 1 / dispersion, mean.shape)

    def first_dispersion(self, y: Array, eta: Array, weights: Array) -> Array:
        return jnp.minimum(
            jnp.average((jnp.log(y) - self.transform.log_mean(eta)) ** 2, weights=weights), 2.0
        )

    def half_deviance(self, y: Any, mean: Any, dispersion: Any) -> Any:
        return (y - mean) / mean - np.log(y / mean)

    def cumulative(self, y: Any, mean: Any, dispersion: Any, size: Any) -> Any:
        return special.gammainc(1 / dispersion, y / (mean * dispersion))
