"""Variances that a fit leaves undetermined, or takes to zero."""

import numpy as np

from jglmm.core.likelihoods.linear.structured import LEAST_NUGGET
from jglmm.core.likelihoods.maximum import Solution
from jglmm.inference import binding
from jglmm.inference.estimates import Estimates
from jglmm.specification.model import Model
from jglmm.specification.places import spatial_terms

# The curvature of the log-likelihood, over a large change of the parameters, that rules out a ridge.
_CURVED = 0.1
# Residuals with fewer degrees of freedom than this have vanished.
NO_FREEDOM = 1e-3


def is_peak(solution: Solution) -> bool:
    """Whether a search ended inside the parameter space, with the likelihood falling in every direction.

    Along a ridge the optimiser's curvature is no more than the gradient that is left.
    """
    if solution.curvature is None or solution.singular or not solution.converged:
        return False
    curvature = np.asarray(solution.curvature)
    least = _CURVED + 10 * abs(float(solution.decrement) * curvature.trace()) ** 0.5
    try:
        np.linalg.cholesky(curvature - least * np.eye(len(curvature)))
    except np.linalg.LinAlgError:
        return False
    return True


def _residual_freedom(model: Model, estimates: Estimates) -> float:
    """The sum of the squared residuals over their variances, which at a maximum is their degrees of freedom.
    Under a dispersion formula it is the least among the rows' groups, or any mixtures of them."""
    frame, own, rows = model.frame, model.log_dispersion, model.own_rows(model.effect_names)
    with np.errstate(all="ignore"):
        etas, whole = binding.bind(model, estimates.beta, estimates.modes, estimates.delta, rows)
        family = whole.conditional
        mean = family.transform.host_mean(next(iter(etas.values())))
        squares = 2 * family.half_deviance(frame.y, mean, 1.0) / model.dispersion_at(estimates.delta)
        if whole.has_zeros and not family.has_zeros:
            squares[frame.y == 0] = 0.0
        squares *= 1.0 if model.precisions is None else model.precisions
    if own is None or not np.isfinite(squares).all():
        return squares.sum()
    D = own.X @ own.basis / model.rows**0.5
    directions = D @ np.linalg.eigh((D.T * squares) @ D)[1][:, 0]
    return squares @ directions**2 / np.max(directions**2)


def _lacks_nugget(model: Model, estimates: Estimates) -> bool:
    """Whether the residual variance beside a spatial term is at its bound, or about as small."""
    frame = model.frame
    if not (spatial_terms(model) and model.distribution.linear and model.log_dispersion is None):
        return False
    eta = binding.predictor_values(model, estimates.beta, {}, model.own_rows(()))["mean"]
    squares = (frame.y - eta) ** 2 * (1.0 if frame.weights is None else frame.weights)
    return bool(estimates.dispersion < 1.01 * LEAST_NUGGET * squares.mean())


def vanished(model: Model, estimates: Estimates) -> list[str]:
    """A warning if one response's residual variance has run to zero, in all rows or in some."""
    family = model.distribution
    scaled = model.dispersions and family.dispersion.proportional and not family.discrete
    if not (scaled and estimates.converged):
        return []
    if not (_residual_freedom(model, estimates) < NO_FREEDOM or _lacks_nugget(model, estimates)):
        return []
    where, cure = (
        ("", "") if model.log_dispersion is None else (" in some rows", " or the dispersion formula")
    )
    message = (
        f"The {'residual variance' if family.has_sigma else 'dispersion'} runs to zero{where}: the model "
        "reproduces those responses, so standard errors and tests may be far off. Simplify the random "
        f"terms{cure}, or hold it at a known value with dispersion=."
    )
    return [message]
