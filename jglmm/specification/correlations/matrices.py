"""A user's covariance among the rows of a table, checked and cut to the rows that a fit uses."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jglmm.alignment import is_numbered
from jglmm.errors import InputError
from jglmm.formula.coding.frame import Frame
from jglmm.formula.tables.levels import positions
from jglmm.formula.tables.table import first_row, listing

_WHAT = "The matrix of correlation="
_BY_POSITION = "or pass its values as an array to match rows by position."


def is_matrix(given: Any) -> bool:
    """Whether a value of `correlation=` is meant as one."""
    return sparse.issparse(given) or isinstance(given, list | tuple) or bool(getattr(given, "shape", ()))


def too_large(rows: int, most: int) -> InputError:
    return InputError(
        f"{_WHAT} ties up to {rows:,} rows together, and its blocks may hold {most:,} entries in all, as one "
        f"of {math.isqrt(most):,} rows does. Set negligible covariances to zero, so that it falls into "
        "smaller blocks; a band may be an 'ar1(time | group)', and a covariance among levels a covariance=."
    )


def _numbers(given: Any) -> Any:
    """A square array or sparse array of floats."""
    try:
        if isinstance(given, pd.DataFrame):
            given = given.to_numpy(na_value=np.nan, dtype=float)
        values = given if sparse.issparse(given) else np.asarray(given)
        values = values.astype(float, copy=False, casting="unsafe" if values.dtype == object else "same_kind")
    except (TypeError, ValueError):
        raise InputError(
            f"{_WHAT} must hold real numbers only, in rows of one length. Join a list of blocks with "
            "scipy.sparse.block_diag."
        ) from None
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        cure = {
            1: "For variances alone, pass weights=1 / v, or scipy.sparse.diags(v).",
            3: "Join a list of blocks with scipy.sparse.block_diag.",
        }.get(values.ndim, "Give it a row and a column for each row of the data.")
        raise InputError(f"{_WHAT} must be square, and has the shape {values.shape}. {cure}")
    return sparse.csr_array(values) if sparse.issparse(values) else values


def _by_position(size: int, frame: Frame) -> np.ndarray:
    if size == len(frame.index):
        return np.arange(size)
    if size != frame.table_rows or frame.rows is None:
        raise InputError(
            f"{_WHAT} has {size:,} rows, and the data have {frame.table_rows:,}. Give it a row and a column "
            "for each, in their order, or pass a DataFrame labelled by the data's index."
        )
    return frame.rows


def _by_label(labels: pd.Index, frame: Frame) -> np.ndarray:
    """Where the rows used stand along one side of a DataFrame."""
    fits = len(labels) in (len(frame.index), frame.table_rows)
    if fits and labels.take(at := _by_position(len(labels), frame)).equals(frame.index):
        return at
    if labels.has_duplicates or frame.index.has_duplicates:
        raise InputError(
            f"{_WHAT} cannot be matched to the data's index, since labels repeat. Make them unique, "
            + _BY_POSITION
        )
    nested = labels.nlevels > 1 or frame.index.nlevels > 1
    found = labels.get_indexer(frame.index) if nested else positions(labels, frame.index)
    if fits and is_numbered(labels) and (found < 0).all():
        return at
    if (found < 0).any():
        raise InputError(
            f"{_WHAT} lacks {np.count_nonzero(found < 0):,} labels of the data's index: "
            f"{listing(frame.index[found < 0].tolist())}. Label its rows and its columns by that index, "
            + _BY_POSITION
        )
    return found


def on_rows_used(given: Any, frame: Frame, most: int) -> sparse.csr_array:
    """Symmetric, with a positive diagonal and at most `most` entries. Those of dropped rows are not read."""
    values, count = _numbers(given), len(frame.index)
    if isinstance(given, pd.DataFrame):
        # Columns without labels follow the rows, unless these are the same numbers in another order.
        bare = is_numbered(given.columns) and set(given.columns) != set(given.index)
        rows = _by_label(given.index, frame)
        columns = rows if bare else _by_label(given.columns, frame)
    else:
        rows = columns = _by_position(values.shape[0], frame)
    if not all(np.array_equal(at, np.arange(values.shape[0])) for at in (rows, columns)):
        values = values[rows][:, columns]
    if not sparse.issparse(values) and np.count_nonzero(values) > most:
        raise too_large(np.count_nonzero(values, axis=1).max(), most)
    matrix = sparse.csr_array(values)

    def row_of(marked: np.ndarray) -> str:
        return first_row(frame.index, np.bincount(matrix.tocoo().row[marked], minlength=count) > 0)

    if not np.isfinite(matrix.data).all():
        raise InputError(
            f"{_WHAT} has a missing or infinite entry in {row_of(~np.isfinite(matrix.data))}. Independent "
            "rows have a zero; drop a row whose variance is unknown."
        )
    if (bad := (variances := matrix.diagonal()) <= 0).any():
        raise InputError(
            f"{_WHAT} has {variances[bad][0]:g} on its diagonal in {first_row(frame.index, bad)}. It must "
            "hold the rows' variances there, which are above zero."
        )
    inverse = sparse.diags_array(variances**-0.5)
    if (bad := abs(inverse @ (matrix - matrix.T) @ inverse).max(axis=1).toarray().ravel() > 1e-6).any():
        raise InputError(
            f"{_WHAT} is not symmetric, first in {first_row(frame.index, bad)}. Fill in both of its "
            "triangles, with the columns in the order of the rows."
        )
    matrix = sparse.csr_array(0.5 * (matrix + matrix.T))
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return matrix
