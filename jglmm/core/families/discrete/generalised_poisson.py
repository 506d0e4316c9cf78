"""Consul's generalised Poisson distribution. Below φ = 1 its support ends where μ + (φ - 1) y does."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jglmm.core.families.distribution import Distribution, Scalar
from jglmm.core.numerics.special import log_gamma


class GeneralisedPoisson(Distribution):
    default_link, support = "log", "count"
    # Below φ = 1/2 the truncated probabilities no longer sum to nearly one.
    scalars = (Scalar("phi, with variance phi^2 mu", least=0.5),)
    special_case = "poisson"
    quadratic = True

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        mean = self.transform.mean(eta)
        return (
            self.transform.log_mean(eta) + (y - 1) * jnp.log(mean + (dispersion - 1) * y) - mean / dispersion
        )

    def normaliser(self, y: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        return -weights * (y * (jnp.log(dispersion) + 1 - 1 / dispersion) + log_gamma(y + 1))

    def variance(self, mean: Array, dispersion: Array) -> Array:
        return dispersion**2 * mean

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        """By inversion, walking up from eight standard deviations below the mean."""
        eta, spread = self.transform.predictor(mean), dispersion * jnp.sqrt(mean)
        last = mean + 40 * (spread + dispersion**2)

        def mass(y: Array) -> Array:
            return jnp.exp(
                self.kernel(y, eta, dispersion, None) + self.normaliser(y, dispersion, None, jnp.ones(()))
            )

        def going(state: tuple[Array, Array]) -> Array:
            y, left = state
            return (left > 0) & (y < last) & (mean + (dispersion - 1) * (y + 1) > 0)

        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            y = state[0] + going(state)
            return y, jnp.where(going(state), state[1] - mass(y), state[1])

        first = jnp.maximum(jnp.floor(mean - 8 * spread), 0)
        state = (first, jax.random.uniform(key, mean.shape) - mass(first))
        return lax.while_loop(lambda state: going(state).any(), step, state)[0]

    def first_dispersion(self, y: Array, eta: Array, weights: Array) -> Array:
        mean = self.transform.mean(eta)
        return jnp.maximum(jnp.average((y - mean) ** 2 / (mean + y), weights=weights) ** 0.5, 1.1)

    def variance_factor(self, dispersion: float) -> float:
        return dispersion**2
