"""An ordinal model's thresholds, which are its family's cuts less the intercept, and their errors."""

from typing import Any

import numpy as np
import pandas as pd

from jglmm.core.families.discrete.ordinal import threshold_labels, to_gaps
from jglmm.core.families.shapes import expit
from jglmm.inference.fitted import Fitted
from jglmm.inference.uncertainty.generalised import observed_information
from jglmm.specification.model import Model


def threshold_names(model: Model) -> list[str]:
    categories = model.frame.categories
    return [] if categories is None else threshold_labels(categories)


def threshold_values(model: Model, beta: np.ndarray, delta: np.ndarray) -> np.ndarray:
    """On a last axis; the leading axes of a batch are kept."""
    if not model.has_thresholds:
        return beta[..., :0]
    family: Any = model.distribution
    return to_gaps(delta[..., model.shape_span]) @ family.spacing.T - beta[..., :1]


def thresholds(fit: Fitted) -> pd.Series:
    """An ordinal model's cut points, in which P(Y ≤ j) = F(threshold_j - η); empty for other families."""
    values = threshold_values(fit.model, fit.estimates.beta, fit.estimates.delta)
    return pd.Series(values, threshold_names(fit.model), name="thresholds", copy=True)


def threshold_se(fit: Fitted) -> pd.Series:
    """The standard errors of `thresholds`; NaN for one that the data do not determine."""
    model, errors = fit.model, pd.Series(np.nan, threshold_names(fit.model), float, "threshold_se")
    if model.has_thresholds and fit.converged:
        family: Any = model.distribution
        found, intercept = observed_information(fit), model.frame.basis[0]
        # The slopes in all but β, with β following its regression on them.
        slopes = np.tile(intercept @ found.regression, (len(errors), 1))
        rates = expit(fit.estimates.delta[model.shape_span])
        slopes[:, slopes.shape[1] - len(rates) :] += family.spacing * rates
        variance = np.vecdot(slopes @ found.inverted.covariance, slopes)
        variance += intercept @ np.linalg.solve(found.fixed, intercept)
        known = ((slopes @ found.inverted.flat) ** 2).sum(axis=1) < 1e-6 * variance
        errors[:] = np.sqrt(np.where(known, variance, np.nan))
    return errors
