"""Parameters as users write them: starting values, and the truth of a simulation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from jglmm.core import covariance
from jglmm.core.design import Params
from jglmm.core.problem import Point, Problem
from jglmm.core.structure import Structure
from jglmm.errors import InputError
from jglmm.formula.model import Model
from jglmm.formula.table import suggestion


def _numbers(values: Any, what: str) -> np.ndarray:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must hold numbers, not {values!r}.") from None


def _check_names(given: Any, known: Any, what: str) -> None:
    for name in given:
        if name not in known:
            raise InputError(
                f"{what} names {name!r}, which the model does not have.{suggestion(str(name), list(known))}"
            )


def read_coef(model: Model, coef: Any) -> np.ndarray:
    """Coefficients by name or in order, as an array over all columns; NaN for those not named."""
    columns = model.frame.columns
    if isinstance(coef, Mapping | pd.Series):
        _check_names(coef.keys(), columns, "coef")
        coef = [coef.get(name, np.nan) for name in columns]
    values = np.atleast_1d(_numbers(coef, "coef"))
    if values.shape != (len(columns),) or np.isinf(values).any():
        raise InputError(f"coef must hold {len(columns)} finite numbers, for: {', '.join(columns)}.")
    return values


def _in_order(given: Any, names: list[str], what: str) -> Any:
    """Labelled values are matched by label, never by position."""
    given = pd.Series(dict(given)) if isinstance(given, Mapping) else given
    if not isinstance(given, pd.Series | pd.DataFrame) or isinstance(given.index, pd.RangeIndex):
        return given
    for labels in given.axes:
        _check_names(labels, names, what)
    return given.reindex(names) if isinstance(given, pd.Series) else given.reindex(index=names, columns=names)


def read_varcorr(model: Model, varcorr: Any) -> np.ndarray:
    """`{factor: covariance}` as one block-diagonal matrix. For independent effects their variances do."""
    if not isinstance(varcorr, Mapping):
        raise InputError(
            f"varcorr must be a dict from each factor to its covariance matrix, not {varcorr!r}."
        )
    _check_names(varcorr, model.effect_names, "varcorr")
    matrices = [np.zeros((0, 0))]
    for factor, names in zip(model.factors, model.effect_names.values(), strict=True):
        what, given = f"The covariance of {factor.name}", varcorr.get(factor.name)
        if given is None:
            raise InputError(
                f"varcorr has no entry for {factor.name}. Give the covariance of {', '.join(names)}."
            )
        matrix = _numbers(_in_order(given, names, what), what)
        matrix = (
            matrix * np.eye(len(names))
            if matrix.ndim == 0
            else np.diag(matrix)
            if matrix.ndim == 1
            else matrix
        )
        if matrix.shape != (len(names), len(names)) or not np.isfinite(matrix).all():
            raise InputError(
                f"{what} must be a finite {len(names)} × {len(names)} matrix, for: {', '.join(names)}."
            )
        spread = np.sqrt(np.where(np.diag(matrix) == 0, 1.0, np.abs(np.diag(matrix))))
        scaled = matrix / np.outer(spread, spread)
        if not np.allclose(scaled, scaled.T) or np.linalg.eigvalsh(scaled)[0] < -1e-8:
            raise InputError(
                f"{what} must be symmetric and positive semi-definite. It holds variances, not SDs."
            )
        if matrix[~covariance.same_term(tuple(term.shape[1] for term in factor.terms))].any():
            raise InputError(
                f"{what} correlates effects that the formula makes independent. Put zeros there."
            )
        matrices.append(matrix)
    return block_diag(*matrices)


def read_dispersion(model: Model, dispersion: Any) -> np.ndarray:
    """The log dispersion, as an array with one entry or none; NaN if it is not given."""
    family = model.distribution
    if dispersion is None:
        return np.full(int(family.has_dispersion), np.nan)
    value = _numbers(dispersion, "dispersion")
    if value.shape != () or not (family.least_dispersion <= value < np.inf and value > 0):
        raise InputError(
            f"dispersion must be a number above {family.least_dispersion:g}, not {dispersion!r}."
        )
    if not family.has_dispersion and value != 1:
        raise InputError(f"The {family.name} family has no dispersion. Leave it out.")
    return np.full(int(family.has_dispersion), np.log(value))


def _from_params(model: Model, structure: Structure, params: Params) -> tuple[np.ndarray, ...]:
    widths, theta = structure.user_widths, _numbers(params.theta, "theta")
    log_dispersion = _numbers(params.log_dispersion, "log_dispersion")
    if theta.shape != (covariance.count(widths),) or log_dispersion.shape != (
        model.distribution.has_dispersion,
    ):
        raise InputError(
            "start holds the parameters of another model. Give a dict of coef, varcorr and dispersion."
        )
    root = np.zeros((sum(widths), sum(widths)))
    root[covariance.triangle(widths)] = theta
    return read_coef(model, params.beta), root @ root.T, log_dispersion


def _from_fit(model: Model, fit: Any) -> dict[str, Any]:
    """The parts of another fit that this model has too."""
    start = {"coef": {name: value for name, value in fit.coef.items() if name in model.frame.columns}}
    varcorr = fit.varcorr
    if {factor: list(matrix.index) for factor, matrix in varcorr.items()} == model.effect_names:
        same = [covariance.same_term(tuple(term.shape[1] for term in f.terms)) for f in model.factors]
        start["varcorr"] = {
            name: varcorr[name] * mask for name, mask in zip(model.effect_names, same, strict=True)
        }
    return start | ({"dispersion": fit.dispersion} if fit.family == model.distribution.name else {})


def starting_point(model: Model, structure: Structure, problem: Problem, start: Any) -> Point | None:
    """`start=` in the problem's units, with NaN for the parts that are left to the engine."""
    if start is None:
        return None
    if isinstance(start, Params):
        beta, matrix, log_dispersion = _from_params(model, structure, start)
    else:
        keys = ("coef", "varcorr", "dispersion")
        if all(hasattr(start, key) for key in keys):
            start = _from_fit(model, start)
        if not isinstance(start, Mapping) or set(start) - set(keys):
            raise InputError(
                "start must be a Fit, its `params`, or a dict with any of: coef, varcorr, dispersion."
            )
        size, columns = sum(model.widths), len(model.frame.columns)
        beta = np.nan_to_num(read_coef(model, start["coef"])) if "coef" in start else np.full(columns, np.nan)
        matrix = (
            read_varcorr(model, start["varcorr"]) if "varcorr" in start else np.full((size, size), np.nan)
        )
        log_dispersion = read_dispersion(model, start.get("dispersion"))
    working = model.frame.whitened_coefficients(beta, len(problem.X))
    return Point(working, structure.inverse_basis @ matrix @ structure.inverse_basis.T, log_dispersion)  # type: ignore[arg-type]
