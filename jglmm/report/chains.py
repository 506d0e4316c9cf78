"""The trace of a fit by MCEM or SAEM."""

from typing import Any

import numpy as np

from jglmm.inference.fitted import Fitted
from jglmm.inference.uncertainty.information import (
    parameter_covariance,
    parameter_values,
    variance_parameters,
)
from jglmm.report.figures import GUIDE, panels_for, plain_text

# Beyond this many panels, only the first coefficients are shown.
_MOST_PANELS, _LEAST_COEFFICIENTS = 12, 3


def trace_panels(fit: Fitted, ax: Any) -> list[Any]:
    """A panel for each parameter by iteration, with a band of one standard error on each side of its
    estimate; then one for the draws made."""
    model, details = fit.model, fit.estimates.details
    kept = ~model.frame.aliased
    errors = np.sqrt(np.abs(np.diag(fit.estimates.vcov)))[kept]
    coefficients = list(zip(fit.coef.index[kept], details["trace_coef"].T, errors, strict=True))
    labels = [parameter.label for parameter in variance_parameters(model)]
    values = parameter_values(model, details["trace_root"], details["trace_delta"])
    variances = list(zip(labels, values.T, np.sqrt(np.abs(np.diag(parameter_covariance(fit)))), strict=True))
    shown = coefficients[: max(_MOST_PANELS - 1 - len(variances), _LEAST_COEFFICIENTS)] + variances
    panels = panels_for(ax, len(shown) + 1, 2.4)
    for axes, (label, path, error) in zip(panels, shown, strict=False):
        axes.plot(path, ".-", markersize=4)
        axes.set_ylabel(plain_text(label))
        if np.isfinite(path[-1] + error):
            axes.axhline(path[-1], **GUIDE)
            axes.axhspan(path[-1] - error, path[-1] + error, color="0.92", zorder=0)
    panels[-1].plot(details["trace_draws"], ".-", markersize=4)
    panels[-1].set_ylabel("Draws so far")
    for axes in panels:
        axes.set_xlabel("Iteration")
        axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    return panels
