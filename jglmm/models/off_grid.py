"""A negative correlation of neighbouring residuals, which an AR(1) on times without a grid cannot show."""

import dataclasses
from typing import Any

import numpy as np

from jglmm.inference.diagnosis.residuals import scaled_residuals
from jglmm.inference.fitted import Fitted
from jglmm.models.estimation import fit_model
from jglmm.specification.correlations.autoregressive import Times
from jglmm.specification.options import settings_like

# The residuals' products call for a second fit from so many standard errors below zero.
_SUSPECT = 2.0
# The gain in log-likelihood that is worth a warning: three standard errors.
_GAIN = 4.5


def missed_correlation(fit: Fitted, devices: Any = None) -> list[str]:
    """A warning if the correlation is held at zero, and numbered visits give a clearly negative one."""
    model, series = fit.model, fit.model.series
    if (
        not isinstance(series, Times)
        or series.kind != "continuous"
        or not (fit.converged and fit.method.maximises)
    ):
        return []
    if not series.is_flat(fit.estimates.delta[model.kappa_span]):
        return []
    residuals = scaled_residuals(fit)
    products = (residuals * residuals[series.link])[series.link != np.arange(model.rows)]
    if products.sum() > -_SUSPECT * np.linalg.norm(products):
        return []
    numbered = dataclasses.replace(model, series=series.numbered())
    other = fit_model(numbered, *settings_like(numbered, fit.method), devices=devices, restart=False)
    gain, rho = other.loglik - fit.loglik, np.atleast_1d(other.correlation)[0]
    if not (other.converged and rho < 0 and gain > _GAIN):
        return []
    message = (
        f"The correlation of {series.text} is held at 0, since its times lie on no common grid. But "
        f"neighbouring residuals correlate at {rho:.2f}, which raises the log-likelihood by "
        f"{gain:.1f}. To allow that, number the visits or round the times to whole steps."
    )
    return [message]
