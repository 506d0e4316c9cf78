"""What is wrong with a fit by a linearised method, if anything."""

import numpy as np

from jglmm.core.estimators.working_loop import RUNAWAY
from jglmm.core.methods import Method
from jglmm.formula.model import Model
from jglmm.formula.stacked import StackedModel
from jglmm.inference.estimates import Estimates, covariances, of_response

# GAR expands to first order in the effects. Trottier's simulations find it useless from a variance of 1 on
# a logarithmic scale. The inverse link's predictor must keep its sign, so there the limit is relative.
_GAR_LIMIT, _GAR_LIMIT_RELATIVE = 1.0, 0.1
# A quasi family whose dispersion is below this has all but no residuals.
_COLLAPSED = 1e-3


def _row_variances(model: Model, estimates: Estimates) -> np.ndarray:
    """The variance that the effects give each row's predictor."""
    matrices, total = covariances(model, estimates.root), np.zeros(model.rows)
    for factor in model.factors:
        Z = np.hstack(factor.terms)
        total += model.level_variances(factor.name, factor.codes) * (Z @ matrices[factor.name] * Z).sum(
            axis=1
        )
    return total


def _outside_range(model: Model, estimates: Estimates) -> list[str]:
    """GAR's warning for one response. With the identity link its moments are exact."""
    frame, family, variances = model.frame, model.distribution, _row_variances(model, estimates)
    limit, scale = _GAR_LIMIT, "on the link scale"
    if family.link == "inverse":
        marginal = frame.X @ np.nan_to_num(estimates.beta) + (0 if frame.offset is None else frame.offset)
        with np.errstate(all="ignore"):
            variances = variances / marginal**2
        limit, scale = _GAR_LIMIT_RELATIVE, "relative to the squared predictor"
    if family.link == "identity" or not variances.mean() >= limit:
        return []
    other = "pql" if family.quasi else "laplace"
    message = (
        f"The effects have a variance of {variances.mean():.3g} {scale}, which is outside the range of "
        f"validity of method='gar' (below {limit:g}). Its estimates may be far off; use method={other!r}."
    )
    return [message]


def _cause(model: Model, method: Method, estimates: Estimates, max_iter: int) -> str:
    family = model.distribution
    likelihood = "" if family.quasi or model.series is not None else ", or method='laplace'"
    if method.name == "gar" and family.steep is True and _row_variances(model, estimates).mean() >= RUNAWAY:
        return (
            "the variances grow without bound, as GAR's do when the true ones are large. Use "
            f"method='pql'{likelihood}"
        )
    if family.quasi and estimates.dispersion < _COLLAPSED:
        return (
            "the dispersion falls towards zero, because the model reproduces the response. Simplify the "
            "model, or hold the dispersion with dispersion=1"
        )
    if family.restricted:
        return (
            f"the {family.link} link lets a mean reach the edge of what the {family.name} family allows. "
            "Use the family's default link"
        )
    if estimates.iterations >= max_iter:
        return f"it reached max_iter={max_iter}. Raise max_iter, or use a simpler model{likelihood}"
    other = "a simpler model" if method.name == "pql" else "method='pql'"
    return (
        "linearising at the estimates keeps changing them, so the method may have no solution for these "
        f"data. Use {other}{likelihood}"
    )


def messages(model: Model, method: Method, estimates: Estimates, max_iter: int) -> list[str]:
    """The warnings that the method itself gives cause for."""
    if not estimates.converged:
        cause = _cause(model, method, estimates, max_iter)
        return [f"The fit by {method.name} did not converge: {cause}. Do not rely on its estimates."]
    if method.name != "gar":
        return []
    if not isinstance(model, StackedModel):
        return _outside_range(model, estimates)
    return [
        f"{name}: {message}"
        for index, (name, part) in enumerate(zip(model.names, model.parts, strict=True))
        for message in _outside_range(part, of_response(model, estimates, index))
    ]
