"""The Poisson distribution without its zeros."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from scipy import special

from jglmm.core.families.discrete.poisson import draw_counts
from jglmm.core.families.discrete.truncated import Truncated
from jglmm.core.numerics.special import (
    log_expm1_ratio,
    log_gamma,
)


class TruncatedPoisson(Truncated):
    def _excess(self, dispersion: Any) -> Any:
        return 0.0

    def _hazard(self, mean: Any, dispersion: Any) -> Any:
        return mean

    def _tails(self, y: Any, mean: Any, dispersion: Any) -> tuple[Any, Any]:
        return special.gammaincc(y + 1, mean), special.gammainc(y + 1, mean)

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        mean = self.transform.mean(eta)
        return (y - 1) * self.transform.log_mean(eta) - mean - log_expm1_ratio(mean)

    def normaliser(self, y: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        return -weights * log_gamma(y + 1)

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        """The first event, and those in the time that it leaves."""
        first_key, count_key = jax.random.split(key)
        left = mean - self._first_event(first_key, mean, dispersion)
        return 1 + draw_counts(count_key, jnp.maximum(left, 0))
