"""`Fit.predict`: point predictions, and their confidence and prediction intervals."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jglmm.core.estimators.interface import is_plain
from jglmm.errors import DataWarning, InputError, warn
from jglmm.formula import Frame, NewRows
from jglmm.formula.tables.table import Table, as_numbers, first_row, missing_rows
from jglmm.inference.fitted import Fitted
from jglmm.inference.intervals.requests import check_level
from jglmm.inference.prediction import (
    host_families,
    kriging,
    mixed_response,
    predictive,
    predictors,
    quantities,
)
from jglmm.inference.prediction.quantities import Quantity
from jglmm.inference.prediction.surface import Dispersions, Surface, new_dispersions
from jglmm.inference.testing.estimable import inestimable
from jglmm.inference.testing.reference import t_limit
from jglmm.inference.uncertainty import generalised, new_rows
from jglmm.specification.model import Model


def check_scale(scale: Any) -> None:
    if not isinstance(scale, str) or scale not in ("response", "link"):
        raise InputError(f"scale must be 'response' or 'link', not {scale!r}.")


def _check_options(model: Model, scale: Any, parameter: Any, interval: Any, level: Any) -> None:
    if not isinstance(interval, str | None) or interval not in (None, "confidence", "prediction"):
        raise InputError(f"interval must be None, 'confidence' or 'prediction', not {interval!r}.")
    check_level(level)
    if interval is None and level != 0.95:
        raise InputError("level belongs to an interval. Add interval='confidence' or 'prediction'.")
    if interval == "prediction" and (parameter is not None or scale not in ("response", "link")):
        raise InputError(
            "A prediction interval is for the response. Leave scale and parameter out, or ask for "
            "interval='confidence'."
        )
    same = model.distribution.link == "identity" and quantities.expects_mean(model.distribution)
    if interval == "prediction" and scale == "link" and not same:
        raise InputError(
            "A prediction interval is for a response, which has no link scale. Leave scale out, or ask for "
            "interval='confidence'."
        )


def _given_size(model: Model, needed: bool, weights: Any, trials: Any) -> tuple[str, Any]:
    """The one of `weights` and `trials` that could apply, with its name."""
    family = model.distribution
    applies = {"weights": family.has_precisions, "trials": family.support == "binomial"}
    for name, value in (("weights", weights), ("trials", trials)):
        if value is not None and not needed:
            raise InputError(
                f"{name}= changes only a prediction interval, or the probability of a zero. Add "
                "interval='prediction'."
            )
        if value is not None and not applies[name]:
            raise InputError(
                f"{name}= does not apply to the {family.name} family: new rows take weights= in a gaussian "
                "model, and trials= in a binomial one."
            )
    return ("trials", trials) if applies["trials"] else ("weights", weights)


def _sizes(model: Model, data: Any, rows: NewRows, name: str, given: Any) -> np.ndarray:
    """Each row's trials or Gaussian precision; NaN where it is missing."""
    if given is None:
        fitted = host_families.fitted_sizes(model)
        if data is not None and (fitted != 1).any() and model.precisions is not model.frame.weights:
            raise InputError(
                "The fitted rows have the variances of the matrix in correlation=, so this prediction needs "
                "those of the new rows. Pass their inverses as weights=."
            )
        if data is not None and (fitted != 1).any():
            raise InputError(
                f"The fitted rows have {name}, so this prediction needs those of the new rows. Pass "
                f"{name}= as a column's name, a number or an array."
            )
        return fitted if data is None else np.ones(len(rows.index))
    series = Table(model.frame.variables if data is None else data).argument(given, f"{name}=")
    gaps, sizes = missing_rows(series), np.full(len(series), np.nan)
    present = np.ones(len(series), bool) if gaps is None else ~gaps
    if (values := as_numbers(series[present])) is None:
        raise InputError(f"{name}= must hold numbers, not {series.dtype} values.")
    sizes[present] = values
    sound = np.isfinite(sizes) & (sizes > 0) & ((sizes == np.rint(sizes)) | (name == "weights"))
    if (bad := present & ~sound).any():
        kind = "numbers" if name == "weights" else "whole numbers"
        raise InputError(
            f"{name}= is {sizes[bad][0]:g} in {first_row(rows.index, bad)}. It must hold {kind} above zero."
        )
    return sizes


