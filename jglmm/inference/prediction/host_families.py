"""The distribution of a response given its linear predictor, on the host."""

from typing import Any

import jax
import numpy as np
from scipy.special import expit, logit

from jglmm.core.families.distribution import Distribution
from jglmm.core.runtime.programs import run
from jglmm.core.solvers.planning.ordering import bucket
from jglmm.specification.model import Model

# Draws are made in blocks of this size, so that one compiled program serves a family.
BLOCK = 16_384
# These stand in for a mean of zero and for one without bound.
_TINY, HUGE = 1e-100, 1e100


def fitted_sizes(model: Model) -> np.ndarray:
    """Each fitted row's trials, or its Gaussian precision; 1 for other families."""
    sizes = model.precisions if model.distribution.has_precisions else model.frame.trials
    return np.ones(model.rows) if sizes is None else sizes


def cumulative(family: Distribution, y: Any, mean: Any, dispersion: Any, size: Any) -> np.ndarray:
    """P(Y ≤ y); a binomial y counts successes."""
    with np.errstate(over="ignore"):
        values = family.cumulative(y, mean, dispersion, size)
    return np.where(y > -1, values, 0.0) if family.support in ("count", "binomial") else values


def _log_zero(family: Distribution, eta: Any, dispersion: Any, size: Any, given: Any) -> Any:
    return family.given(**given).log_zero(eta, dispersion, size if family.support == "binomial" else None)


def zero_from_density(family: Distribution, eta: np.ndarray, dispersion: Any, size: Any) -> np.ndarray:
    """P(Y = 0) for a family that has no distribution function."""
    count = bucket(len(eta), 1024)
    arguments = jax.tree.map(lambda own: np.resize(own, count), (eta, dispersion, size, family.values or {}))
    return np.exp(run(_log_zero, *arguments, fixed=(family.unbound,))[: len(eta)])


def below(family: Distribution, y: Any, mean: Any, dispersion: Any, size: Any) -> np.ndarray:
    """P(Y < y)."""
    if family.discrete:
        return cumulative(family, y - 1, mean, dispersion, size)
    values = cumulative(family, y, mean, dispersion, size)
    return values - (y == 0) * family.zero_probability(mean, dispersion, size) if family.has_zeros else values


def response_at(family: Distribution, u: np.ndarray, centre: np.ndarray, unit: np.ndarray, size: Any) -> Any:
    """A map from the real line onto the support, with zero near the mean `centre`; counts start at -1."""
    match family.support:
        case "binomial":
            return (size + 1) * expit(u + logit((centre * size + 0.5) / (size + 1))) - 1
        case "count":
            return (centre + 0.5) * np.exp(np.minimum(u, 400)) - 1
        case "positive":
            return centre * np.exp(np.minimum(u, 400))
        case "unit":
            return expit(u + logit(centre))
    return centre + unit * np.sinh(np.clip(u, -400, 400))


def possible_mean(family: Distribution, eta: np.ndarray) -> np.ndarray:
    """The mean at η, held at the edge of the family's range where the link would take it outside."""
    bounded = family.support in ("count", "positive", "binomial", "unit") and "mean" in family.predictors
    if bounded and family.transform.pole:
        eta = np.maximum(eta, _TINY)
    with np.errstate(over="ignore", divide="ignore"):
        mean = family.transform.host_mean(eta)
    if not bounded:
        return mean
    return np.clip(mean, _TINY, HUGE if family.support in ("count", "positive") else 1 - 2**-53)


def _draw(family: Distribution, seed: Any, mean: Any, dispersion: Any, size: Any, given: Any) -> Any:
    trials = size if family.support == "binomial" else None
    return family.given(**given).draw(jax.random.key(seed), mean, dispersion, trials, size).astype(float)


def draw(
    family: Distribution, generator: np.random.Generator, mean: np.ndarray, dispersion: Any, size: Any
) -> np.ndarray:
    """A response for each mean; a binomial one counts successes."""
    means, sizes = mean.ravel(), np.broadcast_to(size, mean.shape).ravel()
    values, dispersions = np.empty(mean.size), np.broadcast_to(dispersion, mean.shape).ravel()
    bound = {name: np.asarray(own, float) for name, own in (family.values or {}).items()}
    bound = {n: np.broadcast_to(own, mean.shape).ravel() if own.ndim else own for n, own in bound.items()}
    for start in range(0, mean.size, BLOCK):
        at, seed = slice(start, start + BLOCK), generator.integers(2**63)
        own = np.resize(dispersions[at], BLOCK) if np.ndim(dispersion) else np.float64(dispersion)
        block = np.resize(means[at], BLOCK), own, np.resize(sizes[at], BLOCK)
        given = {name: np.resize(own[at], BLOCK) if own.ndim else own for name, own in bound.items()}
        values[at] = run(_draw, seed, *block, given, fixed=(family.unbound,))[: len(means[at])]
    return values.reshape(mean.shape)
