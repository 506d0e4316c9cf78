"""The negative binomial distribution, which becomes the Poisson as θ grows."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jglmm.core.families.discrete.poisson import draw_counts
from jglmm.core.families.distribution import Distribution, Scalar
from jglmm.core.numerics.special import log_gamma, log_rising_ratio

# Counts whose variance exceeds the mean by a smaller share than this in every row are Poisson.
_NO_EXCESS = 1e-3


class NegativeBinomial(Distribution):
    default_link, support = "log", "count"
    scalars = (Scalar("theta, with variance mu + mu^2 / theta"),)
    special_case, at_boundary = "poisson", True
    quadratic = True

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        return y * self.transform.log_mean(eta) - (y + dispersion) * jnp.log1p(
            self.transform.mean(eta) / dispersion
        )

    def normaliser(self, y: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        return weights * (log_rising_ratio(dispersion, y) - log_gamma(y + 1))

    def variance(self, mean: Array, dispersion: Array) -> Array:
        return mean + mean**2 / dispersion

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        rate_key, count_key = jax.random.split(key)
        return draw_counts(count_key, mean / dispersion * jax.random.gamma(rate_key, dispersion, mean.shape))

    def first_dispersion(self, y: Array, eta: Array, weights: Array) -> Array:
        return jnp.asarray(2.0)

    def notes(self, mean: np.ndarray, dispersion: Any) -> list[str]:
        note = "The counts show no overdispersion: theta is so large that this is the Poisson fit."
        return [note] if (mean < _NO_EXCESS * dispersion).all() else []

    def half_deviance(self, y: Any, mean: Any, dispersion: Any) -> Any:
        return special.xlogy(y, y / mean) - (y + dispersion) * np.log1p((y - mean) / (mean + dispersion))

    def cumulative(self, y: Any, mean: Any, dispersion: Any, size: Any) -> Any:
        return special.betainc(dispersion, y + 1, dispersion / (dispersion + mean))