def undetermined_rows(frame: Frame, rows: NewRows) -> np.ndarray:
    """The new rows whose prediction depends on the coefficient of an aliased column, with a warning."""
    broken = inestimable(frame, rows.X)
    if (marked := np.asarray(broken.any(axis=1))).any():
        names = np.array(frame.columns)[frame.aliased][broken.any(axis=0)]
        warn(
            f"The fitted data do not determine the prediction for {marked.sum():,} of the new rows, first "
            f"{first_row(rows.index, marked)}: it depends on the aliased {', '.join(names[:5])}, which is "
            "taken as zero. These rows get no interval. Leave them out, or simplify the model.",
            DataWarning,
        )
    return marked


def rows_to_predict(
    model: Model, data: Any, factors: list[str], offset: Any, grouped: bool
) -> tuple[NewRows, np.ndarray]:
    """The coded rows of `data`, or else the fitted ones; and which of them the fit does not determine."""
    if data is not None:
        rows = model.encode(data, factors=factors, offset=offset, grouped=grouped)
        return rows, undetermined_rows(model.frame, rows)
    if offset is not None:
        raise InputError("offset= belongs to new rows. Pass data too, or leave it out.")
    return model.own_rows(factors), np.zeros(model.rows, bool)


def _in_whole(fit: Fitted, rows: NewRows) -> tuple[Fitted, NewRows]:
    """For one of several responses, the joint fit and the rows in its terms."""
    if fit.whole is None:
        return fit, rows
    whole, index = fit.whole
    return whole, predictors.among_responses(whole.model, index, rows)


def _predictor_variance(fit: Fitted, rows: NewRows, use_modes: bool) -> np.ndarray:
    """The variance of the error of η: z'Cz + d'Vd, with d = x - X'WZCz and V the covariance of β.

    This is the quadratic form of (x, z) in the inverse of Henderson's matrix. New groups add z'Σz.
    """
    fit, rows = _in_whole(fit, rows)
    model, kept = fit.model, ~fit.model.frame.aliased
    X, vcov, variance = rows.X[:, kept], fit.estimates.vcov[np.ix_(kept, kept)], np.zeros(len(rows.index))
    if use_modes:
        variance += predictors.effects_variance(model, fit.estimates.root, rows, only_new=True)
    if use_modes and kriging.uses_modes(rows):
        Z = {factor: predictors.random_matrix(rows, factor) for factor in rows.codes}
        for at, own, absorbed in new_rows.row_uncertainty(
            fit, rows.codes, Z, False, kriging.kriging_of(rows)
        ):
            variance[at] += own
            X[at] -= absorbed
    variance += np.einsum("np,np->n", X @ vcov, X)
    if (2**-53 * (np.abs(X) @ np.sqrt(np.diag(vcov))) ** 2 > 0.01 * variance).any():
        raise InputError(
            "The columns of the fixed effects are so nearly collinear that rounding would decide the "
            "intervals. Centre the predictors, or use poly() for their powers."
        )
    return variance


def _averaged_se(
    fit: Fitted, rows: NewRows, eta: np.ndarray, between: np.ndarray, own: np.ndarray
) -> np.ndarray:
    """The error of a population mean, by the delta method in β and Σ together.

    `between` is z'Σz and `own` is x'Vx. By Stein's lemma the slope in `between` needs only dμ/dη. A
    method without the likelihood's Hessian takes Σ as known.
    """
    slope, spread = fit.model.distribution.transform.host_slope, np.sqrt(between)
    in_eta, in_between = np.zeros((2, len(eta)))
    with np.errstate(over="ignore"):
        for z, weight in predictors.normal_rule(spread):
            value = weight * slope(eta + spread * z)
            in_eta += value
            in_between += value * z / np.where(spread > 0, 2 * spread, np.inf)
    if not fit.method.maximises:
        return np.abs(in_eta) * np.sqrt(own)
    fit, rows = _in_whole(fit, rows)
    model, found = fit.model, generalised.observed_information(fit)
    changes, covariance = found.changes, found.inverted.covariance
    cross = -model.frame.basis @ found.regression @ covariance
    Z = np.hstack(
        [
            predictors.random_matrix(rows, factor)
            * np.sqrt(model.level_variances(factor, rows.codes[factor][:, None]))
            if factor in rows.codes
            else np.zeros((len(eta), len(names)))
            for factor, names in model.effect_names.items()
        ]
    )
    moves = np.column_stack([in_between * np.einsum("nk,nk->n", Z @ change, Z) for change in changes])
    pull = 2 * in_eta[:, None] * (rows.X[:, ~model.frame.aliased] @ cross) + moves @ covariance
    return np.sqrt(in_eta**2 * own + np.einsum("nm,nm->n", pull, moves))


