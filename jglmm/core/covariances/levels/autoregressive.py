"""AR(1) among levels that stand series after series, through its tridiagonal precision."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy import sparse

from jglmm.core.numerics.pytree import Leaf, pytree, static
from jglmm.core.solvers.known import Known, LevelPrior

# The correlation is this times a sine. Its ends are then ordinary points, at which there is a precision.
_MOST = 1 - 1e-9
# A fit is singular if the ends of a series are correlated within this of ±1, or neighbours within that.
_ENDS, _NEIGHBOURS = 1e-4, 1e-8


def _ties(times: int, levels: int) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """The diagonal, the entries above it, and those below."""
    own = np.arange(levels, dtype=np.int32)
    later = own[own % times > 0]
    return np.concatenate([own, later - 1, later]), np.concatenate([own, later, later - 1])


@pytree
class Autoregression(Known):
    """The matrix at one correlation. `spare` is one less its square."""

    correlation: Leaf
    spare: Leaf
    length: int = static()
    levels: int = static()

    @property
    def _links(self) -> int:
        return self.levels - math.ceil(self.levels / self.length)

    @property
    def log_determinant(self) -> Leaf:  # type: ignore[override]
        return self._links * jnp.log(self.spare)

    @property
    def rounding(self) -> Leaf:  # type: ignore[override]
        return 1e-15 * self.levels**0.5 / self.spare

    @property
    def rows(self) -> NDArray[np.int32]:
        return _ties(self.length, self.levels)[0]

    @property
    def columns(self) -> NDArray[np.int32]:
        return _ties(self.length, self.levels)[1]

    @property
    def entries(self) -> Leaf:
        """Those of the precision."""
        neighbours = np.bincount(self.rows, minlength=self.levels) - 1.0
        beside = -self.correlation / self.spare
        constant = np.pad(np.ones(self.levels), (0, 2 * self._links))
        return constant + beside * (
            1 - constant - self.correlation * np.pad(neighbours, (0, 2 * self._links))
        )

    @property
    def variances(self) -> Leaf:
        return np.ones(self.levels)

    def _powers(self, exponents: NDArray[Any]) -> Array:
        """Zero for a negative exponent. The shift keeps the derivatives finite at a correlation of zero."""
        return (exponents >= 0) * (self.correlation + 1e-30) ** np.maximum(exponents, 0.0)

    def _sums(self, values: Array, both_ways: bool) -> Array:
        """Σ ρ^|t - s| v[s] over the earlier times and t, or over all. Each series is cut into about √times
        runs, and the sums within runs and between them are small matrix products."""
        times, series, lead = self.length, math.ceil(self.levels / self.length), values.shape[:-1]
        run = times if times <= 32 else math.isqrt(times)
        runs, place = math.ceil(times / run), np.arange(run)

        def longer(array: Array, size: int) -> Array:
            return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, size - array.shape[-1])])

        grid = longer(longer(values, series * times).reshape(-1, times), runs * run)
        grid, lags = grid.reshape(-1, run), place - place[:, None]
        total = grid @ self._powers(np.abs(lags) if both_ways else lags)
        if runs > 1:
            across = self._powers(run * (np.arange(runs) - np.arange(runs)[:, None] - 1))
            to_end, from_before = self._powers(run - 1 - place), self._powers(place + 1)
            total += ((grid @ to_end).reshape(-1, runs) @ across).reshape(-1, 1) * from_before
            if both_ways:
                total += ((grid @ from_before).reshape(-1, runs) @ across.T).reshape(-1, 1) * to_end
        return total.reshape(-1, runs * run)[:, :times].reshape(*lead, series * times)[..., : self.levels]

    def times(self, values: Array) -> Array:
        return self._sums(values, True)

    def colour(self, values: Array) -> Array:
        first = np.arange(self.levels) % self.length == 0
        return self._sums(values * jnp.where(first, 1.0, jnp.sqrt(self.spare)), False)

    def dense_precision(self) -> Array:
        return jnp.zeros((self.levels,) * 2).at[self.rows, self.columns].add(self.entries)

    def sparse_precision(self) -> sparse.csr_array:
        return sparse.csr_array((self.entries, (self.rows, self.columns)))

    def host_times(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        return self.product(values)

    def padded(self, levels: int) -> "Autoregression":
        return dataclasses.replace(self, levels=levels)


@pytree
class Autoregressive(LevelPrior):
    """Level l is time l % `length` of series l // `length`. Padding is further series, without rows."""

    length: int = static()
    levels: int = static()

    dense = False
    step = 0.5
    shares = (0.0, 1.0)

    @property
    def _end(self) -> float:
        return 1 - max(_ENDS / self.length, _NEIGHBOURS)

    def at(self, values: Array) -> Autoregression:
        spare = (1 - _MOST**2) + (_MOST * jnp.cos(values[0])) ** 2
        return Autoregression(_MOST * jnp.sin(values[0]), spare, self.length, self.levels)

    def first(self, scores: Array) -> Array:
        """Noise pulls the correlation of neighbours toward zero, so this goes somewhat further."""
        seen = scores != 0
        centred = seen * (scores - scores.sum() / jnp.maximum(seen.sum(), 1))
        later, earlier = centred[1:] * (np.arange(1, self.levels) % self.length > 0), centred[:-1]
        size = (later**2 @ seen[:-1] + earlier**2 @ (later != 0)) / 2
        found = jnp.where(size > 0, later @ earlier / size, 0.5)
        return jnp.arcsin(jnp.clip(1.5 * found, -0.8, 0.8))[None]

    def elsewhere(self, share: Array) -> Array:
        """From a correlation of -0.9 to one of 0.9."""
        return (2 * share - 1)[None] * math.asin(0.9)

    def damping(self, values: Array, gradient: Array) -> Array:
        """The curvature of the sine, where it holds the correlation at an end."""
        return jnp.maximum(-gradient * jnp.tan(values), 0.0)

    def on_boundary(self, values: Array) -> Array:
        return jnp.abs(jnp.sin(values)) > self._end

    def ties(self) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        return _ties(self.length, self.levels)

    @property
    def variances(self) -> Leaf:
        return np.ones(self.levels)

    def padded(self, levels: int) -> "Autoregressive":
        return dataclasses.replace(self, levels=levels)

    def equals(self, other: Known) -> bool:
        return isinstance(other, Autoregressive) and (self.length, self.levels) == (
            other.length,
            other.levels,
        )

    def labels(self, factor: str) -> list[str]:
        return [f"cor({factor})"]

    def natural(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.where(self.held(values), np.sign(np.sin(values)), np.sin(values))

    def slopes(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.cos(values)

    def unconstrained(self, natural: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.arcsin(natural)

    def held(self, values: NDArray[np.float64]) -> NDArray[np.bool_]:
        return np.abs(np.sin(values)) > self._end

    def limits(self, natural: float, reach: float) -> NDArray[np.float64]:
        """On Fisher's z scale."""
        with np.errstate(all="ignore"):
            return np.tanh(np.arctanh(natural) + np.array([-1, 1]) * reach / (1 - natural**2))

    def edges(self) -> tuple[float, float]:
        return -math.pi / 2, math.pi / 2
