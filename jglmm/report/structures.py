"""The summary's table of the parameters of covariance structures, of the effects and of the residuals."""

import itertools

import numpy as np

from jglmm.core.covariances.terms.unstructured import Unstructured
from jglmm.inference.fitted import Fitted
from jglmm.inference.intervals.confint import wald
from jglmm.inference.uncertainty.information import (
    Parameter,
    has_information,
    parameter_values,
    variance_parameters,
)
from jglmm.inference.uncertainty.linear import is_quick
from jglmm.inference.uncertainty.term_parameters import term_parameters
from jglmm.report.page import Table

# These have lines of their own.
_ELSEWHERE = ("sd", "cor", "sigma", "dispersion", "log", "shape")
# A longer run of like parameters is cut to its first few.
LONGEST_RUN, FIRST_FEW = 15, 6


def _runs(fit: Fitted, parameters: list[Parameter]) -> list[list[int]]:
    """The positions of the structures' parameters, in runs of one kind and term."""
    of_terms, keys = term_parameters(fit.model), {}
    related = {parameter.column for parameter in parameters if parameter.kind == "level"}
    for place, (each, parameter) in enumerate(zip(of_terms, parameters, strict=False)):
        if not isinstance(each.term, Unstructured) or each.effects.start in related:
            keys[place] = (each.effects.start, parameter.kind)
    for place, parameter in list(enumerate(parameters))[len(of_terms) :]:
        if parameter.kind not in _ELSEWHERE:
            keys[place] = (sum(fit.model.widths), parameter.kind)
    places = sorted(keys, key=lambda place: keys[place][0])
    return [list(run) for _, run in itertools.groupby(places, keys.__getitem__)]


def _text(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:#.4g}".rstrip(".")


def structure_table(fit: Fitted) -> Table | list[str]:
    """Each such parameter with its Wald interval; nothing for a model without any."""
    parameters = variance_parameters(fit.model)
    if not (runs := _runs(fit, parameters)):
        return []
    title, header = "Covariance parameters", ["", "Estimate"]
    values = parameter_values(fit.model, fit.estimates.root, fit.estimates.delta)[:, None]
    if fit.converged and has_information(fit):
        if is_quick(fit):
            values = np.hstack([values, wald(fit, parameters, 0.95)])
            title, header = f"{title} (95% Wald intervals)", [*header, "Lower", "Upper"]
        else:
            title += "; confint() computes the intervals"
    rows = []
    for run in runs:
        shown = run if len(run) <= LONGEST_RUN else run[:FIRST_FEW]
        rows += [[parameters[place].label, *map(_text, values[place])] for place in shown]
        if rest := len(run) - len(shown):
            rows.append([f"... {rest} more in confint()", *[""] * values.shape[1]])
    return Table(title, header, rows)
