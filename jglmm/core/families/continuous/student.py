"""Student's t distribution about the mean, with a squared scale σ². It becomes the normal as its df grow."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jglmm.core.families.distribution import Distribution, Scalar
from jglmm.core.families.shapes import Shape, namespace
from jglmm.core.numerics.special import (
    log_rising_ratio,
)

_DF = Shape("df", start=8.0, least=0.0)
# With more df than this, no sample tells the distribution from the normal.
_NORMAL = 1e4


class Student(Distribution):
    default_link, support = "identity", "real"
    scalars = (Scalar("squared scale"),)
    special_case, at_boundary = "gaussian", True
    has_sigma = True

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return (_DF,)

    @property
    def _df(self) -> Any:
        return _DF.value(self.bound("df"))

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        return -self.half_deviance(y, self.transform.mean(eta), dispersion)

    def normaliser(self, y: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        ratio = log_rising_ratio(jnp.asarray(self._df / 2), jnp.asarray(0.5))
        return weights * (ratio - 0.5 * jnp.log(2 * math.pi * dispersion)) + jnp.zeros_like(y)

    def variance(self, mean: Array, dispersion: Array) -> Array:
        df, xp = self._df, namespace(mean, dispersion, self._df)
        return 0 * mean + dispersion * xp.where(df > 2, df / xp.where(df > 2, df - 2, 1.0), math.inf)

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        return mean + jnp.sqrt(dispersion) * jax.random.t(key, self._df, mean.shape)

    def first_dispersion(self, y: Array, eta: Array, weights: Array) -> Array:
        """From the mean root of the residuals' sizes, which outliers hardly move."""
        return (jnp.average(jnp.sqrt(jnp.abs(y - self.transform.mean(eta))), weights=weights) / 0.85) ** 4

    def notes(self, mean: np.ndarray, dispersion: Any, size: Any) -> list[str]:
        if self._df > _NORMAL:
            return ["The tails are not heavy: the df are so many that this is the gaussian fit by ML."]
        if self._df <= 2:
            return ["With 2 df or fewer the response has no finite variance, and so no Pearson residuals."]
        return []

    def half_deviance(self, y: Any, mean: Any, dispersion: Any) -> Any:
        squares = (y - mean) ** 2 / (self._df * dispersion)
        return 0.5 * (self._df + 1) * namespace(squares).log1p(squares)

    def cumulative(self, y: Any, mean: Any, dispersion: Any, size: Any) -> Any:
        return special.stdtr(self._df, (y - mean) / np.sqrt(dispersion))
