"""Refitting what the iterative solver fitted, until its noise no longer decides a comparison or a limit."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jglmm.errors import ConvergenceWarning, warn
from jglmm.inference.fitted import Fitted, once_a_fit
from jglmm.inference.testing import nesting
from jglmm.inference.uncertainty import probes
from jglmm.models.estimation import fit_model
from jglmm.specification.options import settings_like

# The levels at which a test is usually read.
_LEVELS = (0.1, 0.05, 0.01, 0.001)
# A decision is clear if so many errors cannot change it; the errors are themselves rough.
_CLEAR = 4.0
# An error in twice a log-likelihood that no reader would mind.
_NEGLIGIBLE = 0.02
_TOO_FEW = f"Fewer than {probes.ROUNDS[0]} of {probes.ROUNDS[-1]} refits with other probes succeeded"


def _refit(fit: Fitted) -> Fitted:
    return fit_model(fit.model, *settings_like(fit.model, fit.method))


def _is_noisy(fit: Fitted) -> bool:
    return probes.is_probed(fit) and fit.converged and fit.method.maximises


@once_a_fit
def _exact_refit(fit: Fitted) -> Fitted | None:
    twin = probes.exact_twin(fit) if _is_noisy(fit) else None
    return found if twin is not None and (found := _refit(twin)).converged else None


class Settled(NamedTuple):
    """Fits with their best log-likelihoods, and the Monte Carlo error of each difference of two."""

    fits: list[Fitted]
    errors: np.ndarray


def _unclear(fits: Sequence[Fitted], gains: np.ndarray, errors: np.ndarray, criteria: bool) -> list[str]:
    """The decisions that the errors could change. `gains[i, j]` is the log-likelihood of j less that of i."""
    found = []
    for (i, small), (j, large) in itertools.combinations(enumerate(fits), 2):
        statistic, error, df = 2 * gains[i, j], 2 * errors[i, j], large.n_params - small.n_params
        if not (error > _NEGLIGIBLE and (_is_noisy(small) or _is_noisy(large))):
            continue
        low, high, names = statistic - _CLEAR * error, statistic + _CLEAR * error, []
        if (
            j == i + 1
            and df
            and (null := nesting.null_distribution(small.model, large.model, df)) is not None
        ):
            most, least = (null.p_value(max(end, 0.0)) for end in (low, high))
            names += ["the test"] * any(least < level < most for level in _LEVELS)
        penalties = {"AIC": 2 * df, "BIC": math.log(large.nobs) * df}
        names += [name for name, penalty in penalties.items() if criteria and low < penalty < high]
        if names:
            found.append(
                f"{' and '.join(names)} of {large.formula} against {small.formula} (+/- {error:.2g})"
            )
    return found


def settle(given: Sequence[Fitted], criteria: bool) -> Settled:
    """For the tests of each fit against the one before, and for the order of all by their `criteria`.

    The refits share their seeds, so models with the same random terms have the same probes and nearly the
    same noise. The spread of a difference over the refits shows how much of it cancels.
    """
    fits = [_exact_refit(fit) or fit for fit in given]
    own, first = np.array([[fit.estimates.error, fit.loglik] for fit in fits]).T
    errors, seed = np.hypot(own[:, None], own), fits[0].model.seed
    if not (unclear := _unclear(fits, first - first[:, None], errors, criteria)):
        return Settled(fits, errors)

    def draw(index: int) -> np.ndarray | None:
        """The gains, and below them the log-likelihoods."""
        values = first.copy()
        for place in np.flatnonzero([*map(_is_noisy, fits)]):
            if not (refit := _refit(probes.reseeded(fits[place], index, seed))).converged:
                return None
            values[place] = refit.loglik
        return np.vstack([values - values[:, None], values])

    mean = probes.average(draw, lambda mean: not _unclear(fits, *mean, criteria))
    if mean is None:
        warn(
            f"{_TOO_FEW}, so the iterative solver's Monte Carlo error could change {'; '.join(unclear)}. "
            f"{probes.CURE}",
            ConvergenceWarning,
        )
        return Settled(fits, errors)
    if unclear := _unclear(fits, *mean, criteria):
        warn(
            f"The iterative solver's Monte Carlo error could change {'; '.join(unclear)}. {probes.CURE}",
            ConvergenceWarning,
        )
    kept = np.where([*map(_is_noisy, fits)], 0.0, own)
    best = [
        dataclasses.replace(fit, estimates=dataclasses.replace(fit.estimates, loglik=value, error=error))
        if _is_noisy(fit)
        else fit
        for fit, value, error in zip(fits, mean.value[-1], np.hypot(mean.error[-1], kept), strict=True)
    ]
    return Settled(best, np.hypot(mean.error[:-1], np.hypot(kept[:, None], kept)))


def _rough(mean: probes.Mean) -> np.ndarray:
    """The rows with a limit whose error is too large: for half the interval, or for the limit itself if
    the interval has no other end."""
    finite = np.where(np.isfinite(mean.value), mean.value, 0.0)
    scale = np.where(np.isfinite(mean.value).all(axis=1, keepdims=True), np.diff(finite) / 2, np.abs(finite))
    return (mean.error > probes.TOLERANCE * scale).any(axis=1)


def settled_limits(fit: Fitted, limits: Callable[[Fitted], pd.DataFrame]) -> pd.DataFrame:
    """The limits of an exact refit; or else their mean over refits, with the larger error of each two."""
    if not _is_noisy(fit) or _exact_refit(fit) is not None:
        return limits(_exact_refit(fit) or fit)
    first = limits(fit)
    known = first.notna().to_numpy()

    def draw(index: int) -> np.ndarray | None:
        """A refit has also failed if it lacks a limit that the fit has."""
        if not index:
            return first.to_numpy()
        if not (refit := _refit(probes.reseeded(fit, index))).converged:
            return None
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            values = limits(refit).to_numpy()
        return None if np.isnan(values[known]).any() else values

    mean = probes.average(draw, lambda mean: not _rough(mean).any())
    if mean is None:
        warn(
            f"{_TOO_FEW}, so these are the fit's own limits, with an unknown Monte Carlo error from the "
            f"iterative solver. {probes.CURE}",
            ConvergenceWarning,
        )
        return first.assign(error=math.nan)
    if (names := first.index[_rough(mean)]).size:
        warn(
            f"The iterative solver leaves the limits of {', '.join(names)} a Monte Carlo error over "
            f"{probes.TOLERANCE:.0%} of half their interval. {probes.CURE}",
            ConvergenceWarning,
        )
    return pd.DataFrame(mean.value, first.index, first.columns).assign(error=np.fmax(*mean.error.T))
