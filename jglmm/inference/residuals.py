"""Residuals, conditional on the modes and defined as in lme4."""

from typing import Any

import numpy as np
from scipy.special import xlogy

from jglmm.core.programs import engine_settings
from jglmm.errors import InputError
from jglmm.formula.model import Model

KINDS = ("response", "pearson", "deviance")
# Here the dispersion multiplies the variance, and residuals are left in its units.
SCALE_FAMILIES = ("gaussian", "gamma")


def _half_deviance(name: str, y: np.ndarray, mean: np.ndarray, dispersion: float) -> np.ndarray:
    match name:
        case "gaussian":
            return 0.5 * (y - mean) ** 2
        case "binomial":
            return xlogy(y, y) - xlogy(y, mean) + xlogy(1 - y, 1 - y) - xlogy(1 - y, 1 - mean)
        case "poisson":
            return xlogy(y, y / mean) - (y - mean)
        case "gamma" | "exponential":
            return (y - mean) / mean - np.log(y / mean)
        case "negbin":
            return xlogy(y, y / mean) - (y + dispersion) * np.log1p((y - mean) / (mean + dispersion))
    raise InputError(f"The {name} family has no deviance residuals. Use kind='pearson'.")


def residuals(model: Model, mean: Any, dispersion: Any, kind: str) -> np.ndarray:
    """The residuals of that kind around the fitted means; a binomial response is a proportion."""
    if kind not in KINDS:
        raise InputError(f"Unknown kind of residual {kind!r}. Choose one of: {', '.join(KINDS)}.")
    frame, family = model.frame, model.distribution
    assert frame.y is not None
    trials = 1.0 if frame.trials is None else frame.trials
    y, weights = frame.y / trials, trials * (1.0 if frame.weights is None else frame.weights)
    if kind == "response":
        return y - mean
    if kind == "deviance":
        half = _half_deviance(family.name, y, mean, dispersion)
        return np.sign(y - mean) * np.sqrt(2 * weights * np.maximum(half, 0))
    with engine_settings():
        variance = family.variance(mean, np.float64(1.0 if family.name in SCALE_FAMILIES else dispersion))  # type: ignore[arg-type]
    if variance is None:
        raise InputError(
            f"Pearson residuals need the variance of {family.name!r}: Family(..., variance_function=)."
        )
    return np.divide(
        (y - mean) * np.sqrt(weights), np.sqrt(np.asarray(variance)), out=0 * mean, where=y != mean
    )
