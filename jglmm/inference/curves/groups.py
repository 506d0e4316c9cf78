"""Each group's own curve, from its BLUPs."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jglmm.errors import InputError
from jglmm.formula.tables.levels import Grouping
from jglmm.formula.tables.table import as_numbers
from jglmm.inference.curves.population import Curves, array_offset, moves_data, places, rows_shown, way_back
from jglmm.inference.curves.request import Request, has_one_predictor
from jglmm.inference.diagnosis.columns import grouping_of
from jglmm.inference.fitted import Fitted
from jglmm.inference.means.cells import determines
from jglmm.inference.prediction.forecasts import predict
from jglmm.specification.model import Model

# The points of a curve, the most curves, and about the most rows to predict for them.
_POINTS, _MOST_CURVES, _MOST_ROWS = 41, 200, 400_000
# The most points of a curve that exists only at observed values.
_MOST_OBSERVED = 200


class GroupCurves(NamedTuple):
    """values: (categories, groups, points). x: (groups, points) values, or positions among a factor's levels.

    drawn: the levels of `grouping` that have a curve.
    """

    values: np.ndarray
    x: np.ndarray
    grouping: Grouping
    drawn: np.ndarray


def _labelled_columns(model: Model, factors: list[str]) -> set[str]:
    """The columns that some term reads as labels, and that therefore have no values between their own."""
    codings = [part.frame.coding for part in model.predictors.values()]
    times = {term.time for name in factors for term in model.shown[name]}
    read = (
        columns for own in codings for name, columns in own.sources.items() if name in {*own.levels, *times}
    )
    return {column for columns in read for column in columns}


def _cells(request: Request, model: Model, own: set[str], labelled: set[str]) -> pd.DataFrame:
    """The values over which a curve is averaged, with their weights in column 0.

    Of the columns that are each group's `own`, only factors appear.
    """
    variables, x = request.variables, request.x
    chosen = variables.chosen({n: v for n, v in request.at.items() if n != x or request.is_factor(x)})
    grid = variables.grid([name for name in variables.axes if name not in variables.made], chosen)
    names = [n for n, axis in grid.axes.items() if axis.codes is not None or n not in {*own, x}]
    found, weights = grid.cells.weighted([x], names)
    cells = pd.DataFrame({name: grid.axes[name].values.array.take(found[name]) for name in names})
    cells = cells.reindex(range(len(found))).join(pd.Series(weights, name=0))
    sources = [part.frame.coding.sources for part in model.predictors.values()]
    read = {column for each in sources for columns in each.values() for column in columns} | labelled
    for name in sorted(read - {*grid.axes, *own}):
        column = model.frame.source_columns[name]
        numbers = None if name in labelled or column.nunique() == 2 else as_numbers(column)
        values = column.drop_duplicates().array if numbers is None else [numbers.mean()]
        cells = cells.merge(pd.DataFrame({name: values}), "cross")
    return cells


def _evenly(count: int, most: int) -> np.ndarray:
    """Positions, from the first to the last."""
    return np.unique(np.linspace(0, count - 1, min(most, count)).round().astype(int))


def _along(request: Request, curves: Curves, codes: np.ndarray, drawn: np.ndarray, exact: bool) -> np.ndarray:
    """(groups, points): values of a covariate over each group's own range; only observed ones if `exact`."""
    column = request.columns[request.x].to_numpy(float)
    inside = (curves.x[0] <= column) & (column <= curves.x[-1])
    low, high = pd.Series(column).groupby(codes).agg(["min", "max"]).loc[drawn].to_numpy().T
    if exact and inside.any():
        values = np.unique(column[inside])
        values = values[_evenly(len(values), _MOST_OBSERVED)]
        return values.clip(*(end.clip(values[0], values[-1])[:, None] for end in (low, high)))
    return np.linspace(low.clip(*curves.x[[0, -1]]), high.clip(*curves.x[[0, -1]]), _POINTS, axis=1)


def group_curves(fit: Fitted, request: Request, curves: Curves) -> GroupCurves:
    """A curve has the effects of its group and of those above it, and the group's own value of any predictor
    that is constant within groups. The other predictors are held as for the marginal means."""
    model, x, factor = fit.model, request.x, request.is_factor(request.x)
    assert request.group is not None
    if made := [name for name in (x, *request.at) if name in request.variables.made]:
        column = request.variables.sources[made[0]][0]
        raise InputError(f"A group's curve is computed from columns. Name {column} in place of {made[0]}.")
    grouping = grouping_of(model, request.group)
    codes, columns = grouping.codes, {**model.frame.source_columns, **request.columns}
    factors = [name for name in model.shown if determines(codes, grouping_of(model, name).codes)]
    own = {name for name, column in columns.items() if determines(codes, pd.factorize(column)[0])}
    own -= {*model.conditional.coding.offset_sources} if moves_data(model) else set()
    own -= {name for name in request.at if name != x and not request.is_factor(name)}
    labelled = _labelled_columns(model, factors)
    cells = _cells(request, model, own, labelled)

    if not len(rows := np.flatnonzero(rows_shown(request, model.rows))):
        raise InputError(f"No level of {request.group} has a row at the values in at=. Choose others.")
    present, first = np.unique(codes[rows], return_index=True)
    most = int(np.clip(_MOST_ROWS // (len(cells) * (1 if factor else _POINTS)), 1, _MOST_CURVES))
    picked = _evenly(len(present), most)
    drawn, first = present[picked], rows[first[picked]]
    shared = [name for name in cells if name in own]
    table = pd.DataFrame({n: c.array.take(first) for n, c in columns.items() if n in own or n not in cells})
    # Columns 0, 1 and 2 hold each row's weight, curve and point; the table's own names are text.
    table = table.join(pd.Series(np.arange(len(drawn)), name=1))
    table = table.merge(cells, "inner" if shared else "cross", shared or None)
    if factor:
        along = np.tile(np.arange(len(curves.x), dtype=float), (len(drawn), 1))
        table[2] = curves.x.get_indexer(pd.Index(table[x]))
    else:
        along = _along(request, curves, codes, drawn, x in labelled)
        table = table.merge(pd.DataFrame({2: np.arange(along.shape[1])}), "cross")
        table[x] = along[table[1], table[2]]

    simple = has_one_predictor(model)
    scale = "link" if simple else "response" if model.frame.categories is None else "probability"
    found = predict(fit, table.drop(columns=[0, 1, 2]), factors, scale, offset=array_offset(model))
    point, weights = (table[1] * along.shape[1] + table[2]).to_numpy(), table[0].to_numpy()
    sums = [np.bincount(point, weights * each, along.size) for each in np.atleast_2d(found.to_numpy().T)]
    with np.errstate(invalid="ignore"):
        values = np.reshape(sums / np.bincount(point, weights, along.size), (-1, *along.shape))
    if simple:
        values = way_back(fit)(model.distribution.transform.host_mean(values))
    if factor:
        seen = np.zeros((len(grouping.levels), len(curves.x) + 1), bool)
        seen[codes, places(request, x, curves.x)] = True
        values[:, ~seen[drawn, :-1]] = np.nan
    return GroupCurves(values, along, grouping, drawn)
