"""An ordinal model's thresholds, which are its family's cuts less the intercept, and their errors."""

from typing import Any

import numpy as np
import pandas as pd

from jglmm.core.families.discrete.ordinal import threshold_labels
from jglmm.inference.fitted import Fitted
from jglmm.inference.uncertainty.information import joint_covariance
from jglmm.specification.model import Model


def threshold_names(model: Model) -> list[str]:
    categories = model.frame.categories
    return [] if categories is None else threshold_labels(categories)


def threshold_values(model: Model, beta: np.ndarray, delta: np.ndarray) -> np.ndarray:
    """On a last axis; the leading axes of a batch are kept."""
    if not model.has_thresholds:
        return beta[..., :0]
    family: Any = model.distribution
    return np.exp(delta[..., model.shape_span]) @ family.spacing.T - beta[..., :1]


def thresholds(fit: Fitted) -> pd.Series:
    """Those of an ordinal model, in which P(Y ≤ j) = F(threshold_j - η); empty for other families."""
    values = threshold_values(fit.model, fit.estimates.beta, fit.estimates.delta)
    return pd.Series(values, threshold_names(fit.model), name="thresholds", copy=True)


def threshold_se(fit: Fitted) -> pd.Series:
    """The standard errors of `thresholds`."""
    model, errors = fit.model, pd.Series(np.nan, threshold_names(fit.model), float, "threshold_se")
    if model.has_thresholds and fit.converged:
        family: Any = model.distribution
        joint, gaps = joint_covariance(fit).covariance, np.exp(fit.estimates.delta[model.shape_span])
        slopes = np.zeros((len(errors), len(joint)))
        slopes[:, 0], slopes[:, len(joint) - len(gaps) :] = -1.0, family.spacing * gaps
        errors[:] = np.sqrt(np.abs(np.vecdot(slopes @ joint, slopes)))
    return errors
