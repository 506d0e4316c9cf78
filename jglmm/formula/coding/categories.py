"""Reads a response of ordered categories."""

import numpy as np
import pandas as pd

from jglmm.errors import DataWarning, InputError, warn
from jglmm.formula.language import factors
from jglmm.formula.language.evaluate import Scope
from jglmm.formula.language.syntax import Node
from jglmm.formula.tables.labels import refuse_numbers_as_text
from jglmm.formula.tables.levels import Grouping
from jglmm.formula.tables.table import first_row, listing

# Each category takes a parameter. This allows a scale from 0 to 100 twice over.
MOST_CATEGORIES = 200


def scores_of(categories: pd.Index) -> np.ndarray:
    """The numbers that stand for the categories: themselves if they are whole and increase, else 1, 2, ..."""
    if categories.dtype.kind in "iuf" and categories.is_monotonic_increasing:
        values = categories.to_numpy(float)
        if (values == np.rint(values)).all() and np.abs(values).max() < 2**31:
            return values
    return np.arange(1.0, len(categories) + 1)


def check_count(categories: pd.Index, name: str) -> None:
    """Refuse too few categories, and too many."""
    if len(categories) < 2:
        raise InputError(
            f"{name} is constant ({listing(categories.tolist())}), so there is nothing to explain."
        )
    if len(categories) > MOST_CATEGORIES:
        raise InputError(
            f"{name} has {len(categories):,} categories, each of which would take a threshold; the limit is "
            f"{MOST_CATEGORIES}. Merge them with cut(), or use a family for measurements or counts."
        )


def _declared(scope: Scope, node: Node) -> pd.CategoricalDtype | None:
    """The type of a categorical column."""
    column = scope.columns.get(node.value) if node.kind == "name" else None
    return column.dtype if column is not None and isinstance(column.dtype, pd.CategoricalDtype) else None


def _has_order(scope: Scope, node: Node) -> bool:
    """Whether the user has given the labels their order, so that it is not just the alphabet's."""
    if (dtype := _declared(scope, node)) is not None:
        return bool(dtype.ordered)
    if node.kind == "parentheses" or (node.calls("I") and node.args):
        return _has_order(scope, node.args[0])
    if node.kind != "call" or node.value not in factors.OPTIONS or node.calls("relevel"):
        return node.calls("cut")
    given = {*factors.OPTIONS[node.value][: len(node.args) - 1], *(key for key, _ in node.keywords)}
    inner = node.args[0]
    declares = node.value in ("ordered", "as.ordered") or "ordered" in given
    in_order = _has_order(scope, inner) or isinstance(scope.variable(inner), np.ndarray)
    return "levels" in given or in_order or (declares and _declared(scope, inner) is not None)


def read_categories(scope: Scope, node: Node, name: str) -> tuple[np.ndarray, pd.Index]:
    """Each row's score, and the categories that occur, in their order."""
    value = scope.variable(node)
    if isinstance(value, np.ndarray):
        if (broken := value != np.rint(value.astype(float))).any():
            raise InputError(
                f"{name} is {value[broken][0]:.10g} in {first_row(scope.index, broken)}. An ordinal response "
                f"holds whole numbers or ordered categories; if these are categories, write "
                f"ordered({node.text})."
            )
    elif not isinstance(value, Grouping):
        raise InputError(f"{name} has several columns. Fit each response on its own.")
    found = value if isinstance(value, Grouping) else scope.labels(node)
    categories = found.levels
    if categories.dtype.kind == "f" and np.array_equal(categories, scores_of(categories)):
        categories = categories.astype(np.int64)
    numeric = categories.dtype.kind in "biuf" and categories.is_monotonic_increasing
    if len(categories) > 1 and not numeric and not _has_order(scope, node):
        if scope.is_plain_column(node):
            refuse_numbers_as_text(categories, name, "")
        raise InputError(
            f"{name} holds labels that have no order: {listing(categories.tolist())}. List them from the "
            "lowest to the highest, with pandas.Categorical(values, [...], ordered=True), a Polars Enum, or "
            "ordered(column, levels=[...]) in the formula."
        )
    check_count(categories, name)
    if (dtype := _declared(scope, node)) is not None and len(dtype.categories) > len(categories):
        unused = dtype.categories[~dtype.categories.isin(categories)]
        warn(
            f"{name} never takes {listing(unused.tolist())} in the rows used. Such a category is left out: "
            "it gets no threshold, and is never predicted. Remove it from the column's categories.",
            DataWarning,
        )
    return scores_of(categories)[found.codes], categories
