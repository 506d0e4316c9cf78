"""What a user asks an interval for: which parameters, at what level."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jglmm.errors import InputError
from jglmm.formula.tables.table import suggestion
from jglmm.inference.fitted import Fitted
from jglmm.inference.uncertainty.information import Parameter, parameter_values, variance_parameters
from jglmm.inference.uncertainty.term_parameters import term_parameters
from jglmm.inference.uncertainty.thresholds import threshold_names, threshold_values
from jglmm.specification.model import Model


def check_level(level: Any) -> None:
    """Refuse anything but a confidence level."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise InputError(f"level must be a number between 0 and 1, such as 0.95, not {level!r}.")


def all_parameters(model: Model) -> list[Parameter]:
    """Any of the kind "threshold"; the coefficients, whose kind is "coef" and whose `row` is their column of
    X; then the rest."""
    cuts = [Parameter(name, "threshold", index) for index, name in enumerate(threshold_names(model))]
    fixed = [Parameter(name, "coef", index) for index, name in enumerate(model.frame.columns)]
    return cuts + fixed[int(model.has_thresholds) :] + variance_parameters(model)


def choose_parameters(model: Model, parameters: Any) -> list[Parameter]:
    """All for None; else those that one or more names stand for, in the order given.

    A name is a label, or one of the groups "fixed", "variance" and "thresholds" if no parameter has that
    label.
    """
    known = all_parameters(model)
    if parameters is None:
        return known
    if not isinstance(parameters, Iterable):
        raise InputError(f"parameters must be a name or a list of names, not {parameters!r}.")
    labels, chosen = [parameter.label for parameter in known], []
    groups = {
        "fixed": [each for each in known if each.kind == "coef"],
        "variance": variance_parameters(model),
    }
    if model.has_thresholds:
        groups["thresholds"] = [each for each in known if each.kind == "threshold"]
    for name in [parameters] if isinstance(parameters, str) else parameters:
        if not isinstance(name, str) or name not in (*labels, *groups):
            hint = suggestion(str(name), [*groups, *labels])
            raise InputError(f"The model has no parameter {name!r}.{hint}")
        chosen += [parameter for parameter in known if parameter.label == name] or groups[name]
    return list(dict.fromkeys(chosen))


def all_values(model: Model, beta: np.ndarray, root: np.ndarray, delta: np.ndarray) -> np.ndarray:
    """The parameters in the order of `confint`, on a last axis."""
    cuts, fixed = threshold_values(model, beta, delta), beta[..., int(model.has_thresholds) :]
    return np.concatenate([cuts, fixed, parameter_values(model, root, delta)], axis=-1)


def signed_like(fit: Fitted, values: np.ndarray) -> np.ndarray:
    """`all_values` of refits, with each axis of loadings turned to the side of the fit's own."""
    model, at, values = fit.model, fit.estimates, values.copy()
    axes: dict[tuple[int, int], list[int]] = {}
    for place, each in enumerate(term_parameters(model), values.shape[-1] - len(variance_parameters(model))):
        if each.named.kind == "loading":
            axes.setdefault((each.effects.start, each.named.entries[0][1]), []).append(place)
    own = all_values(model, at.beta, at.root, at.delta)
    for places in axes.values():
        values[..., places] *= np.where(values[..., places] @ own[places] < 0, -1, 1)[..., None]
    return values


def as_table(model: Model, values: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """A fresh, labelled copy of `all_values`."""
    return pd.DataFrame(values, index.copy(), [each.label for each in all_parameters(model)], copy=True)
