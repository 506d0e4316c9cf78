"""Link functions, with the logarithms that likelihoods need in forms that keep their tails."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from jax.scipy import special

from jglmm.errors import InputError

Transform = Callable[[Array], Array]


class Link(NamedTuple):
    """η = predictor(μ) and μ = mean(η); then log μ and log(1 - μ) as functions of η.

    `reach` is the set of means that the link can give: real, positive or unit.
    """

    predictor: Transform
    mean: Transform
    log_mean: Transform
    log_complement: Transform
    reach: str


@jax.custom_jvp
def softplus(eta: Array) -> Array:
    """log(1 + exp(η)), whose derivatives need no logarithm."""
    return jnp.maximum(eta, 0) + jnp.log(1 + jnp.exp(-jnp.abs(eta)))


softplus.defjvps(lambda change, _, eta: change * jax.nn.sigmoid(eta))


def _from_mean(predictor: Transform, mean: Transform, reach: str) -> Link:
    return Link(predictor, mean, lambda eta: jnp.log(mean(eta)), lambda eta: jnp.log1p(-mean(eta)), reach)


def _cloglog_mean(eta: Array) -> Array:
    return -jnp.expm1(-jnp.exp(eta))


LINKS = {
    "identity": _from_mean(lambda mean: mean, lambda eta: eta, "real"),
    "log": Link(jnp.log, jnp.exp, lambda eta: eta, lambda eta: jnp.log(-jnp.expm1(eta)), "positive"),
    "logit": Link(
        special.logit, jax.nn.sigmoid, lambda eta: -softplus(-eta), lambda eta: -softplus(eta), "unit"
    ),
    "probit": Link(special.ndtri, special.ndtr, special.log_ndtr, lambda eta: special.log_ndtr(-eta), "unit"),
    "cloglog": Link(
        lambda mean: jnp.log(-jnp.log1p(-mean)),
        _cloglog_mean,
        lambda eta: jnp.log(_cloglog_mean(eta)),
        lambda eta: -jnp.exp(eta),
        "unit",
    ),
    "inverse": _from_mean(jnp.reciprocal, jnp.reciprocal, "real"),
    "sqrt": _from_mean(jnp.sqrt, jnp.square, "positive"),
}

# The means again in NumPy, for results on the host: each new shape would cost JAX a compilation.
HOST_MEANS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "identity": np.positive,
    "log": np.exp,
    "logit": scipy.special.expit,
    "probit": scipy.special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
    "inverse": np.reciprocal,
    "sqrt": np.square,
}


def check_link(name: object) -> None:
    """Refuse anything but the name of a link."""
    if not isinstance(name, str) or name not in LINKS:
        raise InputError(f"Unknown link {name!r}. Choose one of: {', '.join(LINKS)}.")
