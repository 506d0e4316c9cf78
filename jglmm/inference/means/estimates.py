"""Marginal means and slopes as functions of a fit's estimates."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jglmm.core.families.links import LINKS
from jglmm.errors import InputError, JglmmWarning, warn
from jglmm.formula import Frame, NewRows
from jglmm.inference.fitted import Fitted
from jglmm.inference.means.grid import Coded, Grid, Variables
from jglmm.inference.means.scales import Scale, left_side, response_scale
from jglmm.inference.means.slopes import SlopeGrid, slope_grid
from jglmm.inference.prediction.quantities import Quantity, choose_quantity
from jglmm.inference.prediction.states import roots
from jglmm.inference.prediction.surface import Surface, dispersions
from jglmm.inference.testing.estimable import inestimable, whiten_functions
from jglmm.inference.testing.reference import Reference, check_estimates, reference, reference_kind
from jglmm.inference.uncertainty.information import joint_covariance


class Request(NamedTuple):
    """The user's arguments. `variable` is None for means."""

    factors: Any
    variable: Any
    by: Any
    at: Any
    weights: str
    ddf: str


class Layout(NamedTuple):
    """The levels of each mean: on its `own` axes, and on the `outer` ones within which it is compared."""

    table: pd.DataFrame
    own: list[str]
    outer: list[str]


class Means(NamedTuple):
    """Their values, and their slopes in some estimates, which `whiten` takes to those of `known`."""

    values: np.ndarray
    slopes: np.ndarray
    known: Reference
    whiten: Callable[[np.ndarray], np.ndarray]


def _grid(frames: Sequence[Frame], request: Request) -> tuple[Grid, SlopeGrid | None, Layout]:
    variables, by = Variables(*frames), request.by
    chosen = variables.chosen({} if request.at is None else request.at)
    own, outer = (
        [variables.shown(name, chosen) for name in (names if isinstance(names, list | tuple) else [names])]
        for names in (request.factors, [] if by is None else by)
    )
    if request.variable is not None and not own:
        own = [variables.axis(request.variable)]
    if not own or len({*own, *outer}) < len(own + outer):
        raise InputError("Name at least one variable in factors, and none twice in factors and by.")
    grid = variables.grid(outer + own, chosen, request.weights == "proportional")
    for names in (outer, own):
        parents = dict.fromkeys(parent for name in names for parent in grid.cells.identifying(name))
        names[:0] = [parent for parent in parents if parent not in outer + own]
    slopes = None if request.variable is None else slope_grid(grid, variables, request.variable)
    return grid, slopes, Layout(grid.table(outer + own), own, outer)


def _linear_means(fit: Fitted, name: str, grid: Grid, kept: list[str], ddf: str) -> Means:
    """Those of one linear predictor."""
    frame, (own, offset) = fit.model.frame, grid.averages(kept)
    X = np.zeros((len(own), len(frame.columns)))
    X[:, fit.model.column_spans[name]] = own
    eta = X @ np.nan_to_num(fit.estimates.beta) + offset
    return Means(eta, X, reference(fit, ddf), functools.partial(whiten_functions, frame))


def _quantity_in_cells(fit: Fitted, quantity: Quantity, coded: Coded) -> np.ndarray:
    """Each cell's value, beside its gradient in the coordinates of `joint_covariance`."""
    model = fit.model
    count, parts = len(coded[0][0]), list(model.predictors.values())
    index, complete = pd.RangeIndex(count), np.ones(count, bool)
    pairs = list(zip(parts, coded, strict=False))
    first, *further = (offset if part.fixed else None for part, (_, offset) in pairs)
    X = np.hstack([own for part, (own, _) in pairs if part.fixed])
    rows, formula = NewRows(X, (), {}, first, complete, index, tuple(further)), None
    if isinstance(model.dispersion, Frame):
        formula = NewRows(coded[-1][0], (), {}, coded[-1][1], complete, index)
    surface = Surface(fit, rows, dispersions(fit, count, formula), np.ones(count))
    return np.column_stack([surface.values(quantity.value), surface.gradient(surface.slopes(quantity.value))])


