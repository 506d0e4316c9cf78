"""Finds the rows that made a column of numbers into text. They may be among those that a fit has dropped."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import pandas as pd

from jglmm.errors import InputError
from jglmm.formula.tables.labels import NumbersAsTextError, is_word
from jglmm.formula.tables.table import first_row, listing

_HEADER_ROWS, _MOST_READ = 3, 1000


def _explanation(name: str, column: pd.Series, used: pd.Index) -> str | None:
    """`used` are the column's values in the rows that were kept."""
    present = column.notna().to_numpy()
    strays = present & pd.to_numeric(column.astype(object), errors="coerce").isna().to_numpy()
    words = [at for at in np.flatnonzero(strays)[:_MOST_READ] if is_word(column.iloc[at])]
    is_header = bool(words) and words[-1] < _HEADER_ROWS and len(words) == present[: words[-1] + 1].sum()
    if not is_header and (not strays.any() or column[strays].isin(used).any()):
        return None
    value, row = listing([column.iloc[np.argmax(strays)]]), first_row(column.index, strays)
    found = f"Column {name!r} holds numbers as text, because it has {value} in {row}"
    if not is_header:
        return f"{found}. Remove that row or value, and convert the column with pandas.to_numeric."
    return (
        f"{found}, which looks like a row of units under the header. Skip it when reading the file, as in "
        f"pandas.read_csv(path, skiprows={list(range(1, words[-1] + 2))})."
    )


@contextmanager
def naming_strays(columns: Mapping[str, pd.Series]) -> Iterator[None]:
    """Reports numbers held as text by their cause in these whole columns, if that can be found."""
    try:
        yield
    except NumbersAsTextError as error:
        for name, column in columns.items():
            is_source = column.dtype.kind == "O" and error.levels.isin(column).all()
            if is_source and (message := _explanation(name, column, error.levels)):
                raise InputError(message) from None
        raise
