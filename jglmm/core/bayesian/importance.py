"""Importance sampling with scrambled Sobol points, from the Laplace fit with its tails made heavy."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from jglmm.core.bayesian import kernels
from jglmm.core.bayesian.approximation import Approximation, Mode, Points, lower_root
from jglmm.core.bayesian.target import Target

# Independent scrambles, whose spread gives the error.
_BATCHES = 16
DRAWS, FEWEST_DRAWS = 1 << 16, 1 << 10
_PILOT, _MOST_EVALUATIONS = 1 << 12, 2e9


def uniforms(count: int, size: int, generator: np.random.Generator) -> np.ndarray:
    """At least `count` points of a scrambled Sobol sequence, strictly inside the unit cube."""
    from scipy.stats import qmc

    sequence = qmc.Sobol(size, bits=30, seed=generator)
    return sequence.random_base2((count - 1).bit_length()) + 2.0**-31


def affordable_draws(target: Target) -> int:
    """`DRAWS`, or fewer where the rows are so many that the density is dear and nearly normal."""
    return min(DRAWS, max(_PILOT, 1 << int(_MOST_EVALUATIONS / len(target.y)).bit_length() - 1))


def _draw(
    target: Target, centre: np.ndarray, root: np.ndarray, count: int, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Points centre + root sinh(cu) / c for standard normal u, and their log weights over `count`.

    These tails outlast any exponential one. With c of the order of size^(-1/4), what they cost where the
    density is normal does not grow with the dimension.
    """
    u, c = ndtri(uniforms(count, target.size, generator)), 0.6 / target.size**0.25
    x = centre + np.sinh(c * u) / c @ root.T
    log_proposal = -(0.5 * u**2 + np.log(np.cosh(c * u)) + 0.5 * math.log(2 * math.pi)).sum(axis=1)
    log_proposal -= np.linalg.slogdet(root)[1]
    return x, kernels.log_densities(target, x) - log_proposal - math.log(len(x))


def draws_around(target: Target, mean: np.ndarray, root: np.ndarray, seed: int) -> Points:
    """One long sequence, spread widely: quantiles depend on the tails, and need no error estimate."""
    root = root * (1 + 0.9 / math.sqrt(target.size))
    count = min(affordable_draws(target), DRAWS >> max(3 - target.size, 0))
    return Points.weighted(*_draw(target, mean, root, count, np.random.default_rng(seed)))


def pareto_shape(weights: np.ndarray) -> float:
    """The shape k of a generalised Pareto fit to the largest weights, by Zhang and Stephens's estimator.

    The weights have a finite variance if k < 0.5.
    """
    ordered = np.sort(weights)[-int(min(0.2 * len(weights), 3 * math.sqrt(len(weights)))) - 1 :]
    excess = (ordered[1:] - ordered[0]) / ordered[-1]
    count = len(excess)
    if count < 20 or excess[count // 4] <= 0:
        return math.inf
    grid = 30 + math.isqrt(count)
    rates = 1 / excess[-1] + (1 - np.sqrt(grid / (np.arange(grid) + 0.5))) / (3 * excess[count // 4])
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    profile = count * (np.log(-rates / shapes) - shapes - 1)
    return float(np.log1p(-np.average(rates, weights=np.exp(profile - profile.max())) * excess).mean())


@dataclass(frozen=True, eq=False)
class Sampled(Approximation):
    """An `Approximation` by weighted draws. `batch_means` holds the mean of x in each scramble."""

    points: Points
    batch_means: np.ndarray

    def moments(self, link: str, rows: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        return self.points.moments(link, rows, shifts)

    def quantiles(self, rows: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        return self.points.quantiles(rows, probabilities)

    def errors(self, rows: np.ndarray) -> np.ndarray:
        """The Monte Carlo standard error of the mean of each of rows @ x."""
        return (self.batch_means @ rows.T).std(axis=0, ddof=1) / math.sqrt(len(self.batch_means))


def sample(target: Target, mode: Mode, draws: int, seed: int, advance: Callable[[int], object]) -> Sampled:
    """Two short runs move the proposal from the Laplace fit to the moments; the main run is independent.

    `advance` is told of each batch's share of the draws.
    """
    generator, centre, root = np.random.default_rng(seed), mode.x, mode.root
    for _ in range(2):
        pilot = Points.weighted(*_draw(target, centre, root, max(draws // 8, FEWEST_DRAWS), generator))
        mean, cov = pilot.mean_and_cov()
        # The pilot's moments are noisy, so they count for as much as its effective size allows.
        trust = 1 / (1 + 10 * target.size * (pilot.weights @ pilot.weights))
        blended = lower_root(trust * cov + (1 - trust) * root @ root.T)
        if blended is not None:
            centre, root = centre + trust * (mean - centre), blended
    # Where a dispersion is free, the coefficients spread as it grows, which no covariance foresees.
    batches, root = [], root * (1 + 0.3 / math.sqrt(target.size))
    for _ in range(_BATCHES):
        batches.append(_draw(target, centre, root, -(-draws // _BATCHES), generator))
        advance(draws // _BATCHES)
    x, log_weights = map(np.concatenate, zip(*batches, strict=True))
    points = Points.weighted(x, log_weights - math.log(_BATCHES))
    parts = [Points.weighted(*batch) for batch in batches]
    mean, cov = points.mean_and_cov()
    means = np.array([part.weights @ part.x for part in parts])
    shares = np.exp([part.log_integral - points.log_integral for part in parts])
    spreads = np.append(means.std(axis=0, ddof=1) / np.sqrt(np.diag(cov)), shares.std(ddof=1))
    diagnostics = {
        "integration": "importance",
        "draws": len(x),
        "error": float(spreads.max()) / math.sqrt(_BATCHES),
        "log_marginal_likelihood_error": float(spreads[-1]) / math.sqrt(_BATCHES),
        "effective_draws": float(1 / (points.weights @ points.weights)),
        "pareto_k": pareto_shape(points.weights),
    }
    return Sampled(mean, cov, points.log_integral, diagnostics, points, means)
