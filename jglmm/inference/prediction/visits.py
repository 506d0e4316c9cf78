"""The covariance of the residuals by visit."""

from typing import Any

import numpy as np
import pandas as pd

from jglmm.errors import InputError
from jglmm.inference.fitted import Fitted
from jglmm.specification.correlations.registry import parse_correlation
from jglmm.specification.correlations.unstructured import Visits


def _rows_of(fit: Fitted, series: Visits, subject: Any) -> np.ndarray:
    if len(fit.model.parts) > 1:
        raise InputError("Several responses have no subjects to choose among. Leave `subject` out.")
    names, columns = parse_correlation(series.text)[1], fit.model.frame.source_columns
    labels = subject if isinstance(subject, tuple) else (subject,)
    own = [np.asarray(columns[name] == label) for name, label in zip(names, labels, strict=False)]
    if len(labels) != len(names) or not (rows := np.all(own, axis=0)).any():
        raise InputError(f"{subject!r} is not a level of {':'.join(names)} in the fitted rows.")
    return rows


def residual_covariance(fit: Fitted, subject: Any = None) -> pd.DataFrame:
    """The covariance of the residuals by visit under `correlation="us(visit | id)"`, at a weight of 1.

    subject: a level of `id`, or a tuple for an interaction, whose visits and variances to take. It is needed
        if the variance depends on more than the visit, such as on the arm.
    """
    series, model = fit.model.series, fit.model
    if not isinstance(series, Visits):
        raise InputError(
            "Only a fit with correlation='us(visit | id)' has a covariance by visit. See `sigma` and "
            "`correlation`."
        )
    rows = slice(None) if subject is None else _rows_of(fit, series, subject)
    by_row = np.broadcast_to(fit.row_dispersion, model.rows)[rows]
    visits, first, place = np.unique(series.visit[rows], return_index=True, return_inverse=True)
    if not np.allclose(by_row, by_row[first][place], 1e-9, 0, equal_nan=True):
        raise InputError(
            "The residual variance depends on more than the visit, so subjects differ in their covariance. "
            "Name one, as in residual_covariance(subject=...); `dispersion` has each row's variance."
        )
    sd = np.sqrt(by_row[first])
    return fit.correlation.iloc[visits, visits] * np.outer(sd, sd)
