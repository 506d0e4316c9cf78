"""`start=`, which may be another fit."""

from typing import Any

from jglmm.core.arrangement import Structure
from jglmm.core.covariances import covariance
from jglmm.core.problem import Point, Problem
from jglmm.inference.fitted import Fitted
from jglmm.models.wrapper import record_of
from jglmm.specification.model import Model
from jglmm.specification.parameters import starting_point


def _from_fit(model: Model, fit: Fitted) -> dict[str, Any]:
    """The parts of another fit that this model has too."""
    coef = {name: value for name, value in fit.coef.items() if name in model.frame.columns}
    start: dict[str, Any] = {"coef": coef}
    varcorr = fit.varcorr
    if {factor: list(matrix.index) for factor, matrix in varcorr.items()} == model.effect_names:
        same = [covariance.same_term(tuple(term.shape[1] for term in f.terms)) for f in model.factors]
        start["varcorr"] = {
            name: varcorr[name] * mask for name, mask in zip(model.effect_names, same, strict=True)
        }
    theirs = fit.model
    if model.series is not None and theirs.series is not None and model.series.kind == theirs.series.kind:
        start["correlation"] = max(fit.correlation, 0.0)
    if type(theirs.distribution) is type(model.distribution) and fit.family == model.distribution.name:
        alike = theirs.dispersion_names == model.dispersion_names and theirs.rows == model.rows
        start["dispersion"] = fit.dispersion if alike else fit.estimates.dispersion
    return start


def read_start(model: Model, structure: Structure, problem: Problem, start: Any) -> Point | None:
    """`starting_point`, for a `Fit` too."""
    if isinstance(fit := record_of(start), Fitted):
        start = _from_fit(model, fit)
    return starting_point(model, structure, problem, start)
