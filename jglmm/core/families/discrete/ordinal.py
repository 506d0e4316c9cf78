"""Ordered categories under a cumulative link: P(Y ≤ j) = F(threshold_j - η).

The linear predictor keeps an intercept, so that whitening frees it from the shifts and units of the
predictors. The family's own cuts then sum to zero, and its shapes give the gaps between them. A threshold
is its cut less the intercept.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc

from jglmm.core.families.distribution import Distribution
from jglmm.core.families.links import LINKS, Link, softplus
from jglmm.core.families.shapes import Shape, namespace
from jglmm.errors import InputError

# Below this, log Φ comes from Laplace's continued fraction.
_FAR = -20.0


# Each of these gives a logarithm, and then what its derivatives of all orders are short formulas of.


@jax.custom_jvp
def _rest(x: Array) -> tuple[Array, Array]:
    """log(1 - exp(x)) for x < 0, and its slope."""
    rest = -jnp.expm1(x)
    return jnp.log(rest), -jnp.exp(x) / rest


@_rest.defjvp
def _rest_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    (_, slope), (change,) = (values := _rest(*primals)), tangents
    return values, (slope * change, slope * (1 - slope) * change)


@jax.custom_jvp
def _normal_tail(x: Array) -> tuple[Array, Array, Array]:
    """log Φ(x), its slope, and the slope's excess over -x."""
    near, far, is_near = jnp.maximum(x, _FAR), jnp.minimum(x, _FAR), x > _FAR
    mass, log_density = 0.5 * erfc(-near * math.sqrt(0.5)), -0.5 * x**2 - 0.5 * math.log(2 * math.pi)
    fraction = -far
    for k in range(9, 1, -1):
        fraction = k / fraction - far
    slope = jnp.where(is_near, jnp.exp(log_density) / mass, 1 / fraction - far)
    value = jnp.where(is_near, jnp.log(mass), log_density - jnp.log(1 / fraction - far))
    return value, slope, jnp.where(is_near, slope + x, 1 / fraction)


@_normal_tail.defjvp
def _normal_tail_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    (_, slope, excess), (change,) = (values := _normal_tail(*primals)), tangents
    bend = slope * excess * change
    return values, (slope * change, -bend, change - bend)


@jax.custom_jvp
def _stopping(x: Array) -> tuple[Array, Array, Array]:
    """log(1 - exp(-exp(x))), its slope, and the hazard exp(x)."""
    hazard = jnp.exp(jnp.clip(x, -600.0, 7.0))
    chance = -jnp.expm1(-hazard)
    return jnp.where(x > -600.0, jnp.log(chance), x), hazard * jnp.exp(-hazard) / chance, hazard


@_stopping.defjvp
def _stopping_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    (_, slope, hazard), (change,) = (values := _stopping(*primals)), tangents
    return values, (slope * change, slope * (1 - slope - hazard) * change, hazard * change)


class _Interval(NamedTuple):
    """The latent errors that give a row's category. Where an end is open, both are the other one."""

    lower: Array
    upper: Array
    has_lower: Array
    has_upper: Array
    # log(1 - exp(lower - upper)), which does not depend on η; zero if an end is open.
    log_width: Array


def _logistic(at: _Interval) -> Array:
    above, below = softplus(at.lower), softplus(-at.upper)
    return at.log_width - jnp.where(at.has_lower, above, 0.0) - jnp.where(at.has_upper, below, 0.0)


def _normal(at: _Interval) -> Array:
    """The interval is mirrored into the left tail."""
    closed = at.has_lower & at.has_upper
    mirror = jnp.where(closed, at.lower + at.upper > 0, at.has_lower)
    inner = _normal_tail(jnp.where(mirror, -at.lower, at.upper))[0]
    outer = _normal_tail(jnp.where(mirror, -at.upper, at.lower))[0]
    return inner + jnp.where(closed, _rest(jnp.where(closed, outer - inner, -1.0))[0], 0.0)


