"""Compound symmetry: any two residuals of a series have the correlation ρ."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jglmm.core.covariances.residuals.base import Correlation
from jglmm.core.numerics.indexing import gather, scatter
from jglmm.core.numerics.pytree import Leaf, pytree
from jglmm.core.solvers import Layout


class Centring(NamedTuple):
    """The variance is `within` for contrasts in a series, and `between` along its mean."""

    link: Array
    present: Array
    size: Array
    within: Array
    between: Array

    @property
    def log_determinant(self) -> Array:
        return self.present @ (jnp.log(self.within) + jnp.log(self.between / self.within) / self.size)

    def _power(self, values: Array, exponent: float) -> Array:
        mean = gather(scatter(values * self.present, self.link, len(self.link)), self.link) / self.size
        return self.present * (self.within**exponent * (values - mean) + self.between**exponent * mean)

    def whiten(self, values: Array) -> Array:
        return self._power(values, -0.5)

    def colour(self, values: Array) -> Array:
        return self._power(values, 0.5)

    def across(self, layout: Layout, Z: Array) -> tuple[Layout, Array]:
        return layout, self.whiten(Z)


@pytree
class Exchangeable(Correlation):
    """ρ = (e^κ - 1) / (e^κ + longest - 1). `link` is the first row of each row's series."""

    link: Leaf
    longest: Leaf

    def filter(self, present: Array, kappa: Array) -> Centring:
        link, present = jnp.asarray(self.link), present.astype(float)
        rho = jnp.expm1(kappa[0]) / (jnp.exp(kappa[0]) + self.longest - 1)
        size = jnp.maximum(gather(scatter(present, link, len(link)), link), 1)
        return Centring(link, present, size, 1 - rho, 1 + (size - 1) * rho)

    def first(self, residual: Array, present: Array) -> Array:
        return jnp.log1p(self.longest / 9)[None]

    def kappa(self, value: Any) -> Array:
        rho = jnp.asarray(0.0 if value is None else value, float)
        return jnp.log1p(self.longest * rho / (1 - rho))[None]
