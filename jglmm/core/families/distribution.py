"""What the engine asks of a response distribution."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jglmm.core.families.links import LINKS, Link
from jglmm.core.families.shapes import Shape
from jglmm.errors import InputError

Support = Literal["real", "positive", "count", "binomial", "unit", "ordinal"]
_MEANS = {
    "real": "real",
    "ordinal": "real",
    "positive": "positive",
    "count": "positive",
    "binomial": "unit",
    "unit": "unit",
}
# A response that every family of each support admits, for rows whose own is not the family's business.
HARMLESS = {"real": 0.5, "positive": 0.5, "count": 1.0, "binomial": 0.0, "unit": 0.5}
_NARROWNESS = ("real", "positive", "unit")


class Scalar(NamedTuple):
    """A parameter that is one number: its meaning in a summary, its lower bound, and whether the variance
    is this number times a function of the mean."""

    label: str = ""
    least: float = 0.0
    proportional: bool = False


@dataclass(frozen=True, kw_only=True)
class Distribution:
    """A family with its link. It is hashable, and so part of the compiled program.

    The log-density of a row is `kernel` + `normaliser`. Only the kernel depends on the linear
    predictor η, so only it is evaluated while the modes are sought. Scores and curvatures come from
    differentiating it. `trials` is None unless the family is binomial with more than one trial a row.
    The name is only for people to read: all behaviour comes from the class.

    A family may have further `predictors` and `shapes`. `given` binds their values, and what it returns is
    used like a family that has neither. `mean` is always the inverse link of the first predictor, which
    need not be the `expectation`.
    """

    name: str
    link: str = ""
    # Hashing these fails, so that a bound family cannot be a program's constant and leave stale values in it.
    values: Mapping[str, Any] | None = field(default=None, init=False, compare=False, hash=True, repr=False)

    default_link = "identity"
    support: Support = field(default="real", init=False, repr=False, compare=False)
    scalars = tuple[Scalar, ...]()  # The first is the dispersion.
    has_precisions = False  # Weights divide a row's variance, and do not repeat the row.
    has_sigma = False  # The dispersion is a residual variance.
    quadratic = False  # The variance is a + bμ + cμ².
    truncated = False  # The mean is that of a distribution from which the zeros were then removed.
    quasi = False  # There is only a mean and a variance, and so no likelihood.
    extremes = "only zeros, or only successes"  # What a level holds whose predictor runs to infinity.
    freed = ""  # The registry's family that this one becomes when it is given a dispersion.
    special_case = ""  # The registry's family that this one is at some dispersion,
    at_boundary = False  # and whether that is at an end of its range.

    def __post_init__(self) -> None:
        object.__setattr__(self, "link", self.link or self.default_link)

    @property
    def predictors(self) -> dict[str, Link]:
        """What each linear predictor sets, with its link."""
        return {"mean": LINKS[self.link]}

    @property
    def named(self) -> tuple[str, ...]:
        """The predictors that are parameters named by the user. If there are any, none is simply the mean."""
        return ()

    @property
    def covariates(self) -> tuple[str, ...]:
        """The predictors that only carry data, as their offsets."""
        return ()

    @property
    def shapes(self) -> tuple[Shape, ...]:
        """The scalars that are estimated besides the dispersion."""
        return ()

    @property
    def normalised_by(self) -> tuple[str, ...]:
        """The further predictors on which the normaliser depends."""
        return ()

    def given(self, **values: Any) -> Self:
        """A copy that also has these values: predictors on their link scales, and shapes without bounds."""
        return self._holding({**(self.values or {}), **values}) if values else self

    @property
    def unbound(self) -> Self:
        return self._holding(None) if self.values else self

    def _holding(self, values: Mapping[str, Any] | None) -> Self:
        bound = copy.copy(self)
        object.__setattr__(bound, "values", values)
        return bound

    def bound(self, name: str) -> Any:
        """What `given` was told."""
        if name not in (self.values or {}):
            raise LookupError(f"The {self.name} family was not given its {name!r}.")
        return (self.values or {})[name]

    def shape_values(self) -> dict[str, Any]:
        """The bound shapes, on the user's scale."""
        return {shape.name: shape.value(self.bound(shape.name)) for shape in self.shapes}

    @property
    def conditional(self) -> "Distribution":
        """The family without its structural zeros."""
        return self

    @property
    def innermost(self) -> "Distribution":
        """The family that the user named, without what further formulas wrap around it."""
        return self

    @property
    def has_zeros(self) -> bool:
        """Whether a response of zero has a positive probability."""
        return self.discrete

    def in_range(self, y: np.ndarray) -> np.ndarray:
        """Which responses lie between the ends of the support. Counts must be whole as well."""
        if self.support in ("real", "ordinal"):
            return np.isfinite(y)
        return ((y > 0) & (y < (1 if self.support == "unit" else np.inf))) | ((y == 0) & self.has_zeros)

    @property
    def transform(self) -> Link:
        return next(iter(self.predictors.values()))

    @property
    def has_dispersion(self) -> bool:
        return bool(self.scalars)

    @property
    def dispersion(self) -> Scalar:
        return self.scalars[0] if self.scalars else Scalar()

    @property
    def least_dispersion(self) -> float:
        return self.dispersion.least

    @property
    def discrete(self) -> bool:
        return self.support in ("count", "binomial", "ordinal")

    @property
    def has_cumulative(self) -> bool:
        """Whether the family has its distribution function; the others can only be drawn from."""
        return type(self).cumulative is not Distribution.cumulative

    @property
    def linear(self) -> bool:
        """Whether the model is Gaussian with the identity link, where the likelihood is exact."""
        return False

    @property
    def restricted(self) -> bool:
        """Whether some values of η give a mean that the family cannot have."""
        return _NARROWNESS.index(self.transform.reach) < _NARROWNESS.index(_MEANS[self.support])

    @property
    def steep(self) -> Any:
        """Whether the link is steep; for several responses, row by row."""
        return self.transform.steep

    def possible(self, mean: Array) -> Array:
        """Whether the family can have each mean."""
        if not self.restricted:
            return jnp.ones(mean.shape, bool)
        return (mean > 0) & ((mean < 1) | (self.support in ("count", "positive")))

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        raise NotImplementedError

    def normaliser(self, y: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        """The rest of the log-density, with the weights applied."""
        return jnp.zeros_like(y)

    def log_zero(self, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        """log P(Y = 0), if the family `has_zeros`."""
        y = jnp.zeros_like(eta)
        return self.kernel(y, eta, dispersion, trials) + self.normaliser(y, dispersion, trials, y + 1)

    def expectation(self, mean: Any, dispersion: Any) -> Any:
        """The expected response (of one trial), in NumPy or JAX as the arguments are."""
        return mean

    def variance(self, mean: Array, dispersion: Array) -> Array | None:
        """The variance of one observation (one trial) with that mean; None if unknown."""
        return None

    def row_variance(self, mean: Any, dispersion: Any, size: Any) -> Any:
        """The variance of a share of `size` trials, or of a response with that precision."""
        variance = self.variance(mean, dispersion)
        return None if variance is None else variance / size

    def zero_probability(self, mean: Any, dispersion: Any, size: Any) -> Any:
        """P(Y = 0) in NumPy."""
        if not self.has_zeros:
            return np.zeros(np.shape(mean))
        if not self.has_cumulative:
            raise InputError(f"The {self.name} family does not give the probability of a zero.")
        return self.cumulative(np.zeros(np.shape(mean)), mean, dispersion, size)

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        raise NotImplementedError

    def variance_factor(self, dispersion: float) -> float:
        """The factor that the dispersion gives the variance; 1 if it does not act as one."""
        return dispersion if self.dispersion.proportional else 1.0

    def half_deviance(self, y: Any, mean: Any, dispersion: Any) -> Any:
        """In NumPy, for one observation or trial, and without a proportional dispersion."""
        raise InputError(f"The {self.name} family has no deviance residuals. Use kind='pearson'.")

    def cumulative(self, y: Any, mean: Any, dispersion: Any, size: Any) -> Any:
        """P(Y ≤ y) in NumPy, given a row's trials or precision. For counts it is continuous in y above -1."""
        raise NotImplementedError

    def notes(self, mean: np.ndarray, dispersion: Any, size: Any) -> list[str]:
        """What the summary of a converged fit should say about these estimates."""
        return []

    def doubts(self, y: np.ndarray, mean: np.ndarray, dispersion: Any, size: np.ndarray) -> list[str]:
        """Warnings that these estimates deserve, converged or not: what has run to an end of its range."""
        return []

    @property
    def has_doubts(self) -> bool:
        return type(self).doubts is not Distribution.doubts

    @property
    def separable(self) -> tuple[str, ...]:
        """The predictors that can make a response certain, but only as they run off to infinity."""
        return tuple(self.predictors)[:1] if (self.discrete or self.has_zeros) and self.steep else ()

    def separation(self, predictor: str, terms: list[str]) -> list[str]:
        """The warning, if any, that these terms of a `separable` predictor have run off."""
        message = (
            f"Separation in {', '.join(terms)}: it predicts some responses perfectly (a level may hold "
            f"{self.extremes}), so its coefficients have no finite estimate and their standard "
            "errors mean nothing. Merge or drop those levels, or remove the term."
        )
        return [message]

    def first_mean(self, y: Array, trials: Array | None, weights: Array) -> Array:
        """A mean for each row, near its response and inside the range of both family and link."""
        if self.support == "binomial":
            return (y + 0.5) / (2.0 if trials is None else trials + 1)
        mean = y + 0.5 if self.support == "count" else y
        if self.transform.reach == "unit":
            return jnp.clip(mean, 0.01, 0.99)
        if self.support in ("real", "positive") and self.link != "identity":
            floor = 0.05 * jnp.average(jnp.abs(y), weights=weights)
            if self.transform.pole:
                return jnp.where(jnp.abs(mean) > floor, mean, floor)
            return jnp.maximum(mean, floor)
        return mean

    def first_values(self, y: Array, trials: Array | None, weights: Array) -> dict[str, Any]:
        """A start for each further predictor and shape: one number, as `given` takes it."""
        further = dict.fromkeys(list(self.predictors)[1:], 0.0)
        return further | {shape.name: shape.free(shape.start) for shape in self.shapes}

    def first_dispersion(self, y: Array, eta: Array, weights: Array) -> Array:
        """A starting value: here, the best of a wide grid."""
        grid = jnp.exp(jnp.linspace(-24.0, 24.0, 49))
        values = lax.map(lambda dispersion: weights @ self.kernel(y, eta, dispersion, None), grid)
        return grid[jnp.argmax(jnp.where(jnp.isfinite(values), values, -math.inf))]
