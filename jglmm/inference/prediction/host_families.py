"""The distribution of a response given its linear predictor, on the host."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import special

from jglmm.core.families.distribution import Distribution
from jglmm.core.families.links import HOST_MEANS
from jglmm.core.runtime.programs import run
from jglmm.specification.model import Model

# Draws are made in blocks of this size, so that one compiled program serves a family.
BLOCK = 16_384
# These stand in for a mean of zero and for one without bound.
_TINY, HUGE = 1e-100, 1e100

PREDICTORS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "identity": np.positive,
    "log": np.log,
    "logit": special.logit,
    "probit": special.ndtri,
    "cloglog": lambda mean: np.log(-np.log1p(-mean)),
    "inverse": np.reciprocal,
    "sqrt": np.sqrt,
}
# dμ/dη.
SLOPES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "identity": np.ones_like,
    "log": np.exp,
    "logit": lambda eta: special.expit(eta) * special.expit(-eta),
    "probit": lambda eta: np.exp(-0.5 * eta**2) / np.sqrt(2 * np.pi),
    "cloglog": lambda eta: np.exp(eta - np.exp(eta)),
    "inverse": lambda eta: -1 / eta**2,
    "sqrt": lambda eta: 2 * eta,
}

# P(Y ≤ y) from y, the mean, the dispersion and the row's size: its trials, or its Gaussian precision.
# For counts, each is continuous in y above -1.
_CUMULATIVE: dict[str, Callable[..., np.ndarray]] = {
    "gaussian": lambda y, mean, phi, size: special.ndtr((y - mean) * np.sqrt(size / phi)),
    "binomial": lambda y, mean, phi, size: np.where(y < size, special.betainc(size - y, y + 1, 1 - mean), 1),
    "poisson": lambda y, mean, phi, size: special.gammaincc(y + 1, mean),
    "gamma": lambda y, mean, phi, size: special.gammainc(1 / phi, y / (mean * phi)),
    "exponential": lambda y, mean, phi, size: -np.expm1(-y / mean),
    "negbin": lambda y, mean, phi, size: special.betainc(phi, y + 1, phi / (phi + mean)),
    "beta": lambda y, mean, phi, size: special.betainc(mean * phi, (1 - mean) * phi, y),
}


def is_discrete(family: Distribution) -> bool:
    return family.support in ("count", "binomial")


def has_precisions(family: Distribution) -> bool:
    """Whether weights change a row's distribution; for other families they only repeat the row."""
    return family.name == "gaussian"


def fitted_sizes(model: Model) -> np.ndarray:
    """Each fitted row's trials, or its Gaussian precision; 1 for other families."""
    sizes = model.frame.weights if has_precisions(model.distribution) else model.frame.trials
    return np.ones(model.rows) if sizes is None else sizes


def has_cumulative(family: Distribution) -> bool:
    """Whether `cumulative` knows the family; the others can only be drawn from."""
    return family.name in _CUMULATIVE


def cumulative(family: Distribution, y: Any, mean: Any, dispersion: Any, size: Any) -> np.ndarray:
    """P(Y ≤ y); a binomial y counts successes."""
    with np.errstate(over="ignore"):
        values = _CUMULATIVE[family.name](y, mean, dispersion, size)
    return np.where(y > -1, values, 0.0) if is_discrete(family) else values


def possible_mean(family: Distribution, eta: np.ndarray) -> np.ndarray:
    """The mean at η, held at the edge of the family's range where the link would take it outside."""
    if family.support != "real" and family.link == "inverse":
        eta = np.maximum(eta, _TINY)
    with np.errstate(over="ignore", divide="ignore"):
        mean = HOST_MEANS[family.link](eta)
    if family.support == "real":
        return mean
    return np.clip(mean, _TINY, HUGE if family.support in ("count", "positive") else 1 - 2**-53)


def _draw(family: Distribution, seed: Any, mean: Any, dispersion: Any, size: Any) -> Any:
    trials = size if family.support == "binomial" else None
    return family.draw(jax.random.key(seed), mean, dispersion, trials, size).astype(float)


def draw(
    family: Distribution, generator: np.random.Generator, mean: np.ndarray, dispersion: Any, size: Any
) -> np.ndarray:
    """A response for each mean; a binomial one counts successes."""
    means, sizes = mean.ravel(), np.broadcast_to(size, mean.shape).ravel()
    values, dispersions = np.empty(mean.size), np.broadcast_to(dispersion, mean.shape).ravel()
    for start in range(0, mean.size, BLOCK):
        at, seed = slice(start, start + BLOCK), generator.integers(2**63)
        own = np.resize(dispersions[at], BLOCK) if np.ndim(dispersion) else np.float64(dispersion)
        block = np.resize(means[at], BLOCK), own, np.resize(sizes[at], BLOCK)
        values[at] = run(_draw, seed, *block, fixed=(family,))[: len(means[at])]
    return values.reshape(mean.shape)
