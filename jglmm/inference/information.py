"""The covariance of the variance parameters, from the exact observed information."""

import itertools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jglmm.core import covariance
from jglmm.formula.model import Model
from jglmm.inference.generalised import observed_information
from jglmm.inference.linear import sensitivity
from jglmm.inference.memo import once_a_fit

if TYPE_CHECKING:
    from jglmm.models.result import Fit


class Parameter(NamedTuple):
    """`kind` is "sd", "cor", "sigma" or "dispersion". The first two have a place in the covariance of
    all effects, which is `Estimates.root` times its transpose."""

    label: str
    kind: str
    row: int = -1
    column: int = -1


def variance_parameters(model: Model) -> list[Parameter]:
    """The SDs, then the correlations within each term, then σ or the family's dispersion."""
    effects = [(name, factor) for factor, names in model.effect_names.items() for name in names]
    related = covariance.same_term(model.term_widths)
    found = [Parameter(f"sd({name} | {factor})", "sd", i, i) for i, (name, factor) in enumerate(effects)]
    for (j, (first, factor)), (i, (second, _)) in itertools.combinations(enumerate(effects), 2):
        if related[i, j]:
            found.append(Parameter(f"cor({first}, {second} | {factor})", "cor", i, j))
    last = "sigma" if model.distribution.name == "gaussian" else "dispersion"
    return found + [Parameter(last, last)] * model.distribution.has_dispersion


def parameter_values(model: Model, root: np.ndarray, dispersion: float | np.ndarray) -> np.ndarray:
    """The values of `variance_parameters` on a last axis; the leading axes of a batch are kept.

    The correlation with an effect of no variance is NaN.
    """
    matrix, parameters = root @ root.mT, variance_parameters(model)
    sd = np.sqrt(np.diagonal(matrix, 0, -2, -1))
    values = np.empty((*root.shape[:-2], len(parameters)))
    for index, (_, kind, i, j) in enumerate(parameters):
        if kind == "cor":
            with np.errstate(invalid="ignore"):
                values[..., index] = np.clip(matrix[..., i, j] / (sd[..., i] * sd[..., j]), -1, 1)
        else:
            values[..., index] = sd[..., i] if kind == "sd" else dispersion ** (0.5 if kind == "sigma" else 1)
    return values


@once_a_fit
def parameter_covariance(fit: "Fit") -> np.ndarray:
    """The covariance of the estimates of `variance_parameters`, by the delta method.

    A singular fit is held on its boundary. A parameter that is on it, or that the data do not
    determine, has a row and a column of NaN.
    """
    model, root = fit._model, fit._estimates.root
    parameters = variance_parameters(model)
    if not parameters or not fit.converged:
        return np.full((len(parameters), len(parameters)), np.nan)
    if model.distribution.linear:
        changes, inverted = sensitivity(fit).changes, sensitivity(fit).observed
    else:
        changes, inverted = observed_information(fit).changes, observed_information(fit).inverted
    values, variances = parameter_values(model, root, fit.dispersion), (root**2).sum(axis=1)
    variances = np.where(variances > 0, variances, np.nan)
    growth = 0.5 * np.diagonal(changes, 0, 1, 2) / variances
    jacobian = np.zeros((len(parameters), len(changes)))
    for row, value, (_, kind, i, j) in zip(jacobian, values, parameters, strict=True):
        if kind == "sd":
            row[:] = value * growth[:, i]
        elif kind != "cor":
            row[-1] = value * (0.5 if kind == "sigma" else 1)
        elif abs(value) < 1 - 1e-12:
            row[:] = changes[:, i, j] / np.sqrt(variances[i] * variances[j])
            row -= value * (growth[:, i] + growth[:, j])
    result = jacobian @ inverted.covariance @ jacobian.T
    unknown = ((jacobian @ inverted.flat) ** 2).sum(axis=1) >= 1e-6 * np.diag(result)
    return np.where(unknown | unknown[:, None], np.nan, result)


def varcorr_se(fit: "Fit") -> pd.DataFrame:
    """The SDs and correlations of the effects, and σ or the dispersion, as `estimate` and `se`.

    The errors come from the exact Hessian of the fitted likelihood, restricted or not. That of a
    parameter on its boundary, or of one that the data do not determine, is NaN. These estimates are
    skewed, so `confint(method="profile")` gives better intervals than their errors do.
    """
    model = fit._model
    columns = {
        "estimate": parameter_values(model, fit._estimates.root, fit.dispersion),
        "se": np.sqrt(np.diag(parameter_covariance(fit))),
    }
    return pd.DataFrame(columns, [parameter.label for parameter in variance_parameters(model)])
