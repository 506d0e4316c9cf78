"""Link functions, with the logarithms that likelihoods need in forms that keep their tails."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from jax.scipy import special

from jglmm.errors import InputError

Transform = Callable[[Array], Array]
OnHost = Callable[[Any], Any]
FUNCTIONS = ("predictor", "mean", "log_mean", "log_complement", "host_predictor", "host_mean", "host_slope")


class Link(NamedTuple):
    """η = predictor(μ) and μ = mean(η); then log μ and log(1 - μ) as functions of η. The first two stand
    again in NumPy, with dμ/dη, for results on the host: each new shape would cost JAX a compilation."""

    predictor: Transform
    mean: Transform
    log_mean: Transform
    log_complement: Transform
    host_predictor: OnHost
    host_mean: OnHost
    host_slope: OnHost
    reach: str  # The means that the link can give: real, positive or unit.
    steep: bool = False  # η is on a logarithmic scale, where a change of a few units is a vast one.
    pole: bool = False  # The mean passes through infinity at η = 0.
    mirrored: bool = False  # η and -η give the same mean.
    latent_variance: float | None = None  # Of the error whose sign gives a binary response.
    # The mean over a normal η of a given centre and variance, where that has a closed form.
    averaged: Callable[[Any, Any], Any] | None = None


@jax.custom_jvp
def softplus(eta: Array) -> Array:
    """log(1 + exp(η)), whose derivatives need no logarithm."""
    return jnp.maximum(eta, 0) + jnp.log(1 + jnp.exp(-jnp.abs(eta)))


softplus.defjvps(lambda change, _, eta: change * jax.nn.sigmoid(eta))


def _from_mean(predictor: Transform, mean: Transform, **rest: Any) -> Link:
    logs = (lambda eta: jnp.log(mean(eta))), (lambda eta: jnp.log1p(-mean(eta)))
    return Link(predictor, mean, *logs, **rest)


def _cloglog_mean(eta: Array) -> Array:
    return -jnp.expm1(-jnp.exp(eta))


LINKS = {
    "identity": _from_mean(
        lambda mean: mean,
        lambda eta: eta,
        host_predictor=np.positive,
        host_mean=np.positive,
        host_slope=np.ones_like,
        reach="real",
        averaged=lambda eta, variance: np.positive(eta),
    ),
    "log": Link(
        predictor=jnp.log,
        mean=jnp.exp,
        log_mean=lambda eta: eta,
        log_complement=lambda eta: jnp.log(-jnp.expm1(eta)),
        host_predictor=np.log,
        host_mean=np.exp,
        host_slope=np.exp,
        reach="positive",
        steep=True,
        averaged=lambda eta, variance: np.exp(eta + variance / 2),
    ),
    "logit": Link(
        predictor=special.logit,
        mean=jax.nn.sigmoid,
        log_mean=lambda eta: -softplus(-eta),
        log_complement=lambda eta: -softplus(eta),
        host_predictor=scipy.special.logit,
        host_mean=scipy.special.expit,
        host_slope=lambda eta: scipy.special.expit(eta) * scipy.special.expit(-eta),
        reach="unit",
        steep=True,
        latent_variance=math.pi**2 / 3,
    ),
    "probit": Link(
        predictor=special.ndtri,
        mean=special.ndtr,
        log_mean=special.log_ndtr,
        log_complement=lambda eta: special.log_ndtr(-eta),
        host_predictor=scipy.special.ndtri,
        host_mean=scipy.special.ndtr,
        host_slope=lambda eta: np.exp(-0.5 * eta**2) / np.sqrt(2 * np.pi),
        reach="unit",
        steep=True,
        latent_variance=1.0,
        averaged=lambda eta, variance: scipy.special.ndtr(eta / np.sqrt(1 + variance)),
    ),
    "cloglog": Link(
        predictor=lambda mean: jnp.log(-jnp.log1p(-mean)),
        mean=_cloglog_mean,
        log_mean=lambda eta: jnp.log(_cloglog_mean(eta)),
        log_complement=lambda eta: -jnp.exp(eta),
        host_predictor=lambda mean: np.log(-np.log1p(-mean)),
        host_mean=lambda eta: -np.expm1(-np.exp(eta)),
        host_slope=lambda eta: np.exp(eta - np.exp(eta)),
        reach="unit",
        steep=True,
        latent_variance=math.pi**2 / 6,
    ),
    "inverse": _from_mean(
        jnp.reciprocal,
        jnp.reciprocal,
        host_predictor=np.reciprocal,
        host_mean=np.reciprocal,
        host_slope=lambda eta: -1 / eta**2,
        reach="real",
        pole=True,
        averaged=lambda eta, variance: np.where(variance > 0, np.nan, np.reciprocal(eta)),
    ),
    "sqrt": _from_mean(
        jnp.sqrt,
        jnp.square,
        host_predictor=np.sqrt,
        host_mean=np.square,
        host_slope=lambda eta: 2 * eta,
        reach="positive",
        mirrored=True,
        averaged=lambda eta, variance: np.square(eta) + variance,
    ),
}


def check_link(name: object) -> None:
    """Refuse anything but the name of a link."""
    if not isinstance(name, str) or name not in LINKS:
        raise InputError(f"Unknown link {name!r}. Choose one of: {', '.join(LINKS)}.")