def _multiplier(fit: Fitted, level: float) -> float:
    """The normal quantile, or Student's for a linear model without random terms. Its df are n - p by
    REML, which is exact for independent rows of one variance, and n by ML."""
    model, df = fit.model, np.inf
    if model.distribution.linear and not model.effect_names and model.dispersions:
        df = model.rows - fit.reml * len(model.frame.basis)
    return float(t_limit(1 - level, np.array(df)))


def _is_simple(model: Model, quantity: Quantity) -> bool:
    """Whether the quantity, and the response too, depend on one predictor and the dispersion alone."""
    family = model.distribution
    return is_plain(family) and quantity.parameter == "mean" and quantities.expects_mean(family)


def _on_surface(surface: Surface, quantity: Quantity, interval: str | None, level: float) -> list[np.ndarray]:
    """The estimate of any quantity, and with an interval its error and limits."""
    fit, first = surface.fit, next(iter(surface.fit.model.predictors))
    if fit.whole is not None:
        raise InputError(
            "A fit of several responses predicts each one's mean, on the scale 'response' or 'link'. For "
            "this, fit the response alone."
        )
    through_pole = fit.model.distribution.transform.pole if quantity.parameter is None else quantity.link.pole
    if surface.marginal and through_pole and quantity.parameter in (None, first):
        predictors.marginal_mean("inverse", surface.state.eta[0], surface.between()[:, 0, 0])
    estimate = surface.values(quantity.value)
    if interval is None:
        return [estimate]
    if interval == "prediction":
        return [estimate, *mixed_response.new_response(surface.state, surface.predictor_covariance(), level)]
    se = surface.error(quantity.value)
    return [estimate, se, *quantity.limits(estimate, _multiplier(fit, level) * se)]


def _labelled(model: Model, rows: NewRows, undetermined: np.ndarray, columns: list[np.ndarray]) -> Any:
    estimate, *rest = columns
    if not rest:
        return pd.Series(estimate, rows.index.copy(), name=model.frame.response_name)
    values = np.vstack([estimate, np.where(undetermined | ~rows.complete, np.nan, rest)])
    return pd.DataFrame(values.T, rows.index.copy(), ["estimate", "se", "lower", "upper"])


def _by_category(model: Model, tables: list[Any]) -> pd.DataFrame:
    """A column a category; with intervals, so many under each of their four names."""

    def side_by_side(columns: list[pd.Series]) -> pd.DataFrame:
        table = pd.DataFrame(np.column_stack(columns), tables[0].index, model.frame.categories)
        return table.rename_axis(columns=model.frame.response_name)

    if tables[0].ndim == 1:
        return side_by_side(tables)
    return pd.concat({name: side_by_side([own[name] for own in tables]) for name in tables[0]}, axis=1)


