"""A correlation among places that falls with their distance d, as a function of u = d / range."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jglmm.core.numerics import cholesky
from jglmm.core.numerics.pytree import Leaf, pytree, static
from jglmm.core.solvers.known import Known, LevelPrior, RootedKnown

Floats = NDArray[np.float64]

# Added to the diagonal. It outweighs the rounding of a Cholesky factor of any size that fits in memory.
JITTER = 1e-11
# Beyond this u every kernel is zero, and yet no product of two correlations is subnormal and slow.
_FAR, _FAR_GAUSSIAN = 80.0, 10.0
# The ranges that a start is chosen among.
_TRIED = 8
# A range is too short to show if the squared slopes of all nearest neighbours' correlations sum to less.
_FAINT = 0.01


class Kernel(NamedTuple):
    """correlation: of u and an array module. longest: the most that the range may be, in diameters of the
    region. There the likelihood is all but at its limit, and the field's variation is far above `JITTER`."""

    correlation: Callable[[Any, Any], Any]
    longest: float


def _matern(u: Any, xp: Any, order: int) -> Any:
    u = xp.minimum(u, _FAR)
    return xp.exp(-u) * (1.0, 1 + u, 1 + u + u**2 / 3)[order]


KERNELS = {
    "exponential": Kernel(lambda u, xp: _matern(u, xp, 0), 1e4),
    "matern32": Kernel(lambda u, xp: _matern(u, xp, 1), 100.0),
    "matern52": Kernel(lambda u, xp: _matern(u, xp, 2), 30.0),
    "gaussian": Kernel(lambda u, xp: xp.exp(-(xp.minimum(u, _FAR_GAUSSIAN) ** 2)), 30.0),
}


def _distances(left: Any, right: Any, unit: Any, xp: Any) -> Any:
    """Between places given as (coordinates, places). Differences come first, so a shift costs no digits."""
    return xp.sqrt(sum(((a[:, None] - b) / unit) ** 2 for a, b in zip(left, right, strict=True)))


