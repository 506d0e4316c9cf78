"""The simulated designs of Martinez (2006), chapter 2, and the tallies of its tables.

A study draws all its settings at once, as an array (settings, replicates, rows), so that one batch fits
them. The seeds are fixed, and so every method sees the same responses.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

PRINTED_REPLICATES = 200
SLOPES = (0.1, 1.0, 2.0, 4.0)
VARIANCES = (0.0, 0.01, 0.05, 0.1, 0.5, 1.0, 2.0)
ESTIMATED_VARIANCES = (0.01, 0.05, 0.5, 1.0, 2.0)


class Study(NamedTuple):
    """`formulas` are the models M0, M1, ... that compete, and `settings` the values of β₁ or σ²."""

    data: pd.DataFrame
    formulas: tuple[str, ...]
    settings: tuple[float, ...]
    responses: np.ndarray

    @property
    def batch(self) -> np.ndarray:
        """All responses, for `fit_many`."""
        return self.responses.reshape(-1, len(self.data))


def _table(levels: int, size: int) -> pd.DataFrame:
    """`half` is the thesis's covariate; M2 lets the last quarter of the levels differ from the third."""
    level = np.repeat(np.arange(levels), size)
    return pd.DataFrame(
        {"g": level, "half": 1.0 * (level >= levels / 2), "last": 1.0 * (level >= 0.75 * levels)}
    )


def _draw(
    data: pd.DataFrame, fixed: np.ndarray, variances: Sequence[float], replicates: int, noise: float | None
) -> np.ndarray:
    """Exponential responses, or normal ones with the variance `noise`. `fixed` broadcasts to them."""
    rng, level = np.random.default_rng([len(data), len(variances)]), data["g"].to_numpy()
    effects = rng.normal(size=(len(variances), replicates, level.max() + 1))[..., level]
    eta = fixed + np.sqrt(variances)[:, None, None] * effects
    return rng.exponential(np.exp(eta)) if noise is None else rng.normal(eta, math.sqrt(noise))


def fixed_effects(size: int, replicates: int, noise: float | None = None) -> Study:
    """Tables 2.1 (8 rows a level) and 2.4 (6 rows). M1 is true."""
    data = _table(12, size)
    fixed = 0.5 + np.array(SLOPES)[:, None, None] * data["half"].to_numpy()
    formulas = ("y ~ 1 + (1 | g)", "y ~ half + (1 | g)", "y ~ half + last + (1 | g)")
    return Study(data, formulas, SLOPES, _draw(data, fixed, [0.5] * len(SLOPES), replicates, noise))


def random_effect(size: int, replicates: int, noise: float | None = None) -> Study:
    """Tables 2.2 (8 rows a level) and 2.5 (6 rows). M1 is true unless the variance is zero."""
    data = _table(12, size)
    responses = _draw(data, np.ones(()), VARIANCES, replicates, noise)
    return Study(data, ("y ~ 1", "y ~ 1 + (1 | g)"), VARIANCES, responses)


def estimation(replicates: int) -> Study:
    """Table 2.3, where β = 1. Its text has 4 levels of 10 rows, but its SDs are those of 10 levels of 4."""
    data = _table(10, 4)
    responses = _draw(data, np.ones(()), ESTIMATED_VARIANCES, replicates, None)
    return Study(data, ("y ~ 1 + (1 | g)",), ESTIMATED_VARIANCES, responses)


def shares(study: Study, criteria: Sequence[np.ndarray]) -> np.ndarray:
    """(settings, models): how often each model has the least criterion, given one array a model over the
    `batch`. A model that failed on a replicate is not chosen there."""
    values = np.stack(criteria).reshape(len(criteria), *study.responses.shape[:2])
    chosen = np.where(np.isnan(values), np.inf, values).argmin(axis=0)
    return (chosen[..., None] == np.arange(len(criteria))).mean(axis=1)


def count_gap(share: float, printed: int, replicates: int) -> float:
    """Our share less the printed one, in Monte Carlo errors of that difference."""
    pooled = (share * replicates + printed) / (replicates + PRINTED_REPLICATES)
    error = math.sqrt(pooled * (1 - pooled) * (1 / replicates + 1 / PRINTED_REPLICATES))
    return (share - printed / PRINTED_REPLICATES) / error if error else 0.0


def count_cell(share: float, printed: int, replicates: int) -> str:
    """Our count in 200 with its Monte Carlo error, then the printed one; starred beyond 3 errors."""
    error = PRINTED_REPLICATES * math.sqrt(share * (1 - share) / replicates)
    star = " *" * bool(abs(count_gap(share, printed, replicates)) > 3)
    return f"{PRINTED_REPLICATES * share:.0f} ± {error:.0f} / {printed}{star}"


def mean_cell(values: np.ndarray, printed: tuple[float, float]) -> str:
    """Our mean with its Monte Carlo error and our SD, then the printed mean and SD; starred where the
    means differ by more than 3 errors of their difference."""
    values = values[~np.isnan(values)]
    mean, sd = values.mean(), values.std(ddof=1)
    error = sd / math.sqrt(len(values))
    star = " *" * bool(abs(mean - printed[0]) > 3 * math.hypot(error, sd / math.sqrt(PRINTED_REPLICATES)))
    return f"{mean:.3f} ± {error:.3f} ({sd:.3f}) / {printed[0]:.3f} ({printed[1]:.3f}){star}"
