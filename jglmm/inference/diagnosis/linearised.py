"""What is wrong with a fit by a linearised method, if anything."""

import numpy as np

from jglmm.core.estimators.interface import Method
from jglmm.core.estimators.linearised.loop import RUNAWAY
from jglmm.core.solvers.layout import spans
from jglmm.inference.estimates import Estimates
from jglmm.inference.prediction.spread import mean_variance, roots_by_response, runs_away
from jglmm.specification.model import Model

# GAR expands to first order in the effects. Trottier's simulations find it useless from a variance of 1 on
# a logarithmic scale. The inverse link's predictor must keep its sign, so there the limit is relative.
_GAR_LIMIT, _GAR_LIMIT_RELATIVE = 1.0, 0.1
# A quasi family whose dispersion is below this has all but no residuals.
_COLLAPSED = 1e-3


def _gar_variances(model: Model, beta: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, float, str]:
    """For one response: each replicate's variance, its limit, and their scale in words. With the identity
    link GAR's moments are exact."""
    frame, link = model.frame, model.distribution.link
    if not model.distribution.transform.pole:
        return mean_variance(model, root), np.inf if link == "identity" else _GAR_LIMIT, "on the link scale"
    predictors = (
        frame.X @ own + (0 if frame.offset is None else frame.offset) for own in np.nan_to_num(beta)
    )
    with np.errstate(all="ignore"):
        variances = [mean_variance(model, own, eta**2) for own, eta in zip(root, predictors, strict=True)]
    return np.array(variances), _GAR_LIMIT_RELATIVE, "relative to the squared predictor"


def _by_response(model: Model, beta: np.ndarray, root: np.ndarray) -> list[tuple[np.ndarray, float, str]]:
    """`_gar_variances` for each of the model's responses."""
    columns = spans([len(part.frame.columns) for part in model.parts])
    shares = zip(model.parts, columns, roots_by_response(model, root), strict=True)
    return [_gar_variances(part, beta[:, at], own) for part, at, own in shares]


def outside_range(model: Model, beta: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Which replicates have estimates outside GAR's range of validity; not those without estimates."""
    return np.any([variances >= limit for variances, limit, _ in _by_response(model, beta, root)], axis=0)


def _cause(model: Model, method: Method, estimates: Estimates, max_iter: int) -> str:
    family = model.distribution
    likelihood = "" if family.quasi or model.series is not None else ", or method='laplace'"
    if method.name == "gar" and runs_away(model, estimates.root, RUNAWAY):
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
    found, sizes = [], _by_response(model, estimates.beta[None], estimates.root[None])
    for part, ((variance,), limit, scale) in zip(model.parts, sizes, strict=True):
        if variance >= limit:
            name = "" if part is model else f"{part.frame.response_name}: "
            other = "pql" if part.distribution.quasi else "laplace"
            found.append(
                f"{name}The effects have a variance of {variance:.3g} {scale}, which is outside the range of "
                f"validity of method='gar' (below {limit:g}). Its estimates may be far off; use "
                f"method={other!r}."
            )
    return found
