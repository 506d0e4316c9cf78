"""A mean that is a nonlinear function of several linear predictors."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core.families.distribution import Distribution
from jglmm.core.families.expression import Expression, is_traced
from jglmm.core.families.links import LINKS, Link
from jglmm.core.families.wrappers import Wrapper

# Stand-ins for means of exactly 0 and 1, at which the logarithms and their derivatives are finite.
_NEARLY_NONE, _NEARLY_ALL = 1e-60, 1 - 2.0**-53


@dataclasses.dataclass(frozen=True, kw_only=True)
class Nonlinear(Wrapper):
    """The base's first predictor is `expression` of the `parameters`, and then of `inputs` columns of data.

    Each such column is a predictor too, with only an offset. So it reaches new rows, batches and files as any
    offset does. `eta` and `mean` are the first parameter wherever they are arguments.
    """

    expression: Expression
    parameters: tuple[str, ...]
    inputs: int

    @classmethod
    def around(
        cls, base: Distribution, expression: Expression, parameters: tuple[str, ...], inputs: int
    ) -> Self:
        return cls(
            name=base.name,
            link=base.link,
            base=base,
            expression=expression,
            parameters=parameters,
            inputs=inputs,
        )

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(f"data[{i}]" for i in range(self.inputs))

    @property
    def named(self) -> tuple[str, ...]:
        return (*self.parameters, *self.base.named[1:])

    @property
    def predictors(self) -> dict[str, Link]:
        further = dict(list(self.base.predictors.items())[1:])
        own, data = (dict.fromkeys(names, LINKS["identity"]) for names in (self.parameters, self.covariates))
        return own | further | data

    @property
    def restricted(self) -> bool:
        return self.base.restricted

    def curve(self, first: Any) -> Any:
        """The base's linear predictor, in NumPy or JAX as the values are."""
        return self.expression([first, *map(self.bound, (*self.parameters[1:], *self.covariates))])

    def _mean(self, first: Any) -> Any:
        eta, link = self.curve(first), self.base.transform
        return link.mean(eta) if is_traced(eta) else link.host_mean(eta)

    def _inside(self, y: Array, first: Array, trials: Array | None) -> Array:
        """The curve, kept off an edge of the support at which it makes the response certain."""
        eta = self.curve(first)
        if not (self.base.restricted and self.base.has_zeros and self.link == "identity"):
            return eta
        eta = jnp.where((eta == 0) & (y == 0), _NEARLY_NONE, eta)
        if self.support != "binomial":
            return eta
        return jnp.where((eta == 1) & (y == (1.0 if trials is None else trials)), _NEARLY_ALL, eta)

    def possible(self, mean: Array) -> Array:
        return self.base.possible(self._mean(mean))

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        return self.inner.kernel(y, self._inside(y, eta, trials), dispersion, trials)

    def log_zero(self, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        return self.inner.log_zero(self._inside(jnp.zeros_like(eta), eta, trials), dispersion, trials)

    def expectation(self, mean: Any, dispersion: Any) -> Any:
        return self.inner.expectation(self._mean(mean), dispersion)

    def row_variance(self, mean: Any, dispersion: Any, size: Any) -> Any:
        return self.inner.row_variance(self._mean(mean), dispersion, size)

    def zero_probability(self, mean: Any, dispersion: Any, size: Any) -> Any:
        return self.inner.zero_probability(self._mean(mean), dispersion, size)

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        return self.inner.draw(key, self._mean(mean), dispersion, trials, weights)

    def half_deviance(self, y: Any, mean: Any, dispersion: Any) -> Any:
        return self.inner.half_deviance(y, self._mean(mean), dispersion)

    def cumulative(self, y: Any, mean: Any, dispersion: Any, size: Any) -> Any:
        return self.inner.cumulative(y, self._mean(mean), dispersion, size)

    def notes(self, mean: np.ndarray, dispersion: Any, size: Any) -> list[str]:
        return self.inner.notes(self._mean(mean), dispersion, size)

    def doubts(self, y: np.ndarray, mean: np.ndarray, dispersion: Any, size: np.ndarray) -> list[str]:
        return self.inner.doubts(y, self._mean(mean), dispersion, size)

    def first_values(self, y: Array, trials: Array | None, weights: Array) -> dict[str, Any]:
        """Nothing in the responses suggests a parameter, so each starts at 1 unless the user says more."""
        return super().first_values(y, trials, weights) | dict.fromkeys(self.parameters, 1.0)

    def first_dispersion(self, y: Array, eta: Array, weights: Array) -> Array:
        return self.inner.first_dispersion(y, self.curve(eta), weights)


def curve_of(family: Distribution) -> Nonlinear | None:
    """The nonlinear mean inside a family's wrappers, bound as the family is."""
    while isinstance(family, Wrapper) and not isinstance(family, Nonlinear):
        family = family.inner
    return family if isinstance(family, Nonlinear) else None
