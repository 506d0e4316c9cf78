"""The covariance of the variance parameters, from the exact observed information."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jglmm.core.covariances import covariance
from jglmm.core.families.shapes import Shape
from jglmm.core.solvers import LevelPrior
from jglmm.errors import InputError
from jglmm.inference.fitted import Fitted, Uncertainty, once_a_fit
from jglmm.inference.uncertainty.directions import Inverted
from jglmm.inference.uncertainty.generalised import observed_information
from jglmm.inference.uncertainty.linear import sensitivity
from jglmm.inference.uncertainty.term_parameters import (
    collective_name,
    term_parameters,
    term_slopes,
    term_values,
)
from jglmm.specification.model import Model


class Parameter(NamedTuple):
    """`kind` is "sd", "cor" or "loading", with its first place in the covariance of all effects, which is
    `Estimates.root` times its transpose.

    Or `row` is a place in δ, and the kind is "sigma", "dispersion", "log" for a coefficient of the log
    dispersion, "shape" for another scalar of the family, "level" for a parameter of a level prior, or "rho"
    for the residuals' correlation."""

    label: str
    kind: str
    row: int = -1
    column: int = -1


def variance_parameters(model: Model) -> list[Parameter]:
    """Those of the random terms, as in `term_parameters`, and then those of the residuals."""
    found = [
        Parameter(each.label, each.named.kind, *(each.effects.start + at for at in each.named.entries[0]))
        for each in term_parameters(model)
    ]
    last = []
    for part in model.parts:
        prefix = "" if part is model else f"{part.frame.response_name}:"
        if part.log_dispersion is None:
            kind = "sigma" if part.distribution.has_sigma else "dispersion"
            last += [(prefix + kind, kind)] * part.dispersions
        else:
            last += [(f"{prefix}log_dispersion({name})", "log") for name in part.dispersion_names]
    last += [(name, "shape") for name in model.shape_names if not model.has_thresholds]
    last += [] if model.series is None else [(label, "rho") for label in model.series.labels]
    places = np.delete(np.arange(model.delta_size), model.prior_span).tolist()
    rest = [Parameter(label, kind, index) for index, (label, kind) in zip(places, last, strict=False)]
    return found + prior_parameters(model) + rest


def prior_parameters(model: Model) -> list[Parameter]:
    """Those of the level priors. `column` is the factor's first effect."""
    first = dict(zip(model.effect_names, np.cumsum([0, *model.widths]).tolist(), strict=False))
    names = {key: f"{collective_name(term.columns)} | {term.factor}" for key, term in model.wide.items()}
    return [
        Parameter(label, "level", at.start + index, first[name])
        for name, at in model.prior_spans.items()
        for index, label in enumerate(model.priors[name].labels(names.get(name, name)))
    ]


def prior_of(model: Model, parameter: Parameter) -> LevelPrior:
    return next(model.priors[name] for name, at in model.prior_spans.items() if parameter.row < at.stop)


def shape_of(model: Model, parameter: Parameter) -> Shape:
    return model.distribution.shapes[parameter.row - model.dispersions]


def from_delta(model: Model, parameter: Parameter, value: Any) -> Any:
    """A parameter of the residuals, from its entry of δ."""
    if (kind := parameter.kind) == "shape":
        with np.errstate(over="ignore"):
            return shape_of(model, parameter).value(value)
    if kind == "level":
        return prior_of(model, parameter).natural(value)
    if kind == "rho" and model.series is not None:
        return model.series.value_of(parameter.row - model.kappa_span.start, value)
    return value if kind == "log" else np.exp(value / 2 if kind == "sigma" else value)


def parameter_values(model: Model, root: np.ndarray, delta: np.ndarray) -> np.ndarray:
    """The values of `variance_parameters` on a last axis; the leading axes of a batch are kept.

    The correlation with an effect of no variance is NaN.
    """
    parameters, of_terms = variance_parameters(model), term_values(model, root)
    values = np.empty((*root.shape[:-2], len(parameters)))
    for index, parameter in enumerate(parameters):
        own = index < len(of_terms)
        values[..., index] = (
            of_terms[index] if own else from_delta(model, parameter, delta[..., parameter.row])
        )
        if parameter.kind == "level":
            values[~root[..., parameter.column, :].any(axis=-1), index] = np.nan
    return values


def parameter_slopes(fit: Fitted, of_covariance: np.ndarray, of_delta: np.ndarray) -> np.ndarray:
    """(parameters, m): the derivatives of `parameter_values` along m changes of the effects' covariance
    and of δ. An SD of zero stays zero."""
    model, root, delta = fit.model, fit.estimates.root, fit.estimates.delta
    values, of_terms = parameter_values(model, root, delta), term_slopes(model, root, of_covariance)
    slopes = np.empty((len(values), len(of_covariance)))
    for index, parameter in enumerate(variance_parameters(model)):
        row, value, kind, i = slopes[index], values[index], parameter.kind, parameter.row
        if index < len(of_terms):
            row[:] = of_terms[index]
        elif kind == "shape":
            row[:] = shape_of(model, parameter).slope(delta[i]) * of_delta[:, i]
        elif kind == "level":
            row[:] = np.isfinite(value) * prior_of(model, parameter).slopes(delta[i]) * of_delta[:, i]
        elif kind == "rho" and model.series is not None:
            row[:] = model.series.slopes(delta[model.kappa_span])[i - model.kappa_span.start] * of_delta[:, i]
        else:
            row[:] = {"sigma": value / 2, "dispersion": value, "log": 1.0}[kind] * of_delta[:, i]
    return slopes


def has_information(fit: Fitted) -> bool:
    """Whether the method gives the variance parameters standard errors."""
    return fit.method.maximises or "variance_vcov" in fit.estimates.details


