"""A fit's model on altered responses, and all parameters as one table."""

import numpy as np
import pandas as pd

from jglmm.core.runtime.devices import device_mesh
from jglmm.inference.diagnosis.deletion import divisors
from jglmm.inference.fitted import Fitted
from jglmm.inference.intervals.requests import all_parameters
from jglmm.inference.replicates import Replicates
from jglmm.inference.uncertainty.information import parameter_values
from jglmm.models.batches.many_responses import Responses
from jglmm.models.batches.replicates import fit_responses
from jglmm.specification.model import Model
from jglmm.specification.options import settings_like


def left_side(model: Model) -> np.ndarray:
    """The response as the formula gives it, so a share where the trials are weights."""
    assert model.frame.y is not None
    return model.frame.y / divisors(model)


def refit(fit: Fitted, responses: Responses, progress: bool | None) -> Replicates:
    """One batch, by the fit's own method."""
    options = settings_like(fit.model, fit.method)
    return fit_responses(fit.model, *options, responses, device_mesh(None), progress=progress)


def all_values(model: Model, beta: np.ndarray, root: np.ndarray, delta: np.ndarray) -> np.ndarray:
    """The parameters in the order of `confint`, on a last axis."""
    return np.concatenate([beta, parameter_values(model, root, delta)], axis=-1)


def as_table(model: Model, values: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """A fresh, labelled copy of `all_values`."""
    return pd.DataFrame(values, index.copy(), [each.label for each in all_parameters(model)], copy=True)
