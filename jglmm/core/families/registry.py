"""The built-in response distributions."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jglmm.core.families.distribution import Distribution
from jglmm.core.families.links import LINKS, check_link, softplus
from jglmm.core.numerics.special import log_gamma, log_rising_ratio
from jglmm.errors import InputError


class Gaussian(Distribution):
    """Variance σ² / weight."""

    @property
    def linear(self) -> bool:
        return self.link == "identity"

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        return -0.5 * (y - self.transform.mean(eta)) ** 2 / dispersion

    def normaliser(self, y: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        used = weights > 0
        return 0.5 * used * (jnp.log(jnp.where(used, weights, 1.0)) - jnp.log(2 * math.pi * dispersion))

    def variance(self, mean: Array, dispersion: Array) -> Array:
        return 0 * mean + dispersion

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        spread = jnp.sqrt(dispersion / jnp.where(weights > 0, weights, 1.0))
        return mean + spread * jax.random.normal(key, mean.shape)

    def first_dispersion(self, y: Array, eta: Array, weights: Array) -> Array:
        return weights @ (y - self.transform.mean(eta)) ** 2 / jnp.count_nonzero(weights)


class Binomial(Distribution):
    """y successes in `trials`."""

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        size = 1.0 if trials is None else trials
        if self.link == "logit":
            return y * eta - size * softplus(eta)
        return y * self.transform.log_mean(eta) + (size - y) * self.transform.log_complement(eta)

    def normaliser(self, y: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        if trials is None:
            return jnp.zeros_like(y)
        return weights * (jnp.array([1.0, -1.0, -1.0]) @ log_gamma(jnp.stack([trials, y, trials - y]) + 1))

    def variance(self, mean: Array, dispersion: Array) -> Array:
        return mean * (1 - mean)

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        """By inversion where all trials are few, which is many times faster than JAX's sampler."""
        size = jnp.ones_like(mean) if trials is None else trials

        def by_inversion() -> Array:
            rare = jnp.minimum(mean, 1 - mean)

            def step(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                count, left, mass = state
                return (
                    count + (left > mass) * (k < size),
                    left - mass,
                    mass * (size - k) / (k + 1) * rare / (1 - rare),
                )

            state = (jnp.zeros_like(mean), jax.random.uniform(key, mean.shape), (1 - rare) ** size)
            count = lax.fori_loop(0, size.max().astype(int), step, state)[0]
            return jnp.where(mean > 0.5, size - count, count) + 0 * mean

        return lax.cond(size.max() <= 200, by_inversion, lambda: jax.random.binomial(key, size, mean))


class Poisson(Distribution):
    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        return y * self.transform.log_mean(eta) - self.transform.mean(eta)

    def normaliser(self, y: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        return -weights * log_gamma(y + 1)

    def variance(self, mean: Array, dispersion: Array) -> Array:
        return mean

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        return _poisson(key, mean)


def _poisson(key: Array, mean: Array) -> Array:
    """JAX samples in 32 bits, which distorts large means; those are drawn by Cornish-Fisher expansion."""
    large = mean > 1e4
    exact_key, normal_key = jax.random.split(key)
    z = jax.random.normal(normal_key, mean.shape)
    expansion = jnp.round(mean + jnp.sqrt(mean) * z + (z * z - 1) / 6)
    return jnp.where(large, expansion, jax.random.poisson(exact_key, jnp.where(large, 1.0, mean)))


class Gamma(Distribution):
    """Variance φμ². The exponential family is this one with φ held at 1."""

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        # Written so, the kernel and its derivatives share one exponential.
        ratio = y * jnp.exp(-eta) if self.link == "log" else y / self.transform.mean(eta)
        return -(ratio + self.transform.log_mean(eta)) / dispersion

    def normaliser(self, y: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        shape = 1 / dispersion
        return weights * (shape * jnp.log(shape) - log_gamma(shape) + (shape - 1) * jnp.log(y))

    def variance(self, mean: Array, dispersion: Array) -> Array:
        return dispersion * mean**2

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        return mean * dispersion * jax.random.gamma(key, 1 / dispersion, mean.shape)

    def first_dispersion(self, y: Array, eta: Array, weights: Array) -> Array:
        return jnp.minimum(
            jnp.average((jnp.log(y) - self.transform.log_mean(eta)) ** 2, weights=weights), 2.0
        )


class NegativeBinomial(Poisson):
    """Variance μ + μ²/θ."""

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        return y * self.transform.log_mean(eta) - (y + dispersion) * jnp.log1p(
            self.transform.mean(eta) / dispersion
        )

    def normaliser(self, y: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        return weights * (log_rising_ratio(dispersion, y) - log_gamma(y + 1))

    def variance(self, mean: Array, dispersion: Array) -> Array:
        return mean + mean**2 / dispersion

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        rate_key, count_key = jax.random.split(key)
        return _poisson(count_key, mean / dispersion * jax.random.gamma(rate_key, dispersion, mean.shape))

    def first_dispersion(self, y: Array, eta: Array, weights: Array) -> Array:
        return jnp.asarray(2.0)


class GeneralisedPoisson(Poisson):
    """Consul's distribution with variance φ²μ. Below φ = 1 its support ends where μ + (φ - 1) y does."""

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        mean = self.transform.mean(eta)
        return (
            self.transform.log_mean(eta) + (y - 1) * jnp.log(mean + (dispersion - 1) * y) - mean / dispersion
        )

    def normaliser(self, y: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        return -weights * (y * (jnp.log(dispersion) + 1 - 1 / dispersion) + log_gamma(y + 1))

    def variance(self, mean: Array, dispersion: Array) -> Array:
        return dispersion**2 * mean

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        """By inversion, walking up from eight standard deviations below the mean."""
        eta, spread = self.transform.predictor(mean), dispersion * jnp.sqrt(mean)
        last = mean + 40 * (spread + dispersion**2)

        def mass(y: Array) -> Array:
            return jnp.exp(
                self.kernel(y, eta, dispersion, None) + self.normaliser(y, dispersion, None, jnp.ones(()))
            )

        def going(state: tuple[Array, Array]) -> Array:
            y, left = state
            return (left > 0) & (y < last) & (mean + (dispersion - 1) * (y + 1) > 0)

        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            y = state[0] + going(state)
            return y, jnp.where(going(state), state[1] - mass(y), state[1])

        first = jnp.maximum(jnp.floor(mean - 8 * spread), 0)
        state = (first, jax.random.uniform(key, mean.shape) - mass(first))
        return lax.while_loop(lambda state: going(state).any(), step, state)[0]

    def first_dispersion(self, y: Array, eta: Array, weights: Array) -> Array:
        mean = self.transform.mean(eta)
        return jnp.maximum(jnp.average((y - mean) ** 2 / (mean + y), weights=weights) ** 0.5, 1.1)


class Beta(Distribution):
    """Shapes μφ and (1 - μ)φ."""

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        first, second = jnp.exp(self.transform.log_mean(eta)), jnp.exp(self.transform.log_complement(eta))
        linear = first * jnp.log(y) + second * jnp.log1p(-y)
        return dispersion * linear - log_gamma(first * dispersion) - log_gamma(second * dispersion)

    def normaliser(self, y: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        return weights * (log_gamma(dispersion) - jnp.log(y * (1 - y)))

    def variance(self, mean: Array, dispersion: Array) -> Array:
        return mean * (1 - mean) / (1 + dispersion)

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        # A draw can round to 0 or 1, where the density is not defined.
        return jnp.clip(jax.random.beta(key, mean * dispersion, (1 - mean) * dispersion), 1e-300, 1 - 2**-53)

    def first_dispersion(self, y: Array, eta: Array, weights: Array) -> Array:
        mean = self.transform.mean(eta)
        return jnp.maximum((weights @ (mean * (1 - mean))) / (weights @ (y - mean) ** 2), 1.0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Quasi(Distribution):
    """The mean and φ times the variance of a `base` family. The kernel is Wedderburn's quasi-likelihood."""

    base: type[Distribution] = dataclasses.field(repr=False)

    @property
    def quasi(self) -> bool:
        return True

    @property
    def _base(self) -> Distribution:
        return self.base(name=self.name, link=self.link, support=self.support)

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        return self._base.kernel(y, eta, dispersion, trials) / dispersion

    def normaliser(self, y: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        return jnp.full_like(y, jnp.nan)

    def variance(self, mean: Array, dispersion: Array) -> Array:
        unit = self._base.variance(mean, dispersion)
        assert unit is not None
        return dispersion * unit

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        raise InputError(
            f"The {self.name} family has a mean and a variance but no distribution, so it cannot be "
            "simulated. Use negbin or genpoisson for counts, or a random intercept for each row."
        )


FAMILIES: dict[str, Distribution] = {
    family.name: family
    for family in (
        Gaussian(name="gaussian", link="identity", support="real", has_dispersion=True),
        Binomial(name="binomial", link="logit", support="binomial"),
        Poisson(name="poisson", link="log", support="count"),
        Gamma(name="gamma", link="log", support="positive", has_dispersion=True),
        Gamma(name="exponential", link="log", support="positive"),
        NegativeBinomial(name="negbin", link="log", support="count", has_dispersion=True),
        # Below φ = 1/2 the truncated probabilities no longer sum to nearly one.
        GeneralisedPoisson(
            name="genpoisson", link="log", support="count", has_dispersion=True, least_dispersion=0.5
        ),
        Beta(name="beta", link="logit", support="unit", has_dispersion=True),
        Quasi(name="quasipoisson", link="log", support="count", has_dispersion=True, base=Poisson),
        Quasi(name="quasibinomial", link="logit", support="binomial", has_dispersion=True, base=Binomial),
    )
}


# What a family without a dispersion becomes when it is given one.
FREED = {"poisson": "quasipoisson", "binomial": "quasibinomial", "exponential": "gamma"}


def resolve(family: str | Distribution, link: str | None = None) -> Distribution:
    """The distribution for the user's `family` and `link`."""
    found = FAMILIES.get(family.lower()) if isinstance(family, str) else family
    if not isinstance(found, Distribution):
        raise InputError(
            f"Unknown family {family!r}. Choose one of {', '.join(FAMILIES)}, or a jglmm.Family."
        )
    if link is None:
        return found
    check_link(link)
    if LINKS[link].reach == "unit" and found.support in ("count", "positive"):
        raise InputError(
            f"The {link} link keeps the mean below 1, which does not suit the {found.name} family. "
            "Choose log, identity, inverse or sqrt."
        )
    return dataclasses.replace(found, link=link)
