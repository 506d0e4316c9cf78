"""AR(1) with a nugget ν: two residuals of a series have the correlation (1 - ν) ρ^|t - s|.

A residual is an autoregression plus independent noise, so Kalman's filter whitens it. ν is the squared sine
of the second entry of κ, which makes 0 and 1 ordinary points.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jglmm.core.covariances.residuals.autoregressive import Autoregression, Autoregressive
from jglmm.core.numerics.indexing import gather
from jglmm.core.numerics.pytree import Leaf, pytree, static
from jglmm.core.solvers import Layout
from jglmm.core.solvers.mixing import Pairs, mixed
from jglmm.errors import InputError

# A share of the variance counts as zero below this; the nugget's is measured against an innovation.
ZERO = 1e-7
_FIRST_ANGLE = 0.5


def _state_variances(signal: Autoregression, nugget: Array) -> Array:
    """The variance of the autoregression at each row, given the residuals before.

    Each is a ratio (aP + b) / (cP + d) of the last one P, and such maps compose as matrices do, here without
    a negative entry. Each pass doubles their reach. The map of a series' first row is constant.
    """
    fresh, ones = (1 - nugget) * signal.spread**2, jnp.ones_like(signal.carry)

    def double(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        maps, link = state
        earlier = gather(maps, link)
        maps = maps[:, :1] * earlier[0] + maps[:, 1:] * earlier[1]
        return maps / lax.stop_gradient(maps[1].sum(0)), gather(link, link)

    maps = jnp.array([[signal.carry**2 * nugget + fresh, fresh * nugget], [ones, nugget * ones]])
    top, bottom = lax.fori_loop(0, signal.depth, double, (maps, signal.link))[0].sum(1)
    return top / bottom


@pytree
class Innovations:
    """The forecast of a residual is `carry` times the one at `link` after its update, which adds the `gain`
    times that row's innovation. An innovation has the SD `spread`."""

    link: Leaf
    carry: Leaf
    gain: Leaf
    spread: Leaf
    pairs: Pairs | None
    visits: Leaf | None
    depth: int = static()

    @property
    def log_determinant(self) -> Array:
        return 2 * jnp.log(self.spread).sum()

    def _forecasts(self, carry: Array, values: Array) -> Array:
        recursion = Autoregression(self.link, carry, jnp.ones(()), self.depth, False)
        return recursion.colour(self.carry * gather(self.gain * values, self.link))

    def whiten(self, values: Array) -> Array:
        return (values - self._forecasts(self.carry * gather(1 - self.gain, self.link), values)) / self.spread

    def adjoint(self, values: Array) -> Array:
        return jax.vjp(self.whiten, jnp.zeros_like(values))[1](values)[0]

    def colour(self, values: Array) -> Array:
        return self.spread * values + self._forecasts(self.carry, self.spread * values)

    def across(self, layout: Layout, Z: Array) -> tuple[Layout, Array]:
        if self.pairs is None or self.visits is None:
            return layout, self.whiten(Z)
        precision = self.adjoint(self.whiten(1.0 * self.visits))
        return mixed(layout, self, self.pairs, self.pairs.take(precision.ravel())), Z


def _off_zero(angle: Array) -> Array:
    """So that the slope in the angle still tells that in ν."""
    return angle + 1e-60 * (angle == 0)


@pytree
class Nugget(Autoregressive):
    """Where a factor changes within a series, it has `pairs`, and `visits` marks the first rows of all
    series, then the second rows, and so on."""

    pairs: Pairs | None
    visits: Leaf | None

    @property
    def count(self) -> int:
        return 2

    def filter(self, present: Array, kappa: Array) -> Any:
        signal, nugget = super().filter(present, kappa), jnp.sin(_off_zero(kappa[1])) ** 2
        state = _state_variances(signal, nugget)
        gain, spread = state / (state + nugget), jnp.sqrt(state + nugget)
        return Innovations(signal.link, signal.carry, gain, spread, self.pairs, self.visits, self.depth)

    def first(self, residual: Array, present: Array) -> Array:
        """Beside a nugget, the correlation that is left tends to be strong."""
        rho = 0.6 ** (1 / self.median)
        return jnp.array([jnp.arctanh(rho) if self.kind == "ar1" else jnp.log(rho / (1 - rho)), _FIRST_ANGLE])

    def kappa(self, value: Any) -> Array:
        if hasattr(value, "keys"):
            value = [value[name] for name in ("correlation", "nugget") if name in value]
        both = jnp.asarray((0.0, 0.0) if value is None else value, float)
        if both.shape != (2,):
            raise InputError("With a nugget, correlation holds two numbers: the correlation and the nugget.")
        return jnp.append(super().kappa(both[0]), jnp.arcsin(jnp.sqrt(both[1])))

    def flatness(self, kappa: Array, gradient: Array) -> Array:
        """Beside a nugget the likelihood is finite at ρ = ±1, which lies at infinity. The angle's term is the
        exact curvature of its sine, whose sign tells a boundary from a saddle."""
        own = super().flatness(kappa[:1], gradient[:1])
        own += (2 if self.kind == "ar1" else 1) * jnp.maximum(-gradient[0] * jnp.tanh(kappa[0]), 0)
        angle = 2 * _off_zero(kappa[1])
        return jnp.append(own, 2 * gradient[1] * jnp.cos(angle) / jnp.sin(angle))

    def _hides_sign(self, present: Array) -> Array:
        """With the wrong sign, a large nugget still makes use of the even lags."""
        return jnp.array(True)

    def settled(self, kappa: Array) -> tuple[Array, Array]:
        """With the angle between 0 and π / 2."""
        kappa = kappa.at[0].set(self._capped(kappa[0]))
        angle = jnp.abs(kappa[1] - jnp.pi * jnp.floor(kappa[1] / jnp.pi + 0.5))
        rho = jnp.tanh(kappa[0]) if self.kind == "ar1" else jax.nn.sigmoid(kappa[0])
        fresh = 1 - jnp.abs(rho) ** (2 * self.median)
        none, only = jnp.sin(angle) ** 2 < ZERO * fresh, jnp.cos(angle) ** 2 < ZERO
        angle = jnp.where(none, 0.0, jnp.where(only, jnp.pi / 2, angle))
        return kappa.at[1].set(angle), none | only | (fresh * self.longest < ZERO * jnp.sin(angle) ** 2)
