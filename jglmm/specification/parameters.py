"""Parameters as users write them: starting values, and the truth of a simulation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from jglmm.alignment import by_name, check_rows, is_numbered, labels_of
from jglmm.core.arrangement import Structure
from jglmm.core.covariances import covariance
from jglmm.core.design import Params
from jglmm.core.parameters import from_thresholds
from jglmm.core.problem import Point, Problem
from jglmm.core.runtime.programs import run
from jglmm.errors import InputError
from jglmm.formula.tables.table import suggestion
from jglmm.specification import wide
from jglmm.specification.model import Model
from jglmm.specification.places import read_ranges
from jglmm.specification.responses import for_each
from jglmm.specification.stacked import StackedModel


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
    """Coefficients by name or in order, as an array over all columns; NaN for those not named. In order,
    those of the conditional model alone will do."""
    columns, shown, coef = model.frame.columns, model.shown_columns, model.spelled_out(coef)
    if isinstance(coef, Mapping | pd.Series) or np.atleast_1d(_numbers(coef, "coef")).shape != shown.shape:
        return _named(coef, list(columns), "coef")
    values = np.full(len(columns), np.nan)
    values[shown] = _named(coef, [columns[place] for place in shown], "coef")
    return values


def _all_coef(model: Model, coef: Any, zero_coef: Any) -> np.ndarray:
    """`read_coef`, with the zero inflation's coefficients also under their own names. Either may be None."""
    beta = np.full(len(model.frame.columns), np.nan) if coef is None else read_coef(model, coef)
    if zero_coef is None:
        return beta
    if (part := model.predictors.get("zero")) is None or not part.separate:
        raise InputError("The model has no structural zeros. Give zero_inflation=, or leave zero_coef out.")
    own = _named(zero_coef, list(part.frame.columns), "zero_coef")
    at = model.column_spans["zero"]
    if (~np.isnan(own) & ~np.isnan(beta[at])).any():
        raise InputError("coef and zero_coef both give a coefficient of the zero inflation. Keep it in one.")
    beta[at] = np.where(np.isnan(own), beta[at], own)
    return beta


def _named(given: Any, names: list[str], what: str) -> np.ndarray:
    """Finite numbers by name or in order; NaN for those not named."""
    if isinstance(given, Mapping | pd.Series):
        _check_names(given.keys(), names, what)
        given = [given.get(name, np.nan) for name in names]
    values = np.atleast_1d(_numbers(given, what))
    if values.shape != (len(names),) or np.isinf(values).any():
        raise InputError(f"{what} must hold {len(names)} finite numbers, for: {', '.join(names)}.")
    return values


def read_shapes(model: Model, given: Any) -> np.ndarray:
    """`family_parameters` as the unconstrained shapes; NaN for those that are not given."""
    family = model.distribution
    if given is None or (isinstance(given, Mapping | pd.Series) and not len(given)):
        return np.full(len(family.shapes), np.nan)
    if not family.shapes or model.has_thresholds:
        raise InputError(f"The {family.name} family has no family_parameters. Leave them out.")
    pairs = list(zip(family.shapes, _named(given, model.shape_names, "family_parameters"), strict=True))
    for shape, value in pairs:
        if value <= shape.least or value >= shape.most:
            upper = f" and below {shape.most:g}" if np.isfinite(shape.most) else ""
            raise InputError(f"The {shape.name} must be above {shape.least:g}{upper}, not {value:g}.")
    return np.array([shape.free(value) for shape, value in pairs])


def _in_order(given: Any, names: list[str], what: str) -> Any:
    """Labelled values are matched by label, never by position."""
    given = pd.Series(dict(given)) if isinstance(given, Mapping) else given
    if isinstance(given, list | tuple) and given and all(isinstance(row, pd.Series) for row in given):
        given = pd.DataFrame([row.rename(None) for row in given])
    if not isinstance(given, pd.Series | pd.DataFrame):
        return given
    for labels in given.axes:
        _check_names(() if is_numbered(labels) else labels, names, what)
    return by_name(given, names, what)


def _as_matrix(given: Any, names: list[str], what: str) -> np.ndarray:
    matrix = _numbers(_in_order(given, names, what), what)
    if matrix.ndim < 2:
        matrix = np.diag(matrix) if matrix.ndim else matrix * np.eye(len(names))
    if matrix.shape != (len(names), len(names)) or not np.isfinite(matrix).all():
        size = len(names)
        raise InputError(f"{what} must be a finite {size} x {size} matrix, for: {_effects(names)}.")
    return matrix


def _effects(names: list[str]) -> str:
    return ", ".join(names if len(names) <= 20 else [*names[:3], "...", names[-1]])


def fold_wide(model: Model, varcorr: Any) -> tuple[Any, np.ndarray]:
    """`varcorr` with wide terms under the names of their own factors, and the level priors' part of δ."""
    found = dict(varcorr) if isinstance(varcorr, Mapping) else {}
    correlations: dict[str, float] = {}
    for factor in dict.fromkeys(term.factor for key, term in model.wide.items() if key not in found):
        terms = model.shown[factor]
        names = [name for term in terms for name in term.columns]
        if found.get(factor) is None:
            raise InputError(f"varcorr has no entry for {factor}. Give the covariance of {_effects(names)}.")
        matrices, own = wide.folded(
            terms, _as_matrix(found.pop(factor), names, f"The covariance of {factor}")
        )
        found, correlations = found | matrices, correlations | own
    return found if model.wide else varcorr, wide.prior_values(model, correlations)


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
        matrix = _as_matrix(given, names, what)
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


