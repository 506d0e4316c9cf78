"""Whether two responses' residuals correlate within a row, which the correlation test assumes they do not.

Each response is cleared of its X and Z, taken as fixed. What is left holds none of the random effects, so
the check does not depend on how those correlate.
"""

import itertools
import math
from collections.abc import Iterator, Mapping

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsmr
from scipy.special import ndtr

from jglmm.core.runtime.programs import engine_settings
from jglmm.inference.fitted import Fitted
from jglmm.inference.prediction.predictors import random_matrix

# The chance of a false warning, over all pairs.
_LEVEL = 0.01
_MOST_NAMED = 5
_PROBED_ROWS, _MOST_PROBES, _MOST_STEPS = 4000, 24, 300


def _scales(fit: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """The Pearson residuals, and their derivatives in η up to sign. A family without a variance has 1."""
    frame, family = fit.model.frame, fit.model.distribution
    assert frame.y is not None
    trials = 1.0 if frame.trials is None else frame.trials
    with engine_settings(), np.errstate(all="ignore"):
        mean, slope = family.transform.host_mean(fit.eta), family.transform.host_slope(fit.eta)
        variance = family.row_variance(mean, np.asarray(fit.row_dispersion), trials)
        weights = 1.0 if frame.weights is None else frame.weights
        scale = np.sqrt(weights / (1.0 / trials if variance is None else np.asarray(variance)))
        both = scale * np.stack([frame.y / trials - mean, slope])
    residuals, slopes = np.where(np.isfinite(both).all(axis=0), both, 0.0)
    return residuals, slopes


def _by_level(Z: np.ndarray, codes: np.ndarray) -> Iterator[sparse.csr_array]:
    """A factor's columns, made orthonormal within each level."""
    done: list[np.ndarray] = []
    for column in Z.T:
        floor = 1e-20 * np.bincount(codes, column**2)
        for other in done:
            column = column - other * np.bincount(codes, other * column)[codes]
        squares = np.bincount(codes, column**2)
        done.append(column / np.sqrt(np.where(squares > floor, squares, np.inf))[codes])
        yield sparse.csr_array((done[-1], codes, np.arange(len(codes) + 1)))


class Within:
    """One response's residuals within its groups.

    rows: the positions in the user's table.
    freedom: one minus each row's leverage, from random signs.
    """

    def __init__(self, fit: Fitted) -> None:
        frame, (residuals, slopes) = fit.model.frame, _scales(fit)
        own, count = fit.model.own_rows(fit.model.effect_names), len(residuals)
        factors = [_by_level(random_matrix(own, f) * slopes[:, None], own.codes[f]) for f in own.codes]
        Z, X = sparse.hstack([*itertools.chain(*factors)], "csr"), frame.whitened_columns() * slopes
        X, transposed = X / np.linalg.norm(slopes), Z.T
        self._design = LinearOperator(
            (count, len(X) + Z.shape[1]),
            lambda coef: coef[: len(X)] @ X + Z @ coef[len(X) :],
            lambda values: np.append(X @ values, transposed @ values),
            dtype=float,
        )
        self.rows = np.arange(count) if frame.rows is None else frame.rows
        self.residuals = self.cleared(residuals)
        probes = min(1 + _PROBED_ROWS // count, _MOST_PROBES)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (probes, count))
        self.freedom = np.mean([self.cleared(probe) ** 2 for probe in signs], axis=0)

    def cleared(self, values: np.ndarray) -> np.ndarray:
        """What least squares on X and Z leaves of them."""
        return values - self._design @ lsmr(self._design, values, atol=1e-8, maxiter=_MOST_STEPS)[0]


def correlation(first: Within, second: Within) -> tuple[float, float]:
    """The correlation over the shared rows, and its p-value; NaN and 1 where the data cannot tell.

    Given the second response, the sum of products is a linear function of the first one's errors. Its
    variance is a sandwich, so rows that are noisy on both responses do not pass for a correlation.
    """
    _, here, there = np.intersect1d(first.rows, second.rows, assume_unique=True, return_indices=True)
    if min(first.freedom[here].sum(), second.freedom[there].sum()) < 2:
        return math.nan, 1.0
    own, other = first.residuals, np.zeros(len(first.rows))
    other[here] = second.residuals[there]
    squares = first.cleared(other) ** 2
    if squares.sum() <= 1e-8 * (other @ other) or not (spread := squares @ own**2):
        return math.nan, 1.0
    variance, product = spread * squares.sum() / (squares @ first.freedom), own @ other
    size = np.linalg.norm(own[here]) * np.linalg.norm(other)
    return float(product / size), float(2 * ndtr(-abs(product) / math.sqrt(variance)))


def residual_warning(fits: Mapping[str, Fitted]) -> str | None:
    """What to say of the separate fits of some responses, if their residuals correlate."""
    sound = {name: fit for name, fit in fits.items() if fit.converged and fit.model.frame.groups}
    within = {name: Within(fit) for name, fit in sound.items()}
    found = {
        f"{a} and {b}": correlation(within[a], within[b])
        for a, b in itertools.combinations(sound, 2)
        if sound[a].model.frame.groups.keys() & sound[b].model.frame.groups.keys()
    }
    named = [f"{pair} (r = {r:.2g})" for pair, (r, p) in found.items() if p * len(found) < _LEVEL]
    if not named:
        return None
    more = f", and {len(named) - _MOST_NAMED} more pairs" * (len(named) > _MOST_NAMED)
    return (
        f"The residuals correlate within rows: {', '.join(named[:_MOST_NAMED])}{more}. The test assumes that "
        "they do not, and takes this for a correlation of the random effects, most of all in small groups. "
        "With Gaussian responses, allow for it by correlation='responses'."
    )