def predict(
    fit: Fitted,
    data: Any = None,
    random: Any = True,
    scale: str = "response",
    interval: str | None = None,
    level: float = 0.95,
    *,
    parameter: str | None = None,
    offset: Any = None,
    weights: Any = None,
    trials: Any = None,
) -> Any:
    """Predictions for the rows of `data`, or for the fitted rows, as a Series.

    random: True to use the predicted random effects (BLUPs), a grouping factor or a list of those to use,
        False for random effects of zero, or "marginal" for the population average over them. A new group's
        effects are zero, and their variance widens its intervals.
    scale: "response" for the expected response, or "link" for the linear predictor. "conditional" is the
        expected response if it is no structural zero, "structural_zero" the probability that it is one, and
        "zero" the probability of any zero. An ordinal model's expected response is the mean score, and
        "probability" gives a frame with a column for each of its categories.
    parameter: one linear predictor in place of the response, on the scale "response" or "link": "zero",
        "dispersion", or one of `parameters=`.
    interval: "confidence" for the mean, or "prediction" for a new response. The result is then a frame of
        `estimate`, `se`, `lower` and `upper`.
    level: the coverage of the interval.
    offset: the new rows' offset, if the fit was given one as an array.
    weights, trials: for a prediction interval or a zero, the rows' Gaussian precisions or binomial trials;
        a column's name, a number or an array. A binomial interval is for the proportion of successes.

    A row with a missing predictor gets NaN. One that depends on an aliased column gives a `DataWarning`.

    Examples:
        >>> fit = jglmm.fit("Reaction ~ Days + (Days | Subject)", jglmm.datasets.load("sleepstudy"))
        >>> new = {"Days": [0, 9], "Subject": [308, 308]}
        >>> fit.predict(new, interval="confidence").round(1)
           estimate    se  lower  upper
        0     253.7  12.3  229.6  277.7
        1     430.7  13.9  403.5  457.8
        >>> fit.predict(new, random=False).round(1).tolist()
        [251.4, 345.6]
    """
    model, estimates, family = fit.model, fit.estimates, fit.model.distribution
    link, (quantity, *others) = family.transform, quantities.choose_quantities(model, scale, parameter)
    _check_options(model, scale, parameter, interval, level)
    factors, marginal = predictors.chosen_factors(model, random), predictors.is_marginal(random)
    if marginal and fit.method.name == "mql" and fit.link != "identity" and model.factors:
        raise InputError(
            "The coefficients of method='mql' already describe the mean over the population. Use "
            "random=False."
        )
    sized = interval == "prediction" or (scale == "zero" and family.support == "binomial")
    size_option = _given_size(model, sized, weights, trials)
    if interval is not None and not fit.converged:
        raise InputError("The fit did not converge, so it has no intervals. Its `diagnostics` say why.")
    rows, undetermined = rows_to_predict(model, data, factors, offset, grouped=not marginal)
    rows, count = kriging.kriged(fit, rows), len(rows.index)
    if model.has_thresholds and quantity.parameter == "mean":
        # The intercept is counted in the thresholds.
        rows = dataclasses.replace(rows, X=rows.X * (np.arange(rows.X.shape[1]) > 0))
    sizes = _sizes(model, data, rows, *size_option) if sized else np.ones(count)
    if not _is_simple(model, quantity):
        needed = interval == "prediction" or quantity.parameter in (None, "dispersion")
        own = new_dispersions(fit, data, count) if needed else Dispersions.unread(model, count)
        surface = Surface(fit, rows, own, sizes, marginal)
        found = [_on_surface(surface, each, interval, level) for each in (quantity, *others)]
        tables = [_labelled(model, rows, undetermined, columns) for columns in found]
        return _by_category(model, tables) if others else tables[0]

    modes = {} if marginal else {factor: estimates.modes[factor] for factor in factors}
    eta = estimate = predictors.linear_predictor(model, estimates.beta, modes, rows)
    between = predictors.effects_variance(model, estimates.root, rows) if marginal else np.zeros(len(eta))
    if scale != "link":
        estimate = predictors.marginal_mean(fit.link, eta, between) if marginal else link.host_mean(eta)
    if interval is None:
        return _labelled(model, rows, undetermined, [estimate])

    variance, multiplier = _predictor_variance(fit, rows, not marginal), _multiplier(fit, level)
    se = np.sqrt(variance)
    if interval == "prediction":
        dispersion = new_dispersions(fit, data, count).values
    if interval == "prediction" and not family.linear:
        spread = np.sqrt(variance + between)
        se, lower, upper = predictive.new_response(family, dispersion, level, eta, spread, sizes)
    elif scale == "link" or family.linear:
        if interval == "prediction":
            se = np.sqrt(variance + between + dispersion / sizes)
        lower, upper = eta - multiplier * se, eta + multiplier * se
    elif fit.link != "identity" and (between > 0).any():
        se, centre = _averaged_se(fit, rows, eta, between, variance), link.host_predictor(estimate)
        reach = multiplier * se / link.host_slope(centre)
        lower, upper = predictive.mean_limits(family, centre, reach)
    else:
        lower, upper = predictive.mean_limits(family, eta, multiplier * se)
        se = se * np.abs(link.host_slope(eta))
    return _labelled(model, rows, undetermined, [estimate, se, lower, upper])
