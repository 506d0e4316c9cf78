"""The marginal means along a predictor, and the data on their scale."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jglmm.core.families.nonlinear import curve_of
from jglmm.errors import InputError
from jglmm.formula.language.inverses import Inverse
from jglmm.formula.language.terms import parse_formula
from jglmm.inference.curves.request import Request, has_one_predictor
from jglmm.inference.fitted import Fitted
from jglmm.inference.means.marginal_means import emmeans
from jglmm.inference.means.scales import left_side
from jglmm.inference.prediction.quantities import expects_mean
from jglmm.specification.model import Model


class Curves(NamedTuple):
    """values: (3, categories, by, x) estimates and limits. Only an ordinal model has several categories.

    x, by: the values of those; `by` is [None] if there is none.
    """

    values: np.ndarray
    x: pd.Index
    by: pd.Index


def population_curves(fit: Fitted, request: Request, level: float) -> Curves:
    """On the response's scale; NaN where a mean is not estimable."""
    categories, axes = fit.model.frame.categories, request.grid().axes
    scale = "response" if categories is None else "probability"
    means = emmeans(fit, request.x, by=request.by, at=request.at, scale=scale, level=level)
    count = 1 if categories is None else len(categories)
    if means.index.nlevels > len(request.shown) + (count > 1):
        parent = next(name for name in means.index.names[count > 1 :] if name not in request.shown)
        raise InputError(
            f"The levels of {' and '.join(request.shown)} are nested in {parent}, and mean nothing without "
            f"it. Plot the nested factor with by={parent!r}."
        )
    x, by = (pd.Index([None] if name is None else axes[name].values) for name in (request.x, request.by))
    x = x if request.is_factor(request.x) else x.sort_values()
    across = x.get_indexer(means.index.get_level_values(-1))
    within = 0 if request.by is None else by.get_indexer(means.index.get_level_values(-2))
    values = np.full((3, count, len(by), len(x)), np.nan)
    category = np.repeat(np.arange(count), len(means) // count)
    values[:, category, within, across] = means[["estimate", "lower", "upper"]].to_numpy().T
    return Curves(values, x, by)


def way_back(fit: Fitted) -> Inverse:
    """From the formula's left side to the scale of the curves."""
    return left_side(fit) if has_one_predictor(fit.model) else Inverse()


def response_label(fit: Fitted) -> str:
    """What the curves are means of."""
    frame, back = fit.model.conditional, way_back(fit)
    node, name = parse_formula(frame.coding.formula).response, str(frame.response_name)
    if frame.categories is not None:
        return "Probability"
    if fit.model.distribution.support == "binomial":
        name = node.args[0].text if node is not None and node.calls("cbind") else name
        return f"Probability of {name}" + ("" if frame.success is None else f" = {frame.success}")
    if node is None or not back.steps:
        return name
    columns = frame.coding.columns_of([node])
    return back.stuck or (columns[0] if len(columns) == 1 else f"{name}, transformed back")


def moves_data(model: Model) -> bool:
    """Whether an offset just shifts or multiplies the mean, so that the data can be put at another."""
    family = model.distribution
    simple = family.link in ("identity", "log") and family.support != "binomial" and not curve_of(family)
    return model.frame.offset is not None and simple and expects_mean(family.conditional)


def array_offset(model: Model) -> float | None:
    """The mean of an offset that was given as an array."""
    frame = model.conditional
    if frame.offset is None or frame.coding.offset_argument is not True:
        return None
    return float((frame.offset - frame.coding.offset(frame.variables, 0.0)).mean())


def _held_offset(model: Model, request: Request) -> np.ndarray:
    """The offset of the curve that belongs to each row."""
    frame, axes = model.conditional, request.grid().axes
    held = [name for name in frame.coding.offset_sources if name not in request.shown]
    single = {name: axes[name].values.iloc[0] for name in held if len(axes[name].values) == 1}
    return frame.coding.offset(frame.variables.assign(**single), array_offset(model))


def observed(fit: Fitted, request: Request) -> np.ndarray:
    """(categories, rows): the responses on the scale of the curves, and at their offset."""
    model, frame = fit.model, fit.model.frame
    assert frame.y is not None
    if frame.categories is not None:
        return (frame.y == np.unique(frame.y)[:, None]).astype(float)
    y = frame.y if frame.trials is None else frame.y / frame.trials
    if moves_data(model):
        shift = _held_offset(model, request) - frame.offset
        y = y * np.exp(shift) if fit.link == "log" else y + shift
    return way_back(fit)(y)[None]


def places(request: Request, name: str, values: pd.Index) -> np.ndarray:
    """For each row, the position among `values` of its level, or -1; of the nearest, for a covariate."""
    own = request.variables.axes[name]
    if request.is_factor(name):
        return values.get_indexer(pd.Index(own.values))[own.codes]
    numbers, order = values.to_numpy(float), np.argsort(values.to_numpy(float))
    middles = (numbers[order][1:] + numbers[order][:-1]) / 2
    return order[np.searchsorted(middles, request.columns[name].to_numpy(float))]


def rows_shown(request: Request, rows: int) -> np.ndarray:
    """Those that have the levels to which at= holds a factor, and that lie within the range of x."""
    shown = np.ones(rows, bool)
    for name, own in request.variables.chosen(request.at).items():
        if own.codes is not None:
            shown &= own.places() >= 0
        elif name == request.x and len(own.values) > 1:
            column = request.columns[name].to_numpy(float)
            shown &= (own.values.min() <= column) & (column <= own.values.max())
    return shown
