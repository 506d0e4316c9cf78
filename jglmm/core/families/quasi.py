"""Families with the mean and φ times the variance of another. The kernel is Wedderburn's quasi-likelihood."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jglmm.core.families.discrete.binomial import Binomial
from jglmm.core.families.discrete.poisson import Poisson
from jglmm.core.families.distribution import Distribution, Scalar
from jglmm.errors import InputError


class Quasi(Distribution):
    base: type[Distribution]
    quasi = quadratic = True

    @property
    def _base(self) -> Distribution:
        return self.base(name=self.name, link=self.link)

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        return self._base.kernel(y, eta, dispersion, trials) / dispersion

    def normaliser(self, y: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        return jnp.full_like(y, jnp.nan)

    def variance(self, mean: Array, dispersion: Array) -> Array:
        unit = self._base.variance(mean, dispersion)
        assert unit is not None
        return dispersion * unit

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        raise InputError(
            f"The {self.name} family has a mean and a variance but no distribution, so it cannot be "
            "simulated. Use negbin or genpoisson for counts, or a random intercept for each row."
        )

    def half_deviance(self, y: Any, mean: Any, dispersion: Any) -> Any:
        return self._base.half_deviance(y, mean, dispersion)


class QuasiPoisson(Quasi):
    base, default_link, support = Poisson, "log", "count"
    scalars = (Scalar("phi, with variance phi mu", proportional=True),)


class QuasiBinomial(Quasi):
    base, default_link, support = Binomial, "logit", "binomial"
    scalars = (Scalar("phi, with variance phi mu (1 - mu)", proportional=True),)