@pytree
class Spatial(LevelPrior):
    """Its value is minus the logarithm of the range in the user's units, which has a lower bound.

    places: (coordinates, levels). real: whether a level is no padding. nearest: each place's distance to the
    next. spacing: the median of those. diameter: the diagonal of a box around all.
    """

    places: Leaf
    real: Leaf
    nearest: Leaf
    spacing: Leaf
    diameter: Leaf
    kernel: str = static()

    bounded = True
    shares = (0.0, 0.33, 0.67, 1.0)
    ends = (0.0, math.inf)

    @classmethod
    def of(cls, places: Floats, kernel: str) -> "Spatial":
        """For distinct places, as (coordinates, levels)."""
        from scipy.spatial import KDTree

        diameter = np.float64(math.hypot(*np.ptp(places, axis=1)))
        scaled = (places.T - places.min(axis=1)) / diameter
        nearest = diameter * np.maximum(KDTree(scaled).query(scaled, 2)[0][:, 1], 1e-16)
        return cls(places, np.ones(len(nearest), bool), nearest, np.median(nearest), diameter, kernel)

    def _between(self, value: Array) -> Array:
        """The correlations, with zeros on the diagonal."""
        distances = _distances(*lax.stop_gradient((self.places, self.places, self.diameter)), jnp)
        found = KERNELS[self.kernel].correlation(distances * jnp.exp(value + jnp.log(self.diameter)), jnp)
        return jnp.where(self.real & self.real[:, None] & ~jnp.eye(len(found), dtype=bool), found, 0.0)

    def varying(self, value: Array) -> Array:
        """The share of the variance that shows in differences between the places."""
        count = self.real.sum(dtype=float)
        return 1 - self._between(value).sum() / (count * (count - 1)) + JITTER

    def at(self, values: Array) -> RootedKnown:
        matrix = self._between(values[0]) + (1 + JITTER) * jnp.eye(len(self.real))
        rounding = 1e-14 * self.real.sum() / self.varying(lax.stop_gradient(values[0]))
        return RootedKnown(matrix, *cholesky.roots(matrix), rounding)

    def first(self, scores: Array) -> Array:
        """The range at which the scores' autocorrelation, Moran's I, stands out most."""
        seen = scores != 0
        centred = seen * (scores - scores.sum() / jnp.maximum(seen.sum(), 1))
        centred /= jnp.abs(centred).max() + 1e-300
        tried = -jnp.linspace(jnp.log(self.spacing), jnp.log(self.diameter / 4), _TRIED)

        def evidence(value: Array) -> Array:
            between = self._between(value)
            return centred @ between @ centred / jnp.sqrt(seen @ between**2 @ seen + 1e-300)

        return tried[jnp.argmax(lax.map(evidence, tried))][None]

    def elsewhere(self, share: Array) -> Array:
        """From within the spacing of the places to the size of the region."""
        return -((1 - share) * jnp.log(self.spacing / 2) + share * jnp.log(self.diameter))[None]

    def _least(self, xp: Any) -> Any:
        return -xp.log(KERNELS[self.kernel].longest * self.diameter)

    def lower(self) -> Leaf:
        return self._least(jnp if isinstance(self.diameter, Array) else np)[None]

    def _too_long(self, values: Any, xp: Any) -> Any:
        return values < self._least(xp) + math.log(2)

    def _too_short(self, values: Any, xp: Any) -> Any:
        u, correlation = self.nearest * xp.exp(values)[..., None], KERNELS[self.kernel].correlation
        slopes = (correlation(u * 0.99, xp) - correlation(u * 1.01, xp)) / 0.02
        return (values > -xp.log(self.spacing)) & ((self.real * slopes**2).sum(-1) < _FAINT)

    def on_boundary(self, values: Array) -> Array:
        return self._too_long(values, jnp) | self._too_short(values, jnp)

    @property
    def variances(self) -> Leaf:
        return np.ones(len(self.real))

    def padded(self, levels: int) -> "Spatial":
        added = (0, levels - len(self.real))
        places = np.pad(self.places, ((0, 0), added), "edge")
        return dataclasses.replace(
            self, places=places, real=np.pad(self.real, added), nearest=np.pad(self.nearest, added)
        )

    def equals(self, other: Known) -> bool:
        same = isinstance(other, Spatial) and self.kernel == other.kernel
        return same and np.array_equal(self.places, other.places)  # type: ignore[attr-defined]

    def definition(self) -> dict[str, Any]:
        return {"kind": "spatial", "kernel": self.kernel, "places": self.places}

    def correlations(self, values: Floats, places: Floats) -> Floats:
        """(places, levels): those of other places, given as (coordinates, places), with the levels."""
        with np.errstate(over="ignore"):
            return KERNELS[self.kernel].correlation(
                _distances(places, self.places, np.exp(-values[0]), np), np
            )

    def labels(self, factor: str) -> list[str]:
        return [f"range({factor})"]

    def natural(self, values: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(-values)

    def slopes(self, values: Floats) -> Floats:
        return -self.natural(values)

    def unconstrained(self, natural: Floats) -> Floats:
        return -np.log(natural)

    def held(self, values: Floats) -> NDArray[np.bool_]:
        with np.errstate(over="ignore", invalid="ignore"):
            return self._too_long(values, np) | self._too_short(values, np)

    def limits(self, natural: float, reach: float) -> Floats:
        """On the scale of the logarithm. At an end, that is one limit and the other is NaN."""
        value = self.unconstrained(np.array(natural))
        if self.held(value):
            return np.array([np.nan, np.inf] if self._too_long(value, np) else [0.0, np.nan])
        with np.errstate(over="ignore"):
            return natural * np.exp(np.array([-reach, reach]) / natural)

    def edges(self) -> tuple[float, float]:
        return float(self._least(np)), math.log(_FAR / self.nearest[self.real].min())

    def typical(self) -> Floats:
        return -np.log(self.spacing * self.diameter)[None] / 2 + math.log(2)

    def doubts(self, factor: str, values: Floats) -> list[str]:
        if not self.held(values)[0]:
            return []
        if self._too_long(values[0], np):
            message = (
                f"runs to infinity, and was stopped at {self.natural(values[0]):.3g}, far beyond the "
                f"region's diameter of {self.diameter:.3g}. The range, its SD and the intercept's standard "
                "error mean nothing, but predictions hold. The field may have a trend: add the coordinates "
                "as fixed effects, or try another kernel or reml=False."
            )
        else:
            message = (
                f"runs to zero: neighbouring places, typically {self.spacing:.3g} apart, show no "
                "correlation, so the term acts as independent effects and its range means nothing. Remove "
                "it, or give repeated places an ordinary random intercept."
            )
        return [f"The range of {factor} {message}"]
