"""The variable against which residuals are examined: one that the model kept, or the user's own values."""

from typing import Any

import numpy as np
import pandas as pd

from jglmm.alignment import check_rows
from jglmm.errors import InputError
from jglmm.formula import Frame
from jglmm.formula.tables.levels import Grouping, find_levels
from jglmm.formula.tables.table import Table, first_row, missing_rows, suggestion
from jglmm.specification.model import Model


def frames_of(model: Model) -> list[Frame]:
    """Those of all its formulas."""
    own = [part.frame for part in model.predictors.values()]
    return own + ([model.dispersion] if isinstance(model.dispersion, Frame) else [])


def grouping_of(model: Model, factor: str) -> Grouping:
    """The levels of a factor as the user wrote it, though a wide term has one for each time too."""
    term = model.shown[factor][0]
    own = model.frame.groups[term.key]
    return Grouping(own.codes // (len(own.levels) // len(term.levels)), term.levels)


def kept_columns(model: Model) -> dict[str, pd.Series]:
    """The columns of the table that the model reads, on the rows used."""
    return {name: own for frame in frames_of(model) for name, own in frame.source_columns.items()}


def row_values(model: Model, given: Any, option: str) -> pd.Series:
    """On the rows used: a column by its name, or values for those rows or for all rows of the table."""
    frame = model.frame
    if isinstance(given, str):
        if given not in (columns := kept_columns(model)):
            raise InputError(
                f"A fit keeps only the columns that its model reads, and {given!r} is none of them. Pass the "
                f"values, as {option}=data[{given!r}].{suggestion(given, list(columns))}"
            )
        return columns[given].rename(given)
    if np.shape(given) not in ((model.rows,), (frame.table_rows,)):
        raise InputError(
            f"{option} must be the name of a column, or a value for each of the {frame.table_rows:,} rows."
        )
    values = given if isinstance(given, pd.Series) else Table({option: given}).column(option)
    if len(values) != model.rows and frame.rows is not None:
        values = values.iloc[frame.rows]
    if isinstance(given, pd.Series):
        check_rows(values.index, frame.index, f"The Series in {option}=", strict=True)
    if (missing := missing_rows(values)) is not None:
        raise InputError(f"{option} is missing in {first_row(frame.index, missing)}. Give each row a value.")
    return values.rename(option if values.name is None else str(values.name))


def row_levels(model: Model, given: Any, option: str) -> Grouping:
    """As `row_values`, but as labels; a grouping factor may be named too."""
    if isinstance(given, str) and given in model.shown:
        return grouping_of(model, given)
    return find_levels(row_values(model, given, option), option)
