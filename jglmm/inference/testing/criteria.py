"""Information criteria, on the scales that each method of estimation has."""

from typing import Any

import numpy as np
import pandas as pd

from jglmm.core.estimators.interface import LINEARISED, SAMPLED, Method, is_plain
from jglmm.core.postfit import influence
from jglmm.core.runtime.programs import run
from jglmm.errors import ConvergenceWarning, InputError, warn
from jglmm.inference.estimates import count_parameters
from jglmm.inference.fitted import Fitted, Uncertainty
from jglmm.inference.replicates import Replicates
from jglmm.inference.testing.reference import check_estimates
from jglmm.inference.uncertainty import probes, row_blocks
from jglmm.specification.model import Model

_SCALES = ("marginal", "conditional", "linearised", "monte_carlo")
# A Monte Carlo error that is small beside the differences in a criterion that count.
_MOST_ERROR = 0.5


def _conditional_aic(fit: Fitted) -> float:
    model, columns = fit.model, len(fit.model.frame.basis)
    # A level prior's parameters describe the effects, so like their variances they do not count.
    others = model.delta_size - sum(prior.count for prior in model.priors.values())
    if not is_plain(model.distribution):
        return 2 * (row_blocks.hat_trace(fit) + others - row_blocks.curvature(fit).density.sum())
    structure, problem = fit.laid_out()
    root, delta = structure.inverse_basis @ fit.estimates.root, model.working_delta(fit.estimates.delta)
    found = run(influence.smoother, problem, root @ root.T, delta, structure.arrange(fit.eta))
    shared = np.linalg.solve(found.information[:columns, :columns], found.shared[:columns, :columns])
    freedom = columns + found.effects - np.trace(shared) + others
    return float(2 * (freedom - found.loglik))


def _check(model: Model, method: Method, name: Any, scale: Any) -> None:
    """Refuse a criterion that does not exist, or that the method does not have."""
    if not isinstance(name, str) or name not in ("aic", "bic"):
        raise InputError(f"Unknown criterion {name!r}. Choose 'aic' or 'bic'.")
    if not isinstance(scale, str) or scale not in _SCALES:
        raise InputError(f"The scale {scale!r} is not available. Choose one of: {', '.join(_SCALES)}.")
    if method.name in LINEARISED and scale != "linearised":
        raise InputError(
            f"A fit by {method.name} has no likelihood, so the scale {scale!r} is not available. Use "
            "scale='linearised', and set the result only against fits by the same method."
        )
    # Without effects there is nothing to integrate, and the Monte Carlo criterion is the exact one.
    integrated = method.name in SAMPLED or not (model.effect_names or method.reml)
    if (scale == "linearised" and method.name not in LINEARISED) or (
        scale == "monte_carlo" and not integrated
    ):
        other = "'pql' or 'gumbel'" if scale == "linearised" else "'mcem' or 'saem'"
        raise InputError(
            f"The scale {scale!r} is not available for a fit by the {method.name} method. Choose 'marginal' "
            f"or 'conditional', or refit with method={other}."
        )
    if scale == "conditional" and name == "bic":
        raise InputError(
            "BIC approximates a marginal likelihood and has no conditional form. Use name='aic'."
        )


def _penalty(model: Model, name: str, rows: Any) -> Any:
    return count_parameters(model) * (2.0 if name == "aic" else np.log(rows))


def criterion(fit: Fitted, name: str = "aic", scale: str = "marginal") -> float:
    """An information criterion, "aic" or "bic"; smaller is better. Only values on one scale compare.

    name: "aic" or "bic".
    scale: what the criterion judges.
        "marginal": predictions for new groups. It gives `fit.aic` or `fit.bic`.
        "conditional": predictions for the groups in the data, by the conditional AIC of Vaida and Blanchard
            (2005): minus twice the log-likelihood given the BLUPs, plus twice the trace of the hat matrix,
            plus 2 for a dispersion. The variance components count as known. A generalised model takes the hat
            matrix of its working linear model.
        "linearised": the only scale of a linearised method. It takes the normal log-density of the last
            working response at the estimates, which gives IC^S of Martinez (2006) for "pql" and IC^G for
            "gumbel". Each method and link has a working response, and so a scale, of its own.
        "monte_carlo": for "mcem" and "saem", the likelihood as a mean over draws of the random effects.
    """
    model, method = fit.model, fit.method
    _check(model, method, name, scale)
    check_estimates(fit)
    if scale == "conditional":
        what = f"the conditional AIC a Monte Carlo error over {_MOST_ERROR:g}"
        return float(probes.refined(fit, _conditional_aic, lambda mean: mean.error / _MOST_ERROR, what))
    if probes.is_probed(fit) and 2 * fit.estimates.error > _MOST_ERROR:
        warn(
            f"The iterative solver leaves this a Monte Carlo error of {2 * fit.estimates.error:.2g}. "
            "To choose between fits use jglmm.compare, which refines it.",
            ConvergenceWarning,
        )
    if fit.uncertainty is Uncertainty.SAMPLED and np.isnan(fit.loglik):
        raise InputError(
            "The draws are too few to estimate this model's likelihood, since its crossed or related effects "
            "must be integrated all at once. Raise draws, or compare fits by method='laplace'."
        )
    deviance = -2 * (fit.estimates.details["working_loglik"] if scale == "linearised" else fit.loglik)
    return float(deviance + _penalty(model, name, fit.nobs))


def criterion_of_replicates(fits: Replicates, name: str = "aic", scale: str = "marginal") -> pd.Series:
    """As `Fit.criterion`, for each replicate and on any scale but "conditional".

    It is NaN for a replicate that failed, or whose missing values leave a coefficient without an estimate.
    """
    model, method, outcome = fits.model, fits.method, fits.outcome
    _check(model, method, name, scale)
    if scale == "conditional":
        raise InputError("A batch keeps no modes, so it has no conditional criterion. Use jglmm.fit for it.")
    deviance = -2 * (
        outcome.details.get("working_loglik", np.nan) if scale == "linearised" else outcome.loglik
    )
    complete = outcome.converged & ~np.isnan(outcome.beta[:, ~model.frame.aliased]).any(axis=1)
    values = deviance + _penalty(model, name, np.maximum(fits.nobs, 1))
    return fits.series(np.where(complete, values, np.nan), name)
