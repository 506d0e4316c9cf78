"""Families that add a linear predictor to another family."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core.families.distribution import HARMLESS, Distribution
from jglmm.core.families.links import LINKS, Link, softplus
from jglmm.core.families.shapes import Shape, expit, namespace

_TRAITS = ("default_link", "support", "scalars", "has_precisions", "has_sigma", "quasi", "truncated")
# A structural zero that is less probable than this has run to its limit.
_NEVER = 1e-6
_TRAITS_OF_NESTING = ("special_case", "at_boundary")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Wrapper(Distribution):
    """Does all that its base does, at the dispersion that `_scaled` gives."""

    base: Distribution

    @classmethod
    def of(cls, base: Distribution) -> Self:
        return cls(name=base.name, link=base.link, base=base.unbound)

    def __post_init__(self) -> None:
        for trait in _TRAITS + _TRAITS_OF_NESTING:
            object.__setattr__(self, trait, getattr(self.base, trait))

    @property
    def inner(self) -> Distribution:
        """The base, with the values that this family was given."""
        return self.base.given(**(self.values or {}))

    def _scaled(self, dispersion: Any) -> Any:
        return dispersion

    @property
    def predictors(self) -> dict[str, Link]:
        return self.base.predictors

    @property
    def named(self) -> tuple[str, ...]:
        return self.base.named

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.base.covariates

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return self.base.shapes

    @property
    def normalised_by(self) -> tuple[str, ...]:
        return self.base.normalised_by

    def shape_values(self) -> dict[str, Any]:
        return self.inner.shape_values()

    @property
    def innermost(self) -> Distribution:
        return self.inner.innermost

    @property
    def has_zeros(self) -> bool:
        return self.base.has_zeros

    @property
    def has_cumulative(self) -> bool:
        return self.base.has_cumulative

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        return self.inner.kernel(y, eta, self._scaled(dispersion), trials)

    def normaliser(self, y: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        return self.inner.normaliser(y, self._scaled(dispersion), trials, weights)

    def log_zero(self, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        return self.inner.log_zero(eta, self._scaled(dispersion), trials)

    def expectation(self, mean: Any, dispersion: Any) -> Any:
        return self.inner.expectation(mean, self._scaled(dispersion))

    def variance(self, mean: Array, dispersion: Array) -> Array | None:
        return self.row_variance(mean, dispersion, 1.0)

    def row_variance(self, mean: Any, dispersion: Any, size: Any) -> Any:
        return self.inner.row_variance(mean, self._scaled(dispersion), size)

    def zero_probability(self, mean: Any, dispersion: Any, size: Any) -> Any:
        return self.inner.zero_probability(mean, self._scaled(dispersion), size)

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        return self.inner.draw(key, mean, self._scaled(dispersion), trials, weights)

    def variance_factor(self, dispersion: float) -> float:
        return self.base.variance_factor(dispersion)

    def half_deviance(self, y: Any, mean: Any, dispersion: Any) -> Any:
        return self.inner.half_deviance(y, mean, self._scaled(dispersion))

    def cumulative(self, y: Any, mean: Any, dispersion: Any, size: Any) -> Any:
        return self.inner.cumulative(y, mean, self._scaled(dispersion), size)

    def notes(self, mean: np.ndarray, dispersion: Any, size: Any) -> list[str]:
        return self.inner.notes(mean, self._scaled(dispersion), size)

    def doubts(self, y: np.ndarray, mean: np.ndarray, dispersion: Any, size: np.ndarray) -> list[str]:
        return self.inner.doubts(y, mean, self._scaled(dispersion), size)

    @property
    def separable(self) -> tuple[str, ...]:
        return tuple(name for name in self.base.separable if name in self.predictors)

    def separation(self, predictor: str, terms: list[str]) -> list[str]:
        return self.inner.separation(predictor, terms)

    def first_mean(self, y: Array, trials: Array | None, weights: Array) -> Array:
        return self.inner.first_mean(y, trials, weights)

    def first_values(self, y: Array, trials: Array | None, weights: Array) -> dict[str, Any]:
        return super().first_values(y, trials, weights) | self.base.first_values(y, trials, weights)

    def first_dispersion(self, y: Array, eta: Array, weights: Array) -> Array:
        return self.inner.first_dispersion(y, eta, weights)


class RandomDispersion(Wrapper):
    """The dispersion is multiplied by the exponential of a predictor that has only random terms."""

    @property
    def predictors(self) -> dict[str, Link]:
        return self.base.predictors | {"dispersion": LINKS["log"]}

    @property
    def normalised_by(self) -> tuple[str, ...]:
        return (*self.base.normalised_by, "dispersion")

    @property
    def conditional(self) -> Distribution:
        return self.of(self.base.conditional).given(**(self.values or {}))

    def _scaled(self, dispersion: Any) -> Any:
        effects = self.bound("dispersion")
        return dispersion * namespace(effects).exp(effects)


class ZeroInflated(Wrapper):
    """A structural zero, with a logit of its own, or else a draw from the base. If the base has no zeros,
    this is a hurdle. Weights repeat a row, whatever they mean to the base."""

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "has_precisions", False)

    @property
    def predictors(self) -> dict[str, Link]:
        return self.base.predictors | {"zero": LINKS["logit"]}

    @property
    def conditional(self) -> Distribution:
        return self.inner

    @property
    def has_zeros(self) -> bool:
        return True

    def _nonzero(self, y: Array) -> Array:
        return jnp.where(y == 0, HARMLESS[self.support], y)

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        others = self.inner.kernel(self._nonzero(y), eta, dispersion, trials) - softplus(self.bound("zero"))
        return jnp.where(y == 0, self.log_zero(eta, dispersion, trials), others)

    def log_zero(self, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        logit = self.bound("zero") + jnp.zeros_like(eta)
        if not self.base.has_zeros:
            return -softplus(-logit)
        own = self.inner.log_zero(eta, dispersion, trials)
        # The larger of the two ways to a zero comes first, so that the other cannot cancel it.
        either = jnp.where(own > logit, own, logit) + softplus(jnp.where(own > logit, -1, 1) * (own - logit))
        return either - softplus(logit)

    def normaliser(self, y: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        own = self.inner.normaliser(self._nonzero(y), dispersion, trials, jnp.ones_like(y))
        return jnp.where(y == 0, 0.0, weights * own)

    def expectation(self, mean: Any, dispersion: Any) -> Any:
        return expit(-self.bound("zero")) * self.inner.expectation(mean, dispersion)

    def row_variance(self, mean: Any, dispersion: Any, size: Any) -> Any:
        own, logit = self.inner.row_variance(mean, dispersion, size), self.bound("zero")
        if own is None:
            return None
        return expit(-logit) * (own + expit(logit) * self.inner.expectation(mean, dispersion) ** 2)

    def zero_probability(self, mean: Any, dispersion: Any, size: Any) -> Any:
        logit = self.bound("zero")
        return expit(logit) + expit(-logit) * self.inner.zero_probability(mean, dispersion, size)

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        zero_key, own_key = jax.random.split(key)
        own = self.inner.draw(own_key, mean, dispersion, trials, jnp.ones_like(mean))
        return jnp.where(jax.random.uniform(zero_key, mean.shape) < expit(self.bound("zero")), 0.0, own)

    def half_deviance(self, y: Any, mean: Any, dispersion: Any) -> Any:
        return Distribution.half_deviance(self, y, mean, dispersion)

    def cumulative(self, y: Any, mean: Any, dispersion: Any, size: Any) -> Any:
        logit = self.bound("zero")
        return expit(logit) * (y >= 0) + expit(-logit) * self.inner.cumulative(y, mean, dispersion, size)

    @property
    def _vanished(self) -> bool:
        return bool(expit(self.bound("zero")).max() < _NEVER)

    def notes(self, mean: np.ndarray, dispersion: Any, size: Any) -> list[str]:
        note = (
            "There are no excess zeros: the probability of a structural zero has run to 0, so this is the "
            "fit without zero_inflation, whose coefficients have no finite estimate."
        )
        return [note] * self._vanished + super().notes(mean, dispersion, size)

    def doubts(self, y: np.ndarray, mean: np.ndarray, dispersion: Any, size: np.ndarray) -> list[str]:
        message = "The response has no zeros, so the probability of a structural zero runs to 0. "
        message += "Leave zero_inflation out" + ", or use a truncated family" * (
            self.base.has_zeros and self.support == "count"
        )
        return [f"{message}."] * bool(y.all()) + super().doubts(y, mean, dispersion, size)

    @property
    def separable(self) -> tuple[str, ...]:
        return (*super().separable, "zero")

    def separation(self, predictor: str, terms: list[str]) -> list[str]:
        if predictor != "zero":
            return super().separation(predictor, terms)
        logit, excess = np.asarray(self.bound("zero")), "excess " * self.base.has_zeros
        causes = {f"no {excess}zeros": expit(logit) < _NEVER, "only zeros": expit(-logit) < _NEVER}
        found = " and ".join(
            f"{rows.sum():,} rows have {cause}" for cause, rows in causes.items() if rows.any()
        )
        unclear = "the data hardly tell structural zeros from others"
        message = (
            f"Separation in {', '.join(terms)}: {found or unclear}, so these coefficients have no finite "
            "estimate and their standard errors mean nothing. Merge levels in zero_inflation, or remove "
            "the term from it."
        )
        return [] if self._vanished else [message]

    def first_mean(self, y: Array, trials: Array | None, weights: Array) -> Array:
        """A zero may say nothing about the mean, and so stands at the average of the other rows."""
        others = weights * (y != 0)
        own = self.inner.first_mean(self._nonzero(y), trials, others)
        return jnp.where(y == 0, others @ own / others.sum(), own)

    def first_values(self, y: Array, trials: Array | None, weights: Array) -> dict[str, Any]:
        share = (weights @ (y == 0) + 0.5) / (weights.sum() + 1) * (0.5 if self.base.has_zeros else 1.0)
        return super().first_values(y, trials, weights) | {"zero": jnp.log(share / (1 - share))}

    def first_dispersion(self, y: Array, eta: Array, weights: Array) -> Array:
        return self.inner.first_dispersion(self._nonzero(y), eta, weights * (y != 0))
