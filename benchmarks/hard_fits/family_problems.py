"""400 problems with zeros, ratings and shapes, on the designs of `problems`. Many lie at the edge of their
family: no inflation or no zeros, no over-dispersion, Gaussian tails, a power near 1 or 2, a rare category."""

import numpy as np
from scipy import special, stats

from benchmarks.hard_fits.problems import Columns, Kind, Problem, draw
from benchmarks.workloads import tweedie

COUNTS = {
    Kind("poisson", "log", "intercept", zero="~ 1"): 25,
    Kind("poisson", "log", "slope", zero="~ z"): 20,
    Kind("poisson", "log", "intercept", zero="~ 1 + (1 | g)"): 25,
    Kind("negbin", "log", "intercept", zero="~ 1"): 25,
    Kind("negbin", "log", "crossed", zero="~ z"): 20,
    Kind("truncated_poisson", "log", "intercept", zero="~ z"): 20,
    Kind("truncated_negbin", "log", "intercept", zero="~ 1 + (1 | g)"): 20,
    Kind("truncated_poisson", "log", "slope"): 15,
    Kind("truncated_negbin", "log", "intercept"): 20,
    Kind("nbinom1", "log", "intercept"): 30,
    Kind("betabinomial", "logit", "intercept", trials=True): 30,
    Kind("tweedie", "log", "intercept"): 30,
    Kind("tweedie", "log", "slope"): 15,
    Kind("student", "identity", "intercept"): 30,
    Kind("student", "identity", "nested"): 15,
    Kind("ordinal", "logit", "intercept"): 25,
    Kind("ordinal", "logit", "slope"): 15,
    Kind("ordinal", "probit", "crossed"): 20,
}
_LISTED = [kind for kind, count in COUNTS.items() for _ in range(count)]
KINDS = [_LISTED[place] for place in np.random.default_rng(0).permutation(len(_LISTED))]


def _counts(rng: np.random.Generator, family: str, eta: np.ndarray) -> np.ndarray:
    mean = np.exp(np.minimum(rng.choice([-1, 0.5, 2, 5]) + eta, 12))
    law = stats.poisson(mean)
    if "poisson" not in family:
        size = mean / rng.choice([1e-6, 0.5, 5]) if family == "nbinom1" else rng.choice([0.3, 2, 30, 1e7])
        law = stats.nbinom(size, size / (size + mean))
    least = law.cdf(0) if family.startswith("truncated") else 0.0
    y = law.ppf(np.minimum(rng.uniform(least, 1, len(eta)), 1 - 1e-12))
    return np.maximum(y, family.startswith("truncated"))


def _structural(rng: np.random.Generator, kind: Kind, columns: Columns) -> np.ndarray:
    """Which rows are zeros whatever their mean: none, a few, a quarter or most."""
    logit = rng.choice([-np.inf, -3, -1, 1]) + ("z" in kind.zero) * columns["z"]
    if "|" in kind.zero:
        logit += rng.choice([0, 0.5, 2]) * rng.normal(size=columns["g"].max() + 1)[columns["g"]]
    return rng.logistic(size=len(logit)) < logit


def _ratings(rng: np.random.Generator, link: str, eta: np.ndarray) -> np.ndarray:
    """Three to seven categories, of like sizes or with some so rare that they go unused."""
    latent = eta + (rng.logistic if link == "logit" else rng.normal)(size=len(eta))
    shares = rng.dirichlet(np.full(rng.choice([3, 5, 7]), rng.choice([0.6, 10])))
    return 1 + np.digitize(latent, np.quantile(latent, np.minimum(np.cumsum(shares)[:-1], 1)))


def _response(rng: np.random.Generator, kind: Kind, eta: np.ndarray, columns: Columns) -> Columns:
    match kind.family:
        case "ordinal":
            y = _ratings(rng, kind.link, eta)
        case "student":
            y = (eta + rng.standard_t(rng.choice([1.5, 3, 10, 1e9]), len(eta))) * rng.choice(
                [1, 1, 1e-3, 1e4]
            )
        case "tweedie":
            mean, power = np.exp(rng.choice([-1, 1]) + eta), rng.choice([1.02, 1.3, 1.6, 1.98])
            y = tweedie(rng, mean, rng.choice([0.2, 1, 4]), power) * rng.choice([1, 1, 1e3])
        case "betabinomial":
            mean, precision = special.expit(eta + rng.choice([0, -2.5])), rng.choice([0.5, 5, 100, 1e9])
            trials = rng.integers(1, rng.choice([4, 30, 1000]), len(eta))
            y = rng.binomial(trials, rng.beta(mean * precision, (1 - mean) * precision + 1e-12))
            return {"y": y, "failures": trials - y}
        case family:
            y = _counts(rng, family, eta)
    return {"y": y * ~_structural(rng, kind, columns) if kind.zero else y}


def problem(number: int) -> Problem:
    """Numbers from 400 on give further problems of the same kinds."""
    return draw(np.random.default_rng([2, number]), KINDS[number % len(KINDS)], _response)
