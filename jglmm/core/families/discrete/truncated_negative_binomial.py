"""The negative binomial distribution without its zeros. As θ falls it becomes Fisher's logarithmic series."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core.families.discrete.negative_binomial import NO_EXCESS, tail
from jglmm.core.families.discrete.poisson import draw_counts
from jglmm.core.families.discrete.truncated import Truncated
from jglmm.core.families.distribution import Scalar
from jglmm.core.families.shapes import namespace
from jglmm.core.numerics.special import (
    log1p_ratio,
    log_expm1_ratio,
    log_gamma,
    log_rising_ratio,
)

_LOGARITHMIC = 1e-4


class TruncatedNegativeBinomial(Truncated):
    scalars = (Scalar("theta, with variance mu + mu^2 / theta before truncation"),)
    special_case, at_boundary = "truncated_poisson", True

    def _excess(self, dispersion: Any) -> Any:
        return 1 / dispersion

    def _hazard(self, mean: Any, dispersion: Any) -> Any:
        return dispersion * namespace(mean, dispersion).log1p(mean / dispersion)

    def _tails(self, y: Any, mean: Any, dispersion: Any) -> tuple[Any, Any]:
        return tail(y, dispersion, mean / dispersion), tail(y, dispersion, mean / dispersion, upper=True)

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        mean = self.transform.mean(eta)
        odds = mean / dispersion
        share = log1p_ratio(odds)
        whole = (y - 1) * self.transform.log_mean(eta) - (y * odds + mean) * share
        return whole - jnp.log(share) - log_expm1_ratio(mean * share)

    def normaliser(self, y: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        return weights * (log_rising_ratio(dispersion, y) - log_gamma(y + 1))

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        """The first event, the gamma rate given its time, and the events in the time that is left."""
        first_key, rate_key, count_key = jax.random.split(key, 3)
        gone = jnp.expm1(self._first_event(first_key, mean, dispersion) / dispersion)
        scale = jnp.maximum(mean / dispersion - gone, 0) / (1 + gone)
        return 1 + draw_counts(count_key, scale * jax.random.gamma(rate_key, dispersion + 1, mean.shape))

    def first_dispersion(self, y: Array, eta: Array, weights: Array) -> Array:
        return jnp.asarray(2.0)

    def notes(self, mean: np.ndarray, dispersion: Any, size: Any) -> list[str]:
        note = "The counts show no overdispersion: theta is so large that this is the truncated_poisson fit."
        return [note] if np.all(np.maximum(mean, 1) < NO_EXCESS * dispersion) else []

    def doubts(self, y: np.ndarray, mean: np.ndarray, dispersion: Any, size: np.ndarray) -> list[str]:
        message = (
            "Theta and the mean before truncation run to zero together: the counts are as skewed as Fisher's "
            "logarithmic series, which is then what is fitted. The intercept and theta have no finite "
            "estimate, but slopes and predictions hold. For a longer tail, give truncated_poisson a random "
            "intercept for each row."
        )
        return [message] if np.all(dispersion < _LOGARITHMIC) else []