def _one_dispersion(model: Model, dispersion: Any) -> np.ndarray:
    family, own = model.distribution, model.log_dispersion
    if dispersion is None:
        return np.full(model.dispersions, np.nan)
    value = _numbers(dispersion, "dispersion")
    shaped = value.shape == () or (own is not None and value.shape == (model.rows,))
    if not shaped or not ((family.least_dispersion <= value) & (value < np.inf) & (value > 0)).all():
        raise InputError(
            f"dispersion must be a number above {family.least_dispersion:g}, not {dispersion!r}."
        )
    check_rows(labels_of(dispersion), model.frame.index, "dispersion")
    if not family.has_dispersion and value != 1:
        raise InputError(f"The {family.name} family has no dispersion. Leave it out.")
    if own is None:
        return np.full(model.dispersions, np.log(value))
    logs = np.broadcast_to(np.log(value) - own.known, model.rows)
    return own.basis @ (logs @ own.X @ own.basis) / model.rows


def read_dispersion(model: Model, dispersion: Any) -> np.ndarray:
    """The coefficients of the log dispersion; NaN for those that are not given."""
    if not isinstance(model, StackedModel):
        return _one_dispersion(model, dispersion)
    if isinstance(dispersion, pd.Series):
        # Beside a dispersion formula, a response without one has its single value in every row.
        own = {name: pd.Series(dispersion[name]) for name in dispersion.index.unique(0)}
        dispersion = {name: rows.iloc[0] if rows.nunique() == 1 else rows for name, rows in own.items()}
    values = for_each(
        dispersion.tolist() if isinstance(dispersion, np.ndarray) else dispersion, model.names, "dispersion"
    )
    shared = all(value is dispersion for value in values)
    parts = zip(model.parts, values, strict=True)
    return np.concatenate(
        [_one_dispersion(p, None if shared and not p.dispersions else value) for p, value in parts]
    )


def read_correlation(model: Model, rho: Any) -> np.ndarray:
    """The correlation's parameters; NaN if they are not given."""
    if rho is None:
        return np.full(model.delta_size, np.nan)[model.kappa_span]
    if model.series is None:
        raise InputError(
            "The residuals of this model are independent. Give correlation=, or leave its value out."
        )
    _numbers([*rho.values()] if isinstance(rho, Mapping) else rho, "correlation")
    return model.series.kappa(rho)


def _from_params(model: Model, structure: Structure, params: Params) -> tuple[np.ndarray, ...]:
    widths, theta = structure.user_widths, _numbers(params.theta, "theta")
    count, gamma = covariance.count(structure.user_terms), _numbers(params.log_dispersion, "log_dispersion")
    if theta.shape != (count + model.delta_size - model.dispersions,) or gamma.shape != (model.dispersions,):
        raise InputError(
            "start holds the parameters of another model. Give a dict of coef, varcorr and dispersion."
        )
    if covariance.structured(structure.user_terms):
        root = run(covariance.from_cholesky, theta[:count], fixed=(structure.user_terms,))
    else:
        root = np.zeros((sum(widths), sum(widths)))
        root[covariance.triangle(widths)] = theta[:count]
    return read_coef(model, params.beta), root @ root.T, np.append(gamma, theta[count:])


def _working_beta(model: Model, beta: np.ndarray, size: int) -> np.ndarray:
    """A predictor without any given coefficient is left to the engine; in the others, the rest are zero."""
    given = np.isin(model.column_owners, model.column_owners[~np.isnan(beta)])
    working = model.frame.whitened_coefficients(np.nan_to_num(beta), size)
    working[np.flatnonzero(~given[~model.frame.aliased])] = np.nan
    return working


def starting_point(model: Model, structure: Structure, problem: Problem, start: Any) -> Point | None:
    """`start=` in the problem's units, with NaN for the parts that are left to the engine."""
    if start is None:
        return None
    if isinstance(start, Params):
        beta, matrix, delta = _from_params(model, structure, start)
    else:
        keys = (
            "coef",
            "varcorr",
            "dispersion",
            "correlation",
            "ranges",
            "zero_coef",
            "family_parameters",
            "thresholds",
        )
        if not isinstance(start, Mapping) or set(start) - set(keys):
            raise InputError(f"start must be a Fit, its `params`, or a dict with any of: {', '.join(keys)}.")
        size, beta = sum(model.widths), _all_coef(model, start.get("coef"), start.get("zero_coef"))
        matrix, priors = np.full((size, size), np.nan), wide.prior_values(model, {})
        if "varcorr" in start:
            varcorr, priors = fold_wide(model, start["varcorr"])
            matrix = read_varcorr(model, varcorr)
        gamma = read_dispersion(model, start.get("dispersion"))
        shapes = read_shapes(model, start.get("family_parameters"))
        if np.size(cuts := start.get("thresholds", ())):
            beta[:1], shapes = from_thresholds(model.distribution, cuts)
        elif model.has_thresholds and np.isnan(beta[0]) and not np.isnan(beta).all():
            beta[0] = -model.frame.X.mean(axis=0) @ np.nan_to_num(beta)
        priors = np.fmax(priors, read_ranges(model, start.get("ranges")))
        delta = np.concatenate([gamma, shapes, priors, read_correlation(model, start.get("correlation"))])
    # An end of a level prior's range is a stationary point, which a search could not leave.
    delta[model.held(delta)] = np.nan
    if model.series is not None and model.series.is_flat(delta[model.kappa_span]):
        delta[model.kappa_span] = np.nan
    working = _working_beta(model, beta, len(problem.X))
    matrix = structure.inverse_basis @ matrix @ structure.inverse_basis.T
    return Point._make([working, matrix, model.working_delta(delta)])
