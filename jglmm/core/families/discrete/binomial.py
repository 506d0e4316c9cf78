"""The binomial distribution of y successes in `trials`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import betainc, xlogy

from jglmm.core.families.distribution import Distribution
from jglmm.core.families.links import softplus
from jglmm.core.numerics.special import log_gamma


class Binomial(Distribution):
    default_link, support = "logit", "binomial"
    freed = "quasibinomial"
    quadratic = True

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        size = 1.0 if trials is None else trials
        if self.link == "logit":
            return y * eta - size * softplus(eta)
        return y * self.transform.log_mean(eta) + (size - y) * self.transform.log_complement(eta)

    def normaliser(self, y: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        if trials is None:
            return jnp.zeros_like(y)
        return weights * (jnp.array([1.0, -1.0, -1.0]) @ log_gamma(jnp.stack([trials, y, trials - y]) + 1))

    def variance(self, mean: Array, dispersion: Array) -> Array:
        return mean * (1 - mean)

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        """By inversion where all trials are few, which is many times faster than JAX's sampler."""
        size = jnp.ones_like(mean) if trials is None else trials

        def by_inversion() -> Array:
            rare = jnp.minimum(mean, 1 - mean)

            def step(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                count, left, mass = state
                return (
                    count + (left > mass) * (k < size),
                    left - mass,
                    mass * (size - k) / (k + 1) * rare / (1 - rare),
                )

            state = (jnp.zeros_like(mean), jax.random.uniform(key, mean.shape), (1 - rare) ** size)
            count = lax.fori_loop(0, size.max().astype(int), step, state)[0]
            return jnp.where(mean > 0.5, size - count, count) + 0 * mean

        return lax.cond(size.max() <= 200, by_inversion, lambda: jax.random.binomial(key, size, mean))

    def half_deviance(self, y: Any, mean: Any, dispersion: Any) -> Any:
        return xlogy(y, y) - xlogy(y, mean) + xlogy(1 - y, 1 - y) - xlogy(1 - y, 1 - mean)

    def cumulative(self, y: Any, mean: Any, dispersion: Any, size: Any) -> Any:
        return np.where(y < size, betainc(size - y, y + 1, 1 - mean), 1)
