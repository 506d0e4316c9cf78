"""The binomial distribution whose probability is beta, with shapes μφ and (1 - μ)φ."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jglmm.core.families.discrete.binomial import Binomial
from jglmm.core.families.discrete.negative_binomial import NO_EXCESS
from jglmm.core.families.distribution import Distribution, Scalar
from jglmm.core.numerics.special import (
    log_rising_ratio,
)

# The most probabilities that the distribution function holds at once.
_CELLS = 2**20


class BetaBinomial(Distribution):
    default_link, support = "logit", "binomial"
    scalars = (Scalar("phi, with correlation 1 / (1 + phi) between trials"),)
    special_case, at_boundary = "binomial", True

    @property
    def _binomial(self) -> Binomial:
        return Binomial(name=self.name, link=self.link)

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        def part(count: Array, log_share: Array) -> Array:
            shape = jnp.where(count > 0, dispersion * jnp.exp(log_share), 1.0)
            return count * log_share + log_rising_ratio(shape, count)

        failures = (1.0 if trials is None else trials) - y
        return part(y, self.transform.log_mean(eta)) + part(failures, self.transform.log_complement(eta))

    def normaliser(self, y: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        orders = self._binomial.normaliser(y, dispersion, trials, weights)
        return orders if trials is None else orders - weights * log_rising_ratio(dispersion, trials)

    def variance(self, mean: Array, dispersion: Array) -> Array:
        return mean * (1 - mean)

    def row_variance(self, mean: Any, dispersion: Any, size: Any) -> Any:
        return mean * (1 - mean) / size * (dispersion + size) / (dispersion + 1)

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        share_key, count_key = jax.random.split(key)
        share = jax.random.beta(share_key, mean * dispersion, (1 - mean) * dispersion)
        share = jnp.where((mean == 0) | (mean == 1), mean, share)
        return self._binomial.draw(count_key, share, dispersion, trials, weights)

    def first_dispersion(self, y: Array, eta: Array, weights: Array) -> Array:
        return jnp.asarray(10.0)

    def notes(self, mean: np.ndarray, dispersion: Any, size: Any) -> list[str]:
        note = "The counts show no overdispersion: phi is so large that this is the binomial fit."
        return [note] if np.max(size) > 1 and np.all(size - 1 < NO_EXCESS * dispersion) else []

    def doubts(self, y: np.ndarray, mean: np.ndarray, dispersion: Any, size: np.ndarray) -> list[str]:
        if np.max(size) <= 1:
            return ["With one trial a row, phi has no effect on the likelihood. Use the binomial family."]
        if np.all((y == 0) | (y == size)) and np.all(dispersion < NO_EXCESS):
            message = (
                "The trials of each row are all alike, so phi runs to zero and a row counts as one trial. "
                "Use the binomial family, with a response of 0 or 1."
            )
            return [message]
        return []

    def cumulative(self, y: Any, mean: Any, dispersion: Any, size: Any) -> Any:
        """A sum of the probabilities, each from the one before; linear between whole numbers."""
        arrays = np.broadcast_arrays(y, mean * dispersion, (1 - mean) * dispersion, size)
        y, a, b, n = (np.ravel(array).astype(float)[:, None] for array in arrays)
        total = np.where(y >= n, 1.0, 0.0 * (y + a))
        rows = np.flatnonzero((y > -1) & (y < n))
        log_mass, first = np.zeros_like(total), 0
        log_mass[rows] = _log_none(a[rows], b[rows], n[rows])
        while len(rows):
            k = first + np.arange(min(max(_CELLS // len(rows), 1), int(y[rows].max()) + 2 - first))
            left = np.maximum(n[rows] - k, 1)
            steps = np.log(left * (a[rows] + k) / ((k + 1) * (b[rows] + (left - 1))))
            after = log_mass[rows] + np.cumsum(steps, axis=1)
            masses = np.exp(np.minimum(np.hstack([log_mass[rows], after[:, :-1]]), 0))
            total[rows] += (masses * np.clip(y[rows] + 1 - k, 0, 1)).sum(1, keepdims=True)
            log_mass[rows], first = after[:, -1:], first + len(k)
            rows = rows[y[rows, 0] + 1 > first]
        return np.minimum(total, 1).reshape(arrays[0].shape)


def _log_none(a: np.ndarray, b: np.ndarray, n: np.ndarray) -> np.ndarray:
    """The log-probability of no success in n trials."""

    def rising(x: np.ndarray) -> np.ndarray:
        stirling = (x + n - 0.5) * np.log1p(n / x) - n - n / (12 * x * (x + n))
        return np.where(x > 2e3, stirling, special.gammaln(x + n) - special.gammaln(x) - n * np.log(x))

    return rising(b) - rising(a + b) - n * np.log1p(a / b)
