"""What a live fit remembers of its call, for `update`. It is neither pickled nor saved."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jglmm.errors import InputError
from jglmm.formula.tables.table import Table, missing_rows
from jglmm.specification.correlations.known import Matrix
from jglmm.specification.model import Model
from jglmm.specification.responses import BY_RESPONSE, for_each

# The model holds these in their final form, and a start belongs to one model.
_NOT_KEPT = ("formula", "data", "zero_inflation", "parameters", "covariance", "start")


class Origin(NamedTuple):
    """tables: the user's table itself, and a shallow copy, which most changes in place do not reach.
    Neither is trusted until `holds_rows` has checked it."""

    tables: tuple[Any, ...]
    options: Mapping[str, Any]


def _own(value: Any) -> Any:
    """Safe from changes in place, down to the arrays in a list or dict."""
    if isinstance(value, Mapping):
        return {key: _own(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(value) if not value or isinstance(value[0], int | float) else [*map(_own, value)]
    return copy.copy(value) if isinstance(value, np.ndarray | pd.Series | pd.DataFrame) else value


def _shallow(data: Any) -> Any:
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    return dict(data) if isinstance(data, Mapping) else data.clone() if hasattr(data, "clone") else data


def origin_of(arguments: Mapping[str, Any], model: Model) -> Origin:
    """From all arguments of `fit`, and the model that they gave. No column of the table is copied."""
    options = {name: value for name, value in arguments.items() if name not in _NOT_KEPT}
    if isinstance(model.series, Matrix):
        whole = model.frame.rows is None
        options["correlation"] = model.series.matrix if whole else copy.deepcopy(options["correlation"])
    options |= {name: _own(options[name]) for name in BY_RESPONSE} | {"env": dict(options["env"] or {})}
    return Origin((arguments["data"], _shallow(arguments["data"])), options)


def table_positions(part: Model) -> np.ndarray:
    """Where a response's rows stand in the user's table."""
    return np.arange(part.rows) if part.frame.rows is None else part.frame.rows


def by_response(value: Any, names: list[str], option: str) -> list[Any]:
    """An option's value for each response, of one or of several."""
    default = "gaussian" if option == "family" else None
    return [value] if len(names) == 1 else for_each(value, names, option, default)


def _has_values(table: Table, part: Model) -> bool:
    at = table_positions(part)
    return len(table.index) == part.frame.table_rows and all(
        table.column(name, borrow=True).take(at).array.equals(fitted.array)
        for name, fitted in part.frame.source_columns.items()
    )


def _missing_count(table: Table, part: Model, arguments: list[Any]) -> int:
    given = [own for own in (*part.frame.source_columns, *arguments) if own is not None]
    masks = (missing_rows(table.argument(own, "An argument")) for own in given)
    return int(np.count_nonzero(np.logical_or.reduce([mask for mask in masks if mask is not None])))


def holds_rows(data: Any, model: Model, options: Mapping[str, Any] | None = None) -> bool:
    """Whether a table has the model's columns as they were fitted, row for row.

    options: those of the fit, if its rows with missing values must also be the same.
    """
    table = Table(data)
    try:
        if options is None:
            return all(_has_values(table, part) for part in model.parts)
        names = [str(part.frame.response_name) for part in model.parts]
        arrays = (by_response(options[name], names, name) for name in ("weights", "offset"))
        return all(
            _has_values(table, part) and _missing_count(table, part, own) == part.frame.n_missing
            for part, *own in zip(model.parts, *arrays, strict=True)
        )
    except InputError:
        return False
