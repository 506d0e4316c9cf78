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
NO_EXCESS = 1e-3


def tail(y: Any, size: Any, odds: Any, upper: bool = False) -> Any:
    """P(Y ≤ y), or P(Y > y), for a mean of `size` times `odds`. The beta function is given the smaller of
    the two probabilities where the other would round to one."""
    y, size, odds = np.broadcast_arrays(y, size, odds)
    plain = odds > (1.0 if upper else 1e-4)
    first, second = (special.betaincc, special.betainc) if upper else (special.betainc, special.betaincc)
    values = np.empty(y.shape)
    values[plain] = first(size[plain], y[plain] + 1, 1 / (1 + odds[plain]))
    values[~plain] = second(y[~plain] + 1, size[~plain], odds[~plain] / (1 + odds[~plain]))
    return values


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

    def log_zero(self, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        return -dispersion * jnp.log1p(self.transform.mean(eta) / dispersion)

    def variance(self, mean: Array, dispersion: Array) -> Array:
        return mean + mean**2 / dispersion

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        rate_key, count_key = jax.random.split(key)
        return draw_counts(count_key, mean / dispersion * jax.random.gamma(rate_key, dispersion, mean.shape))

    def first_dispersion(self, y: Array, eta: Array, weights: Array) -> Array:
        return jnp.asarray(2.0)

    def notes(self, mean: np.ndarray, dispersion: Any, size: Any) -> list[str]:
        note = "The counts show no overdispersion: theta is so large that this is the Poisson fit."
        return [note] if (mean < NO_EXCESS * dispersion).all() else []

    def half_deviance(self, y: Any, mean: Any, dispersion: Any) -> Any:
        return special.xlogy(y, y / mean) - (y + dispersion) * np.log1p((y - mean) / (mean + dispersion))

    def cumulative(self, y: Any, mean: Any, dispersion: Any, size: Any) -> Any:
        return tail(y, dispersion, mean / dispersion)
