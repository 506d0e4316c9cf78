"""Correlated residuals, and the filter that makes them independent.

Within a series, AR(1) residuals have the correlation ρ^|t - s| and compound symmetric ones have ρ. Rows
of weight zero are no part of their series.
"""

import dataclasses
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit

from jglmm.core.numerics.indexing import gather, scatter
from jglmm.core.numerics.pytree import Leaf, pytree, select, static, zeros_like
from jglmm.core.optimise.optimiser import Result
from jglmm.core.solvers import Layout

Kind = Literal["ar1", "continuous", "cs"]
# The signs may have a maximum each if this share of the lags skip a step, or any do in series this short.
_GAPPED, _SHORT = 0.2, 4
# The gain in log-likelihood that tells a second maximum from the first.
_GAIN = 1e-6


@pytree
class Correlation:
    """The series that the working rows form.

    kind: "ar1" for whole lags, where ρ = tanh κ; "continuous" for any lags, where ρ = logistic κ;
        "cs", where ρ = (e^κ - 1) / (e^κ + longest - 1). κ is the unconstrained parameter.
    link: the row before in the series, or the row itself; for "cs" the first row of its series.
    time: in steps, to one of which ρ belongs. `shortest` and `median` are lags between neighbouring rows.
    powers: those that take a user's positive and negative correlation to a lag of one step.
    depth: a series has at most 2**depth rows.
    crossed: whether a factor changes its level within a series.
    """

    link: Leaf
    time: Leaf
    longest: Leaf
    shortest: Leaf
    median: Leaf
    powers: Leaf
    kind: Kind = static()
    depth: int = static()
    crossed: bool = static()

    def rho(self, kappa: Array) -> Array:
        if self.kind == "cs":
            return jnp.expm1(kappa) / (jnp.exp(kappa) + self.longest - 1)
        return jnp.tanh(kappa) if self.kind == "ar1" else jax.nn.sigmoid(kappa)

    def kappa(self, rho: Array) -> Array:
        """The parameter for a user's correlation."""
        if self.kind == "cs":
            return jnp.log1p(self.longest * rho / (1 - rho))
        power = jnp.where(rho < 0, self.powers[1], self.powers[0])
        rho = jnp.where(power == 1, rho, jnp.sign(rho) * jnp.abs(jnp.where(power == 1, 1.0, rho)) ** power)
        return jnp.arctanh(rho) if self.kind == "ar1" else logit(jnp.where(rho == 0, 1e-300, rho))

    def first_kappa(self) -> Array:
        """A start: a mild positive correlation at the median lag."""
        if self.kind == "ar1":
            return jnp.arctanh(0.2 ** (1 / self.median))
        return jnp.log1p(self.longest / 9) if self.kind == "cs" else jnp.asarray(0.2)

    def flatness(self, kappa: Array, gradient: Array) -> Array:
        """The curvature that the average information misses near ρ = 0, if no lag is a single step."""
        if self.kind != "ar1":
            return jnp.zeros(())
        return (self.shortest - 1) * jnp.maximum(gradient * kappa, 0) / (kappa**2 + 1e-300)


class Autoregression(NamedTuple):
    """Each residual is `carry` times the one at `link`, plus an innovation of SD `spread`."""

    link: Array
    carry: Array
    spread: Array
    depth: int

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
        complement, rest = layout.complement, Z[layout.chain_width :]
        assert complement is not None
        column = jnp.concatenate([complement.column, gather(complement.column, self.link)])
        entry = complement.entry
        entry = None if entry is None else jnp.concatenate([entry, gather(entry, self.link)])
        earlier = -self.carry * gather(rest, self.link)
        return (
            dataclasses.replace(layout, complement=complement.with_columns(layout, column, entry)),
            jnp.concatenate(
                [self.whiten(Z[: layout.chain_width]), rest / self.spread, earlier / self.spread]
            ),
        )


class Exchangeable(NamedTuple):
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


def _neighbours(correlation: Correlation, present: Array) -> tuple[Array, Array, Array]:
    """Each row's last predecessor that is `present`, whether it has one, and the lag (1 if it has none)."""

    def skip_absent(_: int, link: Array) -> Array:
        return jnp.where(gather(present, link), link, gather(link, link))

    link = lax.fori_loop(0, correlation.depth, skip_absent, jnp.asarray(correlation.link))
    follows = present & gather(present, link) & (link != jnp.arange(len(link)))
    return (
        link,
        follows,
        jnp.where(follows, correlation.time - gather(jnp.asarray(correlation.time), link), 1.0),
    )


def over_signs(
    correlation: Correlation | None, weights: Array, search: Callable[[Array], Result], x: Array, most: Array
) -> Result:
    """`search(x)`, where κ comes last; and, if an even lag may hide the sign, the better of that and a search
    from the other sign. If either search is cut short at `most` steps, the result is not converged."""
    if correlation is None or correlation.kind != "ar1":
        return search(x)
    _, follows, lag = _neighbours(correlation, weights > 0)
    gapped, mild = (lag > 1).sum(), correlation.first_kappa()
    twice = gapped > jnp.where(correlation.longest > _SHORT, _GAPPED * follows.sum(), 0)
    # Jitted, the search is traced once, for its shapes and for its one call. Inlined, it may pause.
    search = jax.jit(search, inline=True)

    def attempt(state: tuple[Array, Array, Result]) -> tuple[Array, Array, Result]:
        count, start, best = state
        found = search(start)
        end, value = found.x[-1], found.evaluation.value
        side = jnp.where(jnp.abs(end) > mild, end, start[-1])
        other = jnp.where(side < 0, 1, -1) * jnp.fmax(jnp.minimum(jnp.abs(end), mild + 2), mild)
        kept = select((count == 0) | (value < best.evaluation.value - _GAIN), found, best)
        steps = jnp.maximum(found.iterations, best.iterations)
        cut = (count > 0) & (steps >= most) & ~(found.converged & best.converged)
        kept = select(cut, kept._replace(iterations=steps, converged=jnp.array(False)), kept)
        return count + 1, start.at[-1].set(other), kept

    state = jnp.array(0), x, zeros_like(jax.eval_shape(search, x))
    return lax.while_loop(lambda state: state[0] <= twice, attempt, state)[2]


def make_filter(correlation: Correlation, present: Array, kappa: Array) -> Autoregression | Exchangeable:
    """The filter for the rows that are `present`, at the parameter κ."""
    link, rho = jnp.asarray(correlation.link), correlation.rho(kappa)
    if correlation.kind == "cs":
        present = present.astype(float)
        size = jnp.maximum(gather(scatter(present, link, len(link)), link), 1)
        return Exchangeable(link, present, size, 1 - rho, 1 + (size - 1) * rho)
    link, follows, lag = _neighbours(correlation, present)
    # At exactly zero, the second derivative of a power would be computed as 0 × ∞.
    rho += 1e-60 * (rho == 0)
    carry = follows * (rho**lag if correlation.kind == "ar1" else jnp.exp(lag * jax.nn.log_sigmoid(kappa)))
    return Autoregression(link, carry, jnp.sqrt((1 - carry) * (1 + carry)), correlation.depth)
