"""AR(1): two residuals of a series have the correlation ρ^|t - s|."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit

from jglmm.core.covariances.residuals.base import Correlation, with_levels_of
from jglmm.core.numerics.indexing import gather
from jglmm.core.numerics.pytree import Leaf, pytree, select, static, zeros_like
from jglmm.core.optimise.optimiser import Result
from jglmm.core.solvers import Layout

Kind = Literal["ar1", "continuous"]
# The signs may have a maximum each if this share of the lags skip a step, or any do in series this short.
_GAPPED, _SHORT = 0.2, 4
# The gain in log-likelihood that tells a second maximum from the first.
_GAIN = 1e-6


class Autoregression(NamedTuple):
    """Each residual is `carry` times the one at `link`, plus an innovation of SD `spread`."""

    link: Array
    carry: Array
    spread: Array
    depth: int
    crossed: bool

    @property
    def log_determinant(self) -> Array:
        return 2 * jnp.log(self.spread).sum()

    def whiten(self, values: Array) -> Array:
        return (values - self.carry * gather(values, self.link)) / self.spread

    def colour(self, values: Array) -> Array:
        """The inverse of `whiten`. Each pass doubles the reach of the recursion."""

        def double(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            total, carry, link = state
            return total + carry * gather(total, link), carry * gather(carry, link), gather(link, link)

        return lax.fori_loop(0, self.depth, double, (values * self.spread, self.carry, self.link))[0]

    def across(self, layout: Layout, Z: Array) -> tuple[Layout, Array]:
        """Whiten a Z whose complement has other levels in the row before: each row gets those columns too."""
        if not self.crossed:
            return layout, self.whiten(Z)
        chain, rest = Z[: layout.chain_width], Z[layout.chain_width :]
        earlier = -self.carry * gather(rest, self.link)
        return (
            with_levels_of(layout, [None, self.link]),
            jnp.concatenate([self.whiten(chain), rest / self.spread, earlier / self.spread]),
        )


@pytree
class Autoregressive(Correlation):
    """kind: "ar1" for whole lags, where ρ = tanh κ; "continuous" for any lags, where ρ = logistic κ.
    link: the row before in the series, or the row itself.
    time: in steps, to one of which ρ belongs. `shortest` and `median` are lags between neighbouring rows.
    powers: those that take a user's positive and negative correlation to a lag of one step.
    ceiling: the largest κ beside a term with a level for each row. The likelihood is then finite at ρ = ±1,
        but the filter would lose all its digits on the way there.
    depth: a series has at most 2**depth rows.
    crossed: whether a factor changes its level within a series.
    """

    link: Leaf
    time: Leaf
    longest: Leaf
    shortest: Leaf
    median: Leaf
    powers: Leaf
    ceiling: Leaf | None
    kind: Kind = static()
    depth: int = static()
    crossed: bool = static()

    def _neighbours(self, present: Array) -> tuple[Array, Array, Array]:
        """Each row's last predecessor that is `present`, whether it has one, and the lag (1 without one)."""

        def skip_absent(_: int, link: Array) -> Array:
            return jnp.where(gather(present, link), link, gather(link, link))

        link = lax.fori_loop(0, self.depth, skip_absent, jnp.asarray(self.link))
        follows = present & gather(present, link) & (link != jnp.arange(len(link)))
        return link, follows, jnp.where(follows, self.time - gather(jnp.asarray(self.time), link), 1.0)

    def _capped(self, kappa: Array) -> Array:
        if self.ceiling is None:
            return kappa
        return jnp.clip(kappa, -self.ceiling if self.kind == "ar1" else None, self.ceiling)

    def settled(self, kappa: Array) -> tuple[Array, Array] | None:
        return None if self.ceiling is None else (self._capped(kappa), (self._capped(kappa) != kappa)[0])

    def filter(self, present: Array, kappa: Array) -> Autoregression:
        kappa, (link, follows, lag) = self._capped(kappa), self._neighbours(present)
        if self.kind == "ar1":
            # At exactly zero, the second derivative of a power would be computed as 0 × ∞.
            rho = jnp.tanh(kappa[0])
            carry = follows * (rho + 1e-60 * (rho == 0)) ** lag
        else:
            carry = follows * jnp.exp(lag * jax.nn.log_sigmoid(kappa[0]))
        return Autoregression(link, carry, jnp.sqrt((1 - carry) * (1 + carry)), self.depth, self.crossed)

    @property
    def _mild(self) -> Array:
        """A mild positive correlation at the median lag."""
        return jnp.arctanh(0.2 ** (1 / self.median)) if self.kind == "ar1" else jnp.asarray(0.2)

    def first(self, residual: Array, present: Array) -> Array:
        return self._mild[None]

    def kappa(self, value: Any) -> Array:
        rho = jnp.asarray(0.0 if value is None else value, float)
        power = jnp.where(rho < 0, self.powers[1], self.powers[0])
        rho = jnp.where(power == 1, rho, jnp.sign(rho) * jnp.abs(jnp.where(power == 1, 1.0, rho)) ** power)
        return (jnp.arctanh(rho) if self.kind == "ar1" else logit(jnp.where(rho == 0, 1e-300, rho)))[None]

    def flatness(self, kappa: Array, gradient: Array) -> Array:
        """If no lag is a single step, the average information also misses curvature near ρ = 0."""
        usual = super().flatness(kappa, gradient)
        if self.kind != "ar1":
            return usual
        return usual + (self.shortest - 1) * jnp.maximum(gradient * kappa, 0) / (kappa**2 + 1e-300)

    def _hides_sign(self, present: Array) -> Array:
        _, follows, lag = self._neighbours(present)
        return (lag > 1).sum() > jnp.where(self.longest > _SHORT, _GAPPED * follows.sum(), 0)

    def search(self, weights: Array, search: Callable[[Array], Result], x: Array, most: Array) -> Result:
        """If an even lag may hide the sign, also from the other sign. If either search is cut short at
        `most` steps, the result is not converged."""
        if self.kind != "ar1":
            return search(x)
        twice, mild, at = self._hides_sign(weights > 0), self._mild, -self.count
        # Jitted, the search is traced once, for its shapes and for its one call. Inlined, it may pause.
        search = jax.jit(search, inline=True)

        def attempt(state: tuple[Array, Array, Result]) -> tuple[Array, Array, Result]:
            count, start, best = state
            found = search(start)
            end, value = found.x[at], found.evaluation.value
            side = jnp.where(jnp.abs(end) > mild, end, start[at])
            other = jnp.where(side < 0, 1, -1) * jnp.fmax(jnp.minimum(jnp.abs(end), mild + 2), mild)
            kept = select((count == 0) | (value < best.evaluation.value - _GAIN), found, best)
            steps = jnp.maximum(found.iterations, best.iterations)
            cut = (count > 0) & (steps >= most) & ~(found.converged & best.converged)
            kept = select(cut, kept._replace(iterations=steps, converged=jnp.array(False)), kept)
            return count + 1, start.at[at].set(other), kept

        state = jnp.array(0), x, zeros_like(jax.eval_shape(search, x))
        return lax.while_loop(lambda state: state[0] <= twice, attempt, state)[2]
