"""Correlated residuals, and the filter that makes them independent.

Within a series, AR(1) residuals have the correlation ρ^|t - s| and compound symmetric ones have ρ. Rows
of weight zero are no part of their series.
"""

import dataclasses
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit

from jglmm.core.numerics.indexing import gather, scatter
from jglmm.core.numerics.pytree import Leaf, pytree, static
from jglmm.core.solvers import Layout

Kind = Literal["ar1", "continuous", "cs"]


@pytree
class Correlation:
    """The series that the working rows form.

    kind: "ar1" for whole lags, where ρ = tanh κ; "continuous" for any lags, where ρ = logistic κ;
        "cs", where ρ = (e^κ - 1) / (e^κ + longest - 1). κ is the unconstrained parameter.
    link: the row before in the series, or the row itself; for "cs" the first row of its series.
    time: in units of `step`, to which ρ then belongs. The step is 1 unless the kind is "continuous".
    depth: a series has at most 2**depth rows.
    crossed: whether a factor changes its level within a series.
    """

    link: Leaf
    time: Leaf
    longest: Leaf
    step: Leaf
    kind: Kind = static()
    depth: int = static()
    crossed: bool = static()

    def rho(self, kappa: Array) -> Array:
        if self.kind == "cs":
            return jnp.expm1(kappa) / (jnp.exp(kappa) + self.longest - 1)
        return jnp.tanh(kappa) if self.kind == "ar1" else jax.nn.sigmoid(kappa)

    def kappa(self, rho: Array) -> Array:
        """The parameter for the correlation at a lag of one of the user's units."""
        if self.kind == "cs":
            return jnp.log1p(self.longest * rho / (1 - rho))
        return jnp.arctanh(rho) if self.kind == "ar1" else logit(jnp.maximum(rho**self.step, 1e-300))

    def first_kappa(self) -> Array:
        """A start: a mild positive correlation."""
        return jnp.log1p(self.longest / 9) if self.kind == "cs" else jnp.asarray(0.2)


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


def make_filter(correlation: Correlation, present: Array, kappa: Array) -> Autoregression | Exchangeable:
    """The filter for the rows that are `present`, at the parameter κ."""
    link, rho = jnp.asarray(correlation.link), correlation.rho(kappa)
    if correlation.kind == "cs":
        present = present.astype(float)
        size = jnp.maximum(gather(scatter(present, link, len(link)), link), 1)
        return Exchangeable(link, present, size, 1 - rho, 1 + (size - 1) * rho)

    def skip_absent(_: int, link: Array) -> Array:
        return jnp.where(gather(present, link), link, gather(link, link))

    link = lax.fori_loop(0, correlation.depth, skip_absent, link)
    follows = present & gather(present, link) & (link != jnp.arange(len(link)))
    lag = jnp.where(follows, correlation.time - gather(jnp.asarray(correlation.time), link), 1.0)
    # At exactly zero, the second derivative of a power would be computed as 0 × ∞.
    rho += 1e-60 * (rho == 0)
    carry = follows * (rho**lag if correlation.kind == "ar1" else jnp.exp(lag * jax.nn.log_sigmoid(kappa)))
    return Autoregression(link, carry, jnp.sqrt((1 - carry) * (1 + carry)), correlation.depth)