def _extreme_value(at: _Interval) -> Array:
    """The chance to pass the lower end, times that of then stopping before the upper one."""
    stops = _stopping(at.upper + at.log_width)[0]
    passes = -jnp.exp(jnp.where(at.has_lower, at.lower, 0.0))
    return jnp.where(at.has_lower, passes, 0.0) + jnp.where(at.has_upper, stops, 0.0)


_LOG_MASS: dict[str, Callable[[_Interval], Array]] = {
    "logit": _logistic,
    "probit": _normal,
    "cloglog": _extreme_value,
}


def to_gaps(free: Any) -> Any:
    """log(1 + exp(shape)). Unlike under exp, the ridge along which separated data run off is straight."""
    with np.errstate(invalid="ignore"):
        return namespace(free).logaddexp(free, 0.0)


def from_gaps(gaps: Any) -> Any:
    """The inverse of `to_gaps`."""
    xp = namespace(gaps)
    return gaps + xp.log(-xp.expm1(-gaps))


def _at(table: Array, index: Array) -> Array:
    """Each row's entry of a table, which is the same for all rows or has the rows on its leading axes."""
    if table.ndim == 1:
        return jnp.take(table, index, mode="clip")
    return jnp.where(index[..., None] == np.arange(table.shape[-1]), table, 0.0).sum(axis=-1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Ordinal(Distribution):
    """`mean` is the location η of the latent variable, and `expectation` the mean score.

    scores: the increasing whole numbers that stand for the categories in y.

    If it is given an `anchor`, the position of a cut, the kernel takes that cut as zero in place of their
    mean. That threshold is then minus the intercept, and can be held as a coefficient is.
    """

    scores: tuple[int, ...] = (1, 2)

    default_link = "logit"
    extremes = "only high ratings, or only low ones"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "support", "ordinal")
        if self.link not in _LOG_MASS:
            raise InputError(
                f"The {self.link} link does not suit the ordinal family. Choose {', '.join(_LOG_MASS)}."
            )

    def with_scores(self, scores: Any) -> Self:
        return dataclasses.replace(self, scores=tuple(int(score) for score in scores))

    @property
    def predictors(self) -> dict[str, Link]:
        latent = LINKS[self.link].latent_variance
        return {"mean": LINKS["identity"]._replace(steep=True, latent_variance=latent)}

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return tuple(Shape(f"gap {score}") for score in self.scores[1:-1])

    @property
    def has_zeros(self) -> bool:
        return 0 in self.scores

    @property
    def spacing(self) -> np.ndarray:
        """(cuts, gaps): the cuts are this times the gaps."""
        steps = np.tri(len(self.scores) - 1, len(self.scores) - 2, -1)
        return steps - steps.mean(axis=0)

    @property
    def gaps(self) -> Any:
        """The bound gaps, on a last axis."""
        free = [self.bound(shape.name) for shape in self.shapes]
        xp = namespace(free)
        return to_gaps(xp.stack(xp.broadcast_arrays(*free), axis=-1)) if free else np.zeros(0)

    @property
    def cuts(self) -> Any:
        """The bound cuts, on a last axis."""
        return self.gaps @ self.spacing.T

    def _category(self, y: Any) -> Any:
        """The position of each score."""
        if self.scores[-1] - self.scores[0] == len(self.scores) - 1:
            return namespace(y).clip(y - self.scores[0], 0, len(self.scores) - 1).astype(np.int32)
        return (y[..., None] >= np.array(self.scores[1:], float)).sum(axis=-1)

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        category, last = self._category(y), len(self.scores) - 1
        cuts, gaps = jnp.asarray(self.cuts), jnp.asarray(self.gaps)
        widths = jnp.pad(_rest(-gaps)[0], [(0, 0)] * (gaps.ndim - 1) + [(1, 1)])
        lower, upper = _at(cuts, jnp.maximum(category - 1, 0)), _at(cuts, jnp.minimum(category, last - 1))
        if "anchor" in (self.values or {}):
            eta += _at(cuts, self.bound("anchor").astype(np.int32))
        interval = _Interval(lower - eta, upper - eta, category > 0, category < last, _at(widths, category))
        return _LOG_MASS[self.link](interval)

    def _tails(self, mean: Any, cuts: slice = slice(None)) -> tuple[Any, Any]:
        """P(Y ≤ j) and P(Y > j) at these cuts, on a last axis, in NumPy or JAX."""
        x = self.cuts[..., cuts] - namespace(mean).asarray(mean)[..., None]
        xp, link = namespace(x), LINKS[self.link]
        if self.link == "cloglog":
            hazard = xp.exp(xp.minimum(x, 7.0))
            return -xp.expm1(-hazard), xp.exp(-hazard)
        distribution = link.host_mean if xp is np else link.mean
        return distribution(x), distribution(-x)

    def probabilities(self, mean: Any, cuts: slice = slice(None)) -> Any:
        """Those of the categories that these cuts make, on a last axis, each from the nearer tail."""
        below, above = self._tails(mean, cuts)
        xp = namespace(below)
        inner = xp.where(below[..., :-1] < 0.5, xp.diff(below), -xp.diff(above))
        return xp.concatenate([below[..., :1], inner, above[..., -1:]], axis=-1)

    def probability(self, mean: Any, position: int) -> Any:
        """That of one category."""
        return self.probabilities(mean, slice(max(position - 1, 0), position + 1))[..., min(position, 1)]

    def expectation(self, mean: Any, dispersion: Any) -> Any:
        return self.scores[0] + self._tails(mean)[1] @ np.diff(np.array(self.scores, float))

    def variance(self, mean: Array, dispersion: Array) -> Array:
        deviations = np.array(self.scores, float) - self.expectation(mean, dispersion)[..., None]
        return (self.probabilities(mean) * deviations**2).sum(axis=-1)

    def cumulative(self, y: Any, mean: Any, dispersion: Any, size: Any) -> Any:
        reached = np.asarray(y)[..., None] >= np.array(self.scores)
        below = np.where(reached[..., :-1], self._tails(mean)[0], 0.0).max(axis=-1)
        return np.where(reached[..., -1], 1.0 + 0 * below, below)

    def zero_probability(self, mean: Any, dispersion: Any, size: Any) -> Any:
        return self.probabilities(mean) @ (np.array(self.scores) == 0)

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        passed = jax.random.uniform(key, mean.shape)[..., None] < self._tails(mean)[1]
        return self.scores[0] + passed @ np.diff(np.array(self.scores, float)) + 0 * mean

    def _first_cuts(self, y: Array, weights: Array) -> Array:
        """The thresholds of the responses' shares, with half a row added to each category."""
        counts = (self._category(y) == np.arange(len(self.scores))[:, None]) @ weights
        counts += 0.5 * weights.sum() / (weights > 0).sum()
        below = np.tri(len(self.scores) - 1, len(self.scores)) @ counts
        return LINKS[self.link].predictor(below / counts.sum())

    def first_values(self, y: Array, trials: Array | None, weights: Array) -> dict[str, Any]:
        free = from_gaps(jnp.diff(self._first_cuts(y, weights)))
        return {shape.name: free[index] for index, shape in enumerate(self.shapes)}

    def first_mean(self, y: Array, trials: Array | None, weights: Array) -> Array:
        """The middle of each row's interval, or a little beyond its one cut."""
        cuts = self.spacing @ jnp.diff(self._first_cuts(y, weights))
        beyond = 0.7 * math.sqrt(self.transform.latent_variance or 1.0)
        middles = [cuts[:1] - beyond, (cuts[:-1] + cuts[1:]) / 2, cuts[-1:] + beyond]
        return _at(jnp.concatenate(middles), self._category(y))


def threshold_labels(categories: Any) -> list[str]:
    """Such as "1|2"."""
    return [f"{lower}|{upper}" for lower, upper in itertools.pairwise(categories)]
