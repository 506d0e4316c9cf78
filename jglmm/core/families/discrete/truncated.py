"""Counts given that they are not zero. The mean is that of the counts before their truncation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core.families.distribution import Distribution
from jglmm.core.families.shapes import namespace


class Truncated(Distribution):
    """A Poisson count whose rate has the squared coefficient of variation `_excess`, which may be zero."""

    default_link, support = "log", "count"
    truncated = True

    @property
    def has_zeros(self) -> bool:
        return False

    def _excess(self, dispersion: Any) -> Any:
        raise NotImplementedError

    def _hazard(self, mean: Any, dispersion: Any) -> Any:
        """Minus the log-probability of a zero, before the truncation."""
        raise NotImplementedError

    def _tails(self, y: Any, mean: Any, dispersion: Any) -> tuple[Any, Any]:
        """P(Y ≤ y) and P(Y > y), before the truncation."""
        raise NotImplementedError

    def _first_event(self, key: Array, mean: Array, dispersion: Array) -> Array:
        """The hazard that has gone by at the first event, given that there is one."""
        return -jnp.log1p(jax.random.uniform(key, mean.shape) * jnp.expm1(-self._hazard(mean, dispersion)))

    def expectation(self, mean: Any, dispersion: Any) -> Any:
        xp = namespace(mean, dispersion)
        mean = xp.maximum(mean, 1e-100)
        return mean / -xp.expm1(-self._hazard(mean, dispersion))

    def variance(self, mean: Array, dispersion: Array) -> Array:
        expected, further = self.expectation(mean, dispersion), mean * (1 + self._excess(dispersion))
        return namespace(expected).where(further < 1e-7, further / 2, expected * (further - expected + 1))

    def cumulative(self, y: Any, mean: Any, dispersion: Any, size: Any) -> Any:
        hazard = self._hazard(mean, dispersion)
        lower, upper = self._tails(np.maximum(y, 0), mean, dispersion)
        some = -np.expm1(-hazard)
        values = np.where(hazard > 1, (lower - np.exp(-hazard)) / some, 1 - upper / some)
        return np.where(y > 0, np.clip(values, 0, 1), 0.0)

    def half_deviance(self, y: Any, mean: Any, dispersion: Any) -> Any:
        """The saturated mean, at which the expectation is y, is found by bisection of its logarithm."""

        def log_density(mean: Any) -> Any:
            hazard = self._hazard(mean, dispersion)
            odds = mean / (1 + mean * self._excess(dispersion))
            return y * np.log(odds) - hazard - np.log(-np.expm1(-hazard))

        high = np.log(y) + 0 * mean
        for halving in range(45):
            trial = high - 64 / 2**halving
            high = np.where(self.expectation(np.exp(trial), dispersion) >= y, trial, high)
        return np.maximum(log_density(np.exp(high)) - log_density(mean), 0)

    def first_mean(self, y: Array, trials: Array | None, weights: Array) -> Array:
        return jnp.maximum(y - 0.25, 0.5)

    def separation(self, predictor: str, terms: list[str]) -> list[str]:
        message = (
            f"Separation in {', '.join(terms)}: the mean before truncation runs to zero, as when a level has "
            "no count above 1, so these coefficients have no finite estimate and their standard errors mean "
            "nothing. Merge or drop those levels, or remove the term."
        )
        return [message]
