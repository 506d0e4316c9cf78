"""The negative binomial distribution with variance μ(1 + φ), which becomes the Poisson as φ falls."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core.families.discrete.negative_binomial import NO_EXCESS, tail
from jglmm.core.families.discrete.poisson import draw_counts
from jglmm.core.families.distribution import Distribution, Scalar
from jglmm.core.numerics.special import (
    log1p_ratio,
    log_gamma,
    log_rising_ratio,
)


class LinearNegativeBinomial(Distribution):
    default_link, support = "log", "count"
    scalars = (Scalar("phi, with variance mu (1 + phi)"),)
    special_case, at_boundary = "poisson", True
    quadratic = True

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        mean = self.transform.mean(eta)
        # A zero has no rising factorial, and its two halves would cancel badly for a tiny mean.
        rising = log_rising_ratio(jnp.where(y > 0, mean / dispersion, 1.0), y)
        return rising + y * self.transform.log_mean(eta) - mean * log1p_ratio(dispersion)

    def normaliser(self, y: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        return -weights * (y * jnp.log1p(dispersion) + log_gamma(y + 1))

    def log_zero(self, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        return -self.transform.mean(eta) * log1p_ratio(dispersion)

    def variance(self, mean: Array, dispersion: Array) -> Array:
        return mean * (1 + dispersion)

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        rate_key, count_key = jax.random.split(key)
        return draw_counts(count_key, dispersion * jax.random.gamma(rate_key, mean / dispersion))

    def first_dispersion(self, y: Array, eta: Array, weights: Array) -> Array:
        mean = self.transform.mean(eta)
        return jnp.maximum(jnp.average(2 * (y - mean) ** 2 / (mean + y), weights=weights) - 1, 0.5)

    def variance_factor(self, dispersion: float) -> float:
        return 1 + dispersion

    def notes(self, mean: np.ndarray, dispersion: Any, size: Any) -> list[str]:
        note = "The counts show no overdispersion: phi is so small that this is the Poisson fit."
        return [note] if np.all(dispersion < NO_EXCESS) else []

    def cumulative(self, y: Any, mean: Any, dispersion: Any, size: Any) -> Any:
        return tail(y, mean / dispersion, dispersion)
