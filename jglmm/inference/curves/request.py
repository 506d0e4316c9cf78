"""What an effect plot varies, and where it holds the other predictors."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jglmm.errors import InputError
from jglmm.formula.tables.table import suggestion
from jglmm.inference.diagnosis.columns import frames_of
from jglmm.inference.means.grid import Grid, Variables
from jglmm.inference.prediction.quantities import choose_quantity
from jglmm.specification.model import Model

_POINTS = 101
# A number in by= with more values than this is shown at these quantiles.
_FEW, _QUANTILES = 5, (0.1, 0.5, 0.9)


def has_one_predictor(model: Model) -> bool:
    """Whether the expected response is the inverse link of one linear predictor."""
    return choose_quantity(model, "response").parameter in model.predictors


def mean_variables(model: Model) -> Variables:
    """The variables on which the expected response depends."""
    frames = frames_of(model)
    return Variables(*(frames[:1] if has_one_predictor(model) else frames))


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """x, by: axes of the `variables`. group: the grouping factor that was given in place of `by`.

    at: the values of the axes that the user holds, and of x and `by` if they are covariates.
    """

    variables: Variables
    x: str
    by: str | None
    group: str | None
    at: dict[str, Any]

    @property
    def shown(self) -> list[str]:
        return [self.x] if self.by is None else [self.by, self.x]

    @property
    def columns(self) -> dict[str, pd.Series]:
        """Those of the table, on the rows used."""
        return {name: own for frame in self.variables.frames for name, own in frame.source_columns.items()}

    def grid(self) -> Grid:
        return self.variables.grid(self.shown, self.variables.chosen(self.at))

    def is_factor(self, name: str) -> bool:
        """A covariate with two values counts as one, unless it is given others."""
        own = self.variables.chosen(self.at).get(name, self.variables.axes[name])
        return own.codes is not None


def _usual_values(column: np.ndarray) -> np.ndarray:
    """A few values of a covariate, with only the digits that a legend needs."""
    if len(values := np.unique(column)) <= _FEW:
        return values
    rounded = np.round(np.quantile(column, _QUANTILES), 2 - int(np.floor(np.log10(column.std()))))
    usual = np.unique(rounded.clip(values[0], values[-1]))
    return usual if len(usual) > 1 else np.union1d(usual, values[[0, -1]])


def read_request(model: Model, x: Any, by: Any, at: Any) -> Request:
    """The options of the plot, checked and filled in."""
    variables = mean_variables(model)
    variables.chosen(at := {} if at is None else at)
    assert isinstance(at, Mapping)
    held = {variables.axis(name): values for name, values in at.items()}
    if x is None:
        free = [name for name in variables.axes if name not in (*variables.made, by)]
        free = [name for name in free if any(name in own for own in variables.sources.values())] or free
        free = [name for name in free if name not in held] or free
        if len(free) != 1:
            cure = f"Name one in x=: {', '.join(free)}." if free else "This model has none; try kind='ranef'."
            raise InputError(f"The effect plot shows the mean along a predictor. {cure}")
        (x,) = free
    for option, name in (("x", x), ("by", by)):
        if not isinstance(name, str | None):
            raise InputError(f"In the effect plot, {option} must be the name of one variable of the model.")
    x, group = variables.axis(x), by if by in model.shown else None
    if by is not None and group is None and variables.find(by) is None:
        keys = (part.key(by) for part in model.predictors.values())
        group = next((key for key in keys if key in model.shown), None)
    if by is not None and group is None and variables.find(by) is None:
        hint = suggestion(by, [*variables.axes, *model.shown])
        raise InputError(f"{by!r} is neither a variable of the fixed terms nor a grouping factor.{hint}")
    request = Request(variables, x, None if by is None or group else variables.shown(by, held), group, held)
    if request.by == x:
        raise InputError(f"x and by are both {x}. Leave by out, or name another variable.")
    if not request.is_factor(x):
        ends = (variables.chosen(held)[x].values if x in held else request.columns[x]).to_numpy(float)
        held[x] = np.unique(np.linspace(ends.min(), ends.max(), _POINTS))
    if request.by is not None and request.by not in held and not request.is_factor(request.by):
        held[request.by] = _usual_values(request.columns[request.by].to_numpy(float))
    return request
