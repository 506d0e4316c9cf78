"""The parameters of a simulation. None has a default, since a forgotten one would go unnoticed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jglmm.core.covariances import covariance, obeying
from jglmm.core.design import Params
from jglmm.core.inputs import floats
from jglmm.core.parameters import free_shapes, from_thresholds
from jglmm.core.runtime.programs import run
from jglmm.errors import InputError
from jglmm.formula.tables.table import listing, suggestion
from jglmm.specification.model import Model
from jglmm.specification.parameters import fold_wide, read_correlation, read_dispersion, read_varcorr
from jglmm.specification.places import read_ranges


def dispersion_formula(dispersion: Any) -> str | None:
    """The formula in `dispersion={formula: coefficients}`."""
    if isinstance(dispersion, str):
        raise InputError(
            f"To simulate, a dispersion formula needs its coefficients, as in {{{dispersion!r}: [0.5, ...]}}."
        )
    (key, *others) = (list(dispersion) if isinstance(dispersion, Mapping) else []) or [None]
    return key if isinstance(key, str) and key.lstrip().startswith("~") and not others else None


def _coefficients(given: Any, names: Sequence[str], aliased: np.ndarray, what: str) -> np.ndarray:
    """By name or in order. Only those of aliased columns may be left out."""
    given = {} if given is None else given
    if isinstance(given, Mapping | pd.Series):
        for name in (name for name in given.keys() if name not in names):  # noqa: SIM118
            advice = suggestion(str(name), list(names))
            raise InputError(f"{what} names {name!r}, which the model does not have.{advice}")
        given = [given.get(name, np.nan) for name in names]
    try:
        values = np.atleast_1d(np.array(given, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"{what} must hold numbers, not {given!r}.") from None
    if values.shape != (len(names),) or np.isinf(values).any():
        raise InputError(f"{what} must hold {len(names)} finite numbers, for: {', '.join(names)}.")
    if (unset := np.isnan(values) & ~aliased).any():
        raise InputError(
            f"{what} has no value for {listing(np.array(names)[unset])}. Give 0 for a column without effect."
        )
    values = np.nan_to_num(values)
    if (lost := aliased & (values != 0)).any():
        raise InputError(
            f"{what} gives an effect to {listing(np.array(names)[lost])}, which the other columns determine "
            "on these rows. Make it 0, or change the design."
        )
    return values


def _beta(model: Model, coef: Any, zero_coef: Any) -> np.ndarray:
    frame, shown = model.frame, model.shown_columns
    beta = np.zeros(len(frame.columns))
    if (zero := model.predictors.get("zero")) is not None and zero.separate:
        if zero_coef is None and isinstance(coef, Mapping | pd.Series):
            coef = dict(coef.items())
            zero_coef = {name: coef.pop(zero.prefix + name, np.nan) for name in zero.frame.columns}
        own = zero.frame
        beta[model.column_spans["zero"]] = _coefficients(zero_coef, own.columns, own.aliased, "zero_coef")
    elif zero_coef is not None and np.size(zero_coef):
        raise InputError("zero_coef needs the formula that it belongs to, such as zero_inflation='~ 1'.")
    beta[shown] = _coefficients(coef, [frame.columns[at] for at in shown], frame.aliased[shown], "coef")
    return beta


def _gamma(model: Model, dispersion: Any) -> np.ndarray:
    family = model.distribution
    if (formula := dispersion_formula(dispersion)) is not None:
        names = model.dispersion_names
        return _coefficients(dispersion[formula], names, np.zeros(len(names), bool), "dispersion")
    gamma = read_dispersion(model, dispersion)
    if np.isnan(gamma).any():
        meaning = " (the residual variance)" if family.has_sigma else ""
        raise InputError(f"The {family.name} family needs `dispersion`{meaning} to be simulated.")
    return gamma


def _theta(model: Model, varcorr: Any) -> np.ndarray:
    matrix = read_varcorr(model, {} if varcorr is None else varcorr)
    factors = np.repeat(list(model.effect_names), model.widths)
    for term, at, _ in covariance.placed(model.term_covariances):
        if covariance.structured((term,)):
            obeys = run(obeying.parameters, matrix[at, at], fixed=(term,))[1]
            obeying.require(term, obeys, factors[at.start])
    spread = np.sqrt(np.diag(matrix))
    unit = np.where(spread > 0, spread, 1.0)
    values, vectors = np.linalg.eigh(matrix / np.outer(unit, unit))
    root = spread[:, None] * vectors * np.sqrt(np.where(values > 1e-14, values, 0.0))
    return run(covariance.to_cholesky, root, fixed=(model.term_covariances,))


def count_categories(thresholds: Any) -> int:
    """The categories of a simulated ordinal response."""
    if thresholds is None or not np.size(thresholds):
        raise InputError(
            "The ordinal family needs thresholds= to be simulated, one fewer than its categories."
        )
    return len(floats(thresholds, "thresholds", (None,), "Give a list of numbers.")) + 1


def read_truth(model: Model, arguments: Mapping[str, Any]) -> Params:
    """From the arguments of `simulate` or `power`."""
    beta, family = (
        _beta(model, model.spelled_out(arguments["coef"]), arguments["zero_coef"]),
        model.distribution,
    )
    shapes = free_shapes(family, arguments["family_parameters"])
    if (thresholds := arguments["thresholds"]) is not None and np.size(thresholds):
        beta[0], shapes = from_thresholds(family, thresholds)
    varcorr, priors = fold_wide(model, arguments["varcorr"])
    gamma, theta = _gamma(model, arguments["dispersion"]), _theta(model, varcorr)
    (rho,) = arguments["correlation"].values() if isinstance(arguments["correlation"], Mapping) else [None]
    priors = np.fmax(priors, read_ranges(model, arguments["ranges"], needed=True))
    return Params(beta, np.concatenate([theta, shapes, priors, read_correlation(model, rho)]), gamma)
