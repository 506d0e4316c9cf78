"""The beta distribution, with shapes μφ and (1 - μ)φ."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from scipy import special

from jglmm.core.families.distribution import Distribution, Scalar
from jglmm.core.numerics.special import log_gamma


class Beta(Distribution):
    default_link, support = "logit", "unit"
    scalars = (Scalar("precision"),)
    quadratic = True

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        first, second = jnp.exp(self.transform.log_mean(eta)), jnp.exp(self.transform.log_complement(eta))
        linear = first * jnp.log(y) + second * jnp.log1p(-y)
        return dispersion * linear - log_gamma(first * dispersion) - log_gamma(second * dispersion)

    def normaliser(self, y: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        return weights * (log_gamma(dispersion) - jnp.log(y * (1 - y)))

    def variance(self, mean: Array, dispersion: Array) -> Array:
        return mean * (1 - mean) / (1 + dispersion)

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        # A draw can round to 0 or 1, where the density is not defined.
        return jnp.clip(jax.random.beta(key, mean * dispersion, (1 - mean) * dispersion), 1e-300, 1 - 2**-53)

    def first_dispersion(self, y: Array, eta: Array, weights: Array) -> Array:
        mean = self.transform.mean(eta)
        return jnp.maximum((weights @ (mean * (1 - mean))) / (weights @ (y - mean) ** 2), 1.0)

    def variance_factor(self, dispersion: float) -> float:
        return 1 / (1 + dispersion)

    def cumulative(self, y: Any, mean: Any, dispersion: Any, size: Any) -> Any:
        return special.betainc(mean * dispersion, (1 - mean) * dispersion, y)