def _response_in_cells(fit: Fitted, name: str, back: Scale, coded: Coded) -> np.ndarray:
    """Each cell's value of one predictor taken `back`, beside its gradient in the whitened coefficients."""
    frame, (own, offset) = fit.model.frame, coded[0]
    X = np.zeros((len(own), len(frame.columns)))
    X[:, fit.model.column_spans[name]] = own
    eta = X @ np.nan_to_num(fit.estimates.beta) + offset
    return np.column_stack([back.mean(eta), back.slope(eta)[:, None] * (X[:, ~frame.aliased] @ frame.basis)])


def _cell_means(
    in_cells: Callable[[Coded], np.ndarray],
    known: Reference,
    grid: Grid,
    slopes: SlopeGrid | None,
    kept: list[str],
) -> Means:
    """The averages over the cells of a function, or of its slope."""
    whole = grid.whole(kept)
    rates = [] if slopes is None else slopes.whole(kept).coded
    table = in_cells(whole.coded) if slopes is None else slopes.along(in_cells, whole.coded, rates)
    for frame, (own, _) in zip(itertools.cycle(grid.frames), whole.coded + rates):
        table[inestimable(frame, own).any(axis=1)] = np.nan
    means = whole.averages(table)
    return Means(means[:, 0], means[:, 1:], known, np.asarray)


def _joint_reference(fit: Fitted, ddf: str) -> Reference:
    reference_kind(fit.model, fit.method, ddf)
    check_estimates(fit)
    root = roots(joint_covariance(fit).covariance[None])[0]
    return Reference("normal", np.zeros(len(root)), root, root @ root.T, np.zeros(0), np.zeros(0))


def _check_quantity(fit: Fitted, quantity: Quantity, scale: str) -> None:
    """For one that is averaged over the cells."""
    if fit.whole is not None:
        raise InputError("A fit of several responses has no such means. Fit this response alone.")
    if scale == "zero" and (trials := fit.model.frame.trials) is not None and (trials != 1).any():
        raise InputError(
            "The probability of a zero depends on a row's trials, which a marginal mean does not have. Use "
            "predict(scale='zero', trials=)."
        )
    inverse = left_side(fit)
    if quantity.parameter is None and scale != "zero" and (inverse.steps or inverse.stuck):
        warn(
            f"These are means of {fit.model.frame.response_name}, and are not taken back through it. If that "
            "is the scale you want, make it a column of the data.",
            JglmmWarning,
        )


def estimate(
    fit: Fitted, quantity: Quantity, scale: str, parameter: Any, request: Request
) -> tuple[Means, Scale | Quantity, Layout]:
    """The means or slopes, the way from them to the scale that is asked for, and their levels."""
    model, name, ddf = fit.model, quantity.parameter, request.ddf
    if name is not None and name in model.predictors and model.predictors[name].fixed:
        grid, slopes, layout = _grid([model.predictors[name].frame], request)
        kept = layout.outer + layout.own
        link = response_scale(fit) if name == "mean" and scale != "link" else Scale(quantity.link)
        if slopes is None or link.is_identity:
            means = _linear_means(fit, name, slopes or grid, kept, ddf)
        else:
            in_cells = functools.partial(_response_in_cells, fit, name, link)
            means = _cell_means(in_cells, reference(fit, ddf), grid, slopes, kept)
        back: Scale | Quantity = link
    else:
        _check_quantity(fit, quantity, scale)
        frames = [part.frame for part in model.predictors.values()]
        frames += [model.dispersion] if isinstance(model.dispersion, Frame) else []
        grid, slopes, layout = _grid(frames, request)
        back = quantity if name is None else Scale(quantity.link)
        if name is not None and slopes is None:
            quantity = choose_quantity(model, "link", parameter)
        in_cells = functools.partial(_quantity_in_cells, fit, quantity)
        means = _cell_means(in_cells, _joint_reference(fit, ddf), grid, slopes, layout.outer + layout.own)
    return means, back if slopes is None else Scale(LINKS["identity"]), layout