def _coordinates(fit: Fitted) -> tuple[np.ndarray, np.ndarray, Inverted]:
    """For coordinates that end with those of δ: the derivatives of the effects' covariance in all of them and
    of δ in the last, and their inverse information."""
    model = fit.model
    if fit.uncertainty is Uncertainty.EXACT:
        return sensitivity(fit).changes, model.delta_basis, sensitivity(fit).observed
    if fit.uncertainty is Uncertainty.OBSERVED:
        return observed_information(fit).changes, model.delta_basis, observed_information(fit).inverted
    # The method's own covariance of each term's lower triangle, row by row, and then of δ.
    if not has_information(fit):
        raise InputError(
            f"A fit by {fit.method.name} has no standard errors for its variances. Use "
            "confint(method='bootstrap')."
        )
    changes = np.pad(
        covariance.symmetric_generators(model.term_widths), ((0, model.delta_size), (0, 0), (0, 0))
    )
    given = fit.estimates.details["variance_vcov"]
    return changes, np.eye(model.delta_size), Inverted(given, np.zeros((len(given), 0)))


class JointCovariance(NamedTuple):
    """That of the whitened coefficients, of some coordinates of the effects' covariance, and of δ in the
    user's units. changes: (m, K, K), the derivatives of the effects' covariance in those coordinates."""

    covariance: np.ndarray
    changes: np.ndarray


@once_a_fit
def joint_covariance(fit: Fitted) -> JointCovariance:
    """What is on a boundary is held there. Only an observed information relates β to the rest."""
    model, kept, size = fit.model, ~fit.model.frame.aliased, fit.model.delta_size
    half = np.linalg.solve(model.frame.basis, fit.estimates.vcov[np.ix_(kept, kept)])
    vcov = np.linalg.solve(model.frame.basis, half.T)
    if not has_information(fit) and not size:
        return JointCovariance(vcov, np.zeros((0, *[sum(model.widths)] * 2)))
    changes, basis, (inner, _) = _coordinates(fit)
    count, to_user = len(changes) - size, np.eye(len(changes))
    to_user[count:, count:], cross = basis, np.zeros((len(vcov), len(changes)))
    if fit.uncertainty is Uncertainty.OBSERVED:
        found = observed_information(fit)
        cross = -found.regression @ inner @ to_user.T
        if fit.converged:
            # The user's covariance has lost digits if the columns are nearly collinear.
            vcov = np.linalg.inv(found.fixed) + found.regression @ inner @ found.regression.T
    whole = np.block([[vcov, cross], [cross.T, to_user @ inner @ to_user.T]])
    return JointCovariance(whole, (changes * (np.diag(inner) > 0)[:, None, None])[:count])


@once_a_fit
def parameter_covariance(fit: Fitted) -> np.ndarray:
    """The covariance of the estimates of `variance_parameters`, by the delta method.

    A singular fit is held on its boundary. A parameter that is on it, or that the data do not
    determine, has a row and a column of NaN.
    """
    model, root, delta = fit.model, fit.estimates.root, fit.estimates.delta
    parameters = variance_parameters(model)
    if not parameters or not fit.converged:
        return np.full((len(parameters), len(parameters)), np.nan)
    changes, basis, inverted = _coordinates(fit)
    jacobian = parameter_slopes(fit, changes, np.pad(basis.T, [(len(changes) - len(delta), 0), (0, 0)]))
    for row, value, each in zip(jacobian, term_values(model, root), term_parameters(model), strict=False):
        if each.named.kind == "cor" and not each.least + 1e-12 < value < 1 - 1e-12:
            row[:] = 0
    result = jacobian @ inverted.covariance @ jacobian.T
    unknown = ((jacobian @ inverted.flat) ** 2).sum(axis=1) >= 1e-6 * np.diag(result)
    return np.where(unknown | unknown[:, None], np.nan, result)


def dispersion_se(fit: Fitted) -> pd.Series:
    """The standard errors of `dispersion_coef`; NaN on a boundary, or if the data or the method give none."""
    whole, index = fit.whole or (fit, 0)
    errors = pd.Series(np.nan, fit.model.dispersion_names, float, "dispersion_se")
    if len(errors) and has_information(whole):
        first = sum(part.dispersions for part in whole.model.parts[:index])
        table = zip(variance_parameters(whole.model), varcorr_se(whole).to_numpy(), strict=True)
        for (_, kind, row, _), (value, se) in table:
            if kind in ("log", "dispersion", "sigma") and 0 <= row - first < len(errors):
                errors.iloc[row - first] = se if kind == "log" else se / value * (2 if kind == "sigma" else 1)
    return errors


def varcorr_se(fit: Fitted) -> pd.DataFrame:
    """The variance components as SDs and correlations, and the family's other parameters, with standard
    errors: a table of `estimate` and `se`, with a row for each free parameter.

    The errors come from the exact Hessian of the fitted likelihood, restricted or not. That of a
    parameter on its boundary, or of one that the data do not determine, is NaN. These estimates are
    skewed, so `confint(method="profile")` gives better intervals than their errors do.

    Examples:
        >>> fit = jglmm.fit("Reaction ~ Days + (Days | Subject)", jglmm.datasets.load("sleepstudy"))
        >>> fit.varcorr_se().round(2)
                                        estimate    se
        sd(Intercept | Subject)            24.74  5.84
        sd(Days | Subject)                  5.92  1.25
        cor(Intercept, Days | Subject)      0.07  0.33
        sigma                              25.59  1.51
    """
    model = fit.model
    columns = {
        "estimate": parameter_values(model, fit.estimates.root, fit.estimates.delta),
        "se": np.sqrt(np.diag(parameter_covariance(fit))),
    }
    return pd.DataFrame(columns, [parameter.label for parameter in variance_parameters(model)])
