"""Tweedie's distribution with a power p between 1 and 2: the sum of a Poisson number of gamma amounts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core.families.continuous import tweedie_series
from jglmm.core.families.discrete.poisson import draw_counts
from jglmm.core.families.distribution import Distribution, Scalar
from jglmm.core.families.shapes import Shape, expit, namespace

# As the power falls to 1 the density becomes a row of spikes, and the likelihood of counts has no bound.
_POWER = Shape("power", start=1.5, least=1.001, most=2.0)
_AT_BOUND = 1e-4


class Tweedie(Distribution):
    """The kernel is minus half the scaled deviance, and the normaliser the density at a mean of y. Written
    so, neither grows without bound as the power nears 2."""

    default_link, support = "log", "positive"
    scalars = (Scalar("phi, with variance phi mu^power", proportional=True),)
    special_case, at_boundary = "gamma", True

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return (_POWER,)

    @property
    def has_zeros(self) -> bool:
        return True

    @property
    def _gaps(self) -> tuple[Any, Any]:
        """p - 1 and 2 - p, each with all its digits."""
        free, width = self.bound("power"), _POWER.most - _POWER.least
        return _POWER.least - 1 + width * expit(free), width * expit(-free)

    def _compound(self, mean: Any, dispersion: Any) -> tuple[Any, Any, Any]:
        """The mean number of amounts, and the shape and scale of one."""
        low, high = self._gaps
        return mean**high / (high * dispersion), high / low, dispersion * low * mean**low

    def _half_deviance(self, y: Any, log_mean: Any) -> Any:
        (low, high), xp = self._gaps, namespace(y, log_mean, self._gaps)
        zero = y == 0
        # A zero is measured against its own mean, so that the exponentials below stay finite.
        log_y = xp.where(zero, log_mean, xp.log(xp.where(zero, 1.0, y)))
        ratio = log_mean - log_y
        relative = xp.expm1(high * ratio) / high + xp.expm1(-low * ratio) / low
        return xp.exp(high * log_y) * xp.where(zero, 1 / high, relative)

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        return -self._half_deviance(y, self.transform.log_mean(eta)) / dispersion

    def normaliser(self, y: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        (low, high), log_y = self._gaps, jnp.log(jnp.where(y == 0, 1.0, y))
        log_count = jnp.where(y == 0, 0.0, high * log_y - jnp.log(high * dispersion))
        series = tweedie_series.log_density(log_count, jnp.log(high / low))
        return jnp.where(y == 0, 0.0, weights * (series - log_y))

    def log_zero(self, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        high = self._gaps[1]
        return -jnp.exp(high * self.transform.log_mean(eta)) / (high * dispersion)

    def zero_probability(self, mean: Any, dispersion: Any, size: Any) -> Any:
        return np.exp(-self._compound(mean, dispersion)[0])

    def variance(self, mean: Array, dispersion: Array) -> Array:
        return dispersion * mean ** (1 + self._gaps[0])

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        rate, shape, scale = self._compound(mean, dispersion)
        count_key, amount_key = jax.random.split(key)
        count = draw_counts(count_key, rate)
        amount = jax.random.gamma(amount_key, jnp.maximum(count, 1) * shape)
        return scale * jnp.where(count > 0, amount, 0.0)

    def first_mean(self, y: Array, trials: Array | None, weights: Array) -> Array:
        """The more zeros there are, the less a small response says about its mean."""
        return y + jnp.average(y, weights=weights) * (1e-3 + 0.5 * jnp.average(y == 0, weights=weights))

    def first_dispersion(self, y: Array, eta: Array, weights: Array) -> Array:
        return 2 * jnp.average(self._half_deviance(y, self.transform.log_mean(eta)), weights=weights)

    def notes(self, mean: np.ndarray, dispersion: Any, size: Any) -> list[str]:
        note = "The power has run to its upper bound of 2, so this is the gamma fit."
        return [note] if self._gaps[1] < _AT_BOUND else []

    def doubts(self, y: np.ndarray, mean: np.ndarray, dispersion: Any, size: np.ndarray) -> list[str]:
        message = (
            f"The power has run to its lower bound of {_POWER.least}: the responses lie on multiples of one "
            "number, as counts do. The density has spikes there, so the likelihood cannot be compared with "
            "another. Fit the counts with the poisson or nbinom1 family."
        )
        return [message] if 1 + self._gaps[0] < _POWER.least + _AT_BOUND else []

    def half_deviance(self, y: Any, mean: Any, dispersion: Any) -> Any:
        return self._half_deviance(y, np.log(mean))

    def cumulative(self, y: Any, mean: Any, dispersion: Any, size: Any) -> Any:
        rate, shape, scale = self._compound(mean, dispersion)
        return np.where(y < 0, 0.0, tweedie_series.cumulative(np.maximum(y, 0) / scale, rate, shape))
